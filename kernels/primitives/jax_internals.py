"""What epibatch takes from JAX and XLA beyond their stable interface.

A new release of JAX can change anything here, so this file is the first to read when the upper
bound in pyproject.toml is raised. The names and settings of single operations, such as `slice`,
stand in the fused compiler's tables; a kernel with one that they lack runs on XLA.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir

# Operations that only call a jaxpr, and the setting that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# XLA's own call for a kernel that is given as PTX.
PTX_CALL = "__gpu$xla.gpu.ptx"


class Loop(NamedTuple):
    """A `while` or a `scan`. Its arguments are the condition's, the body's, and then the carry."""

    body: Any
    body_constants: int
    # Of a `while`.
    condition: Any = None
    condition_constants: int = 0
    # Of a `scan`: its turns, whether it reads or stacks an array along them, and its carry's size.
    length: int = 0
    has_arrays: bool = False
    carried: int = 0


def loop_of(eqn: Any) -> Loop:
    settings = eqn.params
    if eqn.primitive.name == "while":
        return Loop(
            body=settings["body_jaxpr"],
            body_constants=settings["body_nconsts"],
            condition=settings["cond_jaxpr"],
            condition_constants=settings["cond_nconsts"],
        )
    if "ft_in" in settings:
        # From JAX 0.11 on, a tree says which arguments are of which kind.
        constants, carried, _ = map(len, settings["ft_in"].unpack())
    else:
        constants = settings["num_consts"]
        carried = settings["num_carry"]
    return Loop(
        body=settings["jaxpr"],
        body_constants=constants,
        length=settings["length"],
        has_arrays=len(eqn.invars) > constants + carried or len(eqn.outvars) > carried,
        carried=carried,
    )


def called_by(eqn: Any) -> Any:
    """The closed jaxpr of an operation in CALLS."""
    return eqn.params[CALLS[eqn.primitive.name]]


def is_literal(variable: Any) -> bool:
    return isinstance(variable, Literal)


def is_traced(value: Any) -> bool:
    """Whether `value` stands for numbers that a transformation has yet to supply."""
    return isinstance(value, Tracer)


def dependent_results(function: Callable[[Array], Sequence[Array]], x: Array) -> list[int]:
    """The places of those results of `function` that depend on its argument at all."""
    # A jitted function is one equation, on all of whose arguments every result seems to depend.
    with jax.disable_jit():
        jaxpr = jax.make_jaxpr(function)(x).jaxpr
    reached = set(map(id, jaxpr.invars))
    for eqn in jaxpr.eqns:
        if not reached.isdisjoint(map(id, eqn.invars)):
            reached.update(map(id, eqn.outvars))
    return [place for place, result in enumerate(jaxpr.outvars) if id(result) in reached]


def not_inlined(results: Any, one_routine: bool) -> Any:
    """Keep the jitted call that gave `results` whole, perhaps as one routine of machine code."""
    if one_routine:
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return set_xla_metadata(results, inlineable="false")


def is_whole_cache_entry(content: bytes) -> bool:
    """Of a file in JAX's cache of compiled code."""
    from jax._src.compilation_cache import decompress_executable

    try:
        decompress_executable(content)
    except Exception:
        # Which one depends on the compressor that JAX has found.
        return False
    return True


def directional_derivative(
    point: Sequence[Array], direction: Array, change: Any, gradient: Any, like: Sequence[Array]
) -> list[Array]:
    """`change(point, direction)`, whose arrays are `like` these, as one linear operation.

    It is traced only if it is computed. Its transpose is `gradient(point, weights)`.
    """
    shapes = tuple(map(jax.typeof, like))
    return _derivative.bind(*point, direction, change=change, gradient=gradient, like=shapes)


# Its arguments are the leaves of a point, and then a direction, in which it is linear.
_derivative = Primitive("directional_derivative")
_derivative.multiple_results = True


def _computed(*arguments: Array, change: Any, **_: Any) -> list[Array]:
    return change(arguments[:-1], arguments[-1])


def _differentiated(primals: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> Any:
    moving = [place for place, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def of_the_moving(*given: Array) -> list[Array]:
        arguments = dict(enumerate(primals)) | dict(zip(moving, given, strict=True))
        return _computed(*arguments.values(), **settings)

    return jax.jvp(of_the_moving, [primals[x] for x in moving], [tangents[x] for x in moving])


def _transposed(weights: Sequence[Any], *arguments: Any, gradient: Any, **_: Any) -> list[Any]:
    point = list(arguments[:-1])
    return [*[None] * len(point), gradient(point, list(map(ad.instantiate_zeros, weights)))]


def _batched(
    axis: Any,
    arguments: Sequence[Array],
    axes: Sequence[Any],
    change: Any,
    gradient: Any,
    like: Any,
) -> tuple[Any, list[Any]]:
    if all(x is None for x in axes):
        changes = _derivative.bind(*arguments, change=change, gradient=gradient, like=like)
        return changes, [None] * len(like)
    *point, direction = arguments
    *point_axes, direction_axis = axes
    if direction_axis is None:
        direction = jnp.broadcast_to(direction, (axis.size, *direction.shape))
    else:
        direction = jnp.moveaxis(direction, direction_axis, 0)

    def mapped(function: Any) -> Any:
        return lambda point, other: jax.vmap(function, (point_axes, 0))(list(point), other)

    like = tuple(ShapedArray((axis.size, *x.shape), x.dtype) for x in like)
    settings = {"change": mapped(change), "gradient": mapped(gradient), "like": like}
    return _derivative.bind(*point, direction, **settings), [0] * len(like)


_derivative.def_impl(_computed)
_derivative.def_abstract_eval(lambda *_, like, **__: list(like))
mlir.register_lowering(_derivative, mlir.lower_fun(_computed, multiple_results=True))
ad.primitive_jvps[_derivative] = _differentiated
ad.primitive_transposes[_derivative] = _transposed
batching.fancy_primitive_batchers[_derivative] = _batched


def compiled_afresh(function: Callable[..., Any], options: dict[str, Any], *arguments: Any) -> Any:
    """An executable that JAX's own cache neither gives nor keeps.

    One that came from that cache can be serialised, but its machine code is then missing.
    """
    from jax._src.config import persistent_cache_min_compile_time_secs

    def never_cached(*arguments: Any) -> Any:
        return function(*arguments)

    # The name is part of JAX's key, and nothing is ever written under this one.
    lowered = jax.jit(never_cached, compiler_options=options).lower(*arguments)
    with persistent_cache_min_compile_time_secs(1e9):
        return lowered.compile()


def serialised_executable(compiled: Any) -> tuple[bytes, Any]:
    """Its code, and the trees of its arguments and results. The code is empty for a program that
    calls back into Python, as diffrax's checks do."""
    try:
        code, *trees = serialize_executable.serialize(compiled)
    except (AttributeError, NotImplementedError, TypeError, ValueError, pickle.PicklingError):
        return b"", None
    return code, trees


def loaded_executable(code: bytes, trees: Any) -> Any:
    if b"lapack_" in code:
        # JAX looks for LAPACK's routines only while it lowers a call of one.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return serialize_executable.deserialize_and_load(code, *trees)


# XLA's options for a CPU. They change speed, and no result beyond rounding.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels unroll short loops whole, which is no faster and takes longer to compile.
    "xla_backend_optimization_level": 1,
    # The runner already has a thread per core, and a native routine cannot start threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# The older emitters compile in half the time. JAX 0.12 has only the newer.
QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False}
# Code compiles in a quarter of the time, and runs half as fast.
UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Lets a loop update in place an array that it also reads. The analysis behind it is unsound: it has
# overwritten values that loops of diffrax's and of the stochastic engine still needed. So it serves
# only the spins, which it makes five times as fast, and a test compares their bits without it.
IN_PLACE = {"xla_cpu_copy_insertion_use_region_analysis": True}


@cache
def accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the compiler's `options` that this release of XLA knows."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for option in options for name, value in accepted(option).items()}
    return dict(options)

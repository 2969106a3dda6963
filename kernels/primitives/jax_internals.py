"""What epibatch takes from JAX and XLA beyond their stable interface.

A new release of JAX can change anything here, so this file is the first to read when the upper
bound in pyproject.toml is raised. The names and settings of single operations, such as `slice`,
stand in the fused compiler's tables; a kernel with one that they lack runs on XLA.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.core import Tracer
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

# Operations that only call a jaxpr, and the setting that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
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
    # Of a `scan`: its turns, and whether it reads or stacks an array along them.
    length: int = 0
    has_arrays: bool = False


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

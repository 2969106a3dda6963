"""The compiler on small functions, against NumPy and against XLA."""

import mmap
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from epibatch.kernels.fused import machine
from epibatch.kernels.fused.builder import Unsupported
from epibatch.kernels.fused.module import lower, trace
from epibatch.kernels.primitives.indexing import put
from epibatch.kernels.primitives.loops import RUNS, any_run
from fused import compiled
from jax import lax
from scipy import special

pytestmark = pytest.mark.usefixtures("x64")

EDGES = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, -5e-324, 1e-310, 2.3e-308, 1, -1, 2, -3, 0.5]
EDGES += [709.7, 709.8, -708, -740, -745.1, -746, 1.7e308, -1.7e308]
rng = np.random.default_rng(0)
SIGNED = (
    rng.choice([-1, 1], 60_000)
    * 10 ** np.r_[rng.uniform(-320, 3, 20_000), rng.uniform(-3, 3, 40_000)]
)


def assert_close(found, exact, units):
    with np.errstate(all="ignore"):
        rounded = exact.astype(float)
        same = (found == rounded) & (np.signbit(found) == np.signbit(rounded))
        near = np.abs(found - exact) <= units * np.spacing(np.abs(rounded))
    wrong = ~(same | (near & (found != rounded)) | (np.isnan(found) & np.isnan(rounded)))
    assert not wrong.any(), (found[wrong][:3], rounded[wrong][:3])


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "sqrt"])
def test_each_function_is_right_to_its_last_places(name):
    x = np.r_[EDGES, SIGNED, 1 + SIGNED / 1000, 1e5 * SIGNED]
    x = (
        np.r_[x[~(np.isfinite(x) & (np.abs(x) > 1e8))], np.pi / 2 * np.arange(999)]
        if name in ("sin", "cos")
        else np.r_[x, 1 / SIGNED[20_000:] * 1e300]
    )
    found = compiled(lambda _, x: getattr(jnp, name)(x), (), x)([], [x], len(x))
    with np.errstate(all="ignore"):
        assert_close(found, getattr(np, name)(x.astype(np.longdouble)), 4)


def test_powers_are_right_to_their_last_places():
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES[:14]))
    x, y = (
        np.r_[x, np.abs(SIGNED), SIGNED],
        np.r_[y, rng.uniform(-8, 8, 60_000), rng.integers(-8, 9, 60_000)],
    )
    found = compiled(lambda _, own: lax.pow(*own), (), (x, y))([], [x, y], len(x))
    with np.errstate(all="ignore"):
        assert_close(found, np.power(x.astype(np.longdouble), y), 8)


def own_length(matrix, x):
    return lax.while_loop(lambda c: c[0].sum() < 900, lambda c: (c[0] * 1.7, c[1] + 1), (x, 0))


def swapping(matrix, x):
    return lax.fori_loop(
        0, 5, lambda _, c: (c[1], matrix @ c[0] / 9, c[2].T + c[0]), (x, 2 * x, matrix * x)
    )


def series(matrix, x):
    def turn(number, carry):
        return carry[0] * 0.9, put(carry[1], carry[0], (number + 9 * x[0]).astype(jnp.int32))

    return lax.fori_loop(0, 12, turn, (x, jnp.broadcast_to(x, (14, 7))))[1]


def branching(matrix, x):
    return jnp.where(
        x[0] > 0.9, lax.cond(any_run(x[0] > 0.9), lambda: jnp.cumsum(x * x), lambda: x), 0
    )


def reducing(matrix, x):
    table = (matrix * x)[1:6] @ jnp.outer(x, x[:3])
    return table.sum(0), table.max(1), table.min(), jnp.all(x > 0.1), (x > 0.5).sum(dtype=jnp.int8)


@pytest.mark.parametrize("function", [own_length, swapping, series, branching, reducing])
def test_loops_and_arrays_agree_with_xla_at_every_width(function):
    matrix, x = rng.random((7, 7)), rng.random((37, 7))
    expected = jax.vmap(function, (None, 0), axis_name=RUNS)(matrix, x)
    found = [
        jax.tree.leaves(compiled(function, matrix, x, width)([matrix], [x], 37))
        for width in (1, 2, 16)
    ]
    for theirs, narrow, *wider in zip(jax.tree.leaves(expected), *found, strict=True):
        np.testing.assert_allclose(narrow, theirs, rtol=1e-13)
        np.testing.assert_array_equal(wider, [narrow] * 2)


def indexing(matrix, x):
    places = (matrix[0] * 7).astype(jnp.int32)
    row = lax.dynamic_slice_in_dim(matrix * x, (x[0] * 9).astype(jnp.int32), 2)
    return x[places], (matrix * x)[places, places[::-1]], row, jnp.outer(x, x)[places]


def derivatives(matrix, x):
    def function(x):
        first, rest = jnp.split(x, [2])
        joined = jnp.concatenate([rest, first, jnp.cumsum(x)[1:6:2], x[:0]])
        return sum(jnp.sum(y**2) for y in (*indexing(matrix, x)[:2], joined, matrix.T @ x))

    return jax.grad(function)(x)


def by_age(matrix, x):
    matrices = jnp.stack([matrix, matrix.T, matrix**2])
    return jnp.einsum("ja,aij->ia", jnp.outer(x, x[:3]), matrices)


@pytest.mark.parametrize("function", [indexing, derivatives, by_age, reducing, swapping, series])
def test_indexing_and_lone_runs_agree_with_xla(function):
    matrix, x = rng.random((7, 7)), rng.random((5, 7))
    expected = jax.tree.leaves(jax.vmap(function, (None, 0))(matrix, x))
    for width, lone in ((4, False), (1, True), (4, True), (8, True)):
        found = jax.tree.leaves(compiled(function, matrix, x, width, lone)([matrix], [x], 5))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-13)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lax.lgamma, special.gammaln),
        (lax.digamma, special.digamma),
        (lax.cosh, np.cosh),
        (lax.sinh, np.sinh),
    ],
)
def test_the_functions_of_likelihoods_are_scipys(function, exact):
    x = 10 ** rng.uniform(-8, 2.8 if exact in (np.cosh, np.sinh) else 12, 20_000)
    found = compiled(lambda _, x: function(x), (), x)([], [x], len(x))
    # Near its roots, log Γ is the difference of two numbers near 15.
    np.testing.assert_allclose(found, exact(x), rtol=4e-15, atol=2e-14)


def stale(matrix, x):
    first = put(jnp.zeros(9), x[0], x[1].astype(jnp.int32))
    return put(first, x[2], x[3].astype(jnp.int32)), first


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda _, x: jnp.sort(x), "operation"),
        (lambda _, x: lax.psum(x, RUNS), "runs|psum"),
        (stale, "changed in place"),
    ],
)
def test_what_it_cannot_compile_is_refused_and_not_guessed(function, cause):
    with pytest.raises(Unsupported, match=cause):
        compiled(function, np.eye(7), np.ones((3, 7)))


@pytest.mark.parametrize(
    ("processor", "bits", "instruction"),
    [
        (("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma"), 256, r"vfmadd\w+pd.*ymm"),
        (("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx,+avx512f"), 512, r"vfmadd\w+pd.*zmm"),
        (("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), 128, r"fmla\s+v\d+\.2d"),
    ],
)
def test_other_processors_get_their_own_vectors_and_call_no_library(processor, bits, instruction):
    def function(matrix, x):
        return jnp.exp(matrix @ jnp.sin(x)) ** x, jnp.floor(jnp.log1p(x))

    processor = machine.Processor(*processor)
    assert processor.vector_bits == bits
    text = machine.assembly(
        lower(trace(function, np.eye(7), np.ones(7)), bits // 32, "cpu"), processor
    )
    assert re.search(instruction, text)
    assert not re.search(r"\t(callq?|bl)\t", text)


def test_code_loads_in_a_process_whose_address_space_is_full_of_holes():
    traced, held = trace(lambda _, x: jnp.exp(x), (), np.float64(1)), []
    module = lower(traced, 4, "cpu")
    code = machine.object_code(module, machine.host())
    for size in rng.choice([1 << 12, 1 << 30], 300).tolist():
        held += [
            native := machine.Native(module, code),
            mmap.mmap(-1, size, mmap.MAP_PRIVATE, 0),
        ]
        del held[rng.integers(len(held))]
        assert native([], [np.ones(1)], 1) == pytest.approx(np.e)

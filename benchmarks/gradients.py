"""A value and its gradient by the fused adjoint, beside an adjoint written by hand in C."""

import ctypes
from typing import NamedTuple

import jax
import numpy as np
from epibatch.engine import Scenario
from epibatch.engine.common import hardware
from epibatch.engine.compiling.layout import layout_for
from epibatch.engine.gradients.reverse_mode import OneRun, build_reverse_mode
from epibatch.engine.gradients.solver import SolverSpec
from epibatch.engine.problem.compartmental import Problem
from epibatch.kernels.compartmental.steppers import PairedRK4
from threadpoolctl import threadpool_limits

from .peers import c_loops
from .support import places
from .support.harness import cpu_seconds, lag_text
from .support.places import Arrays
from .support.tables import print_table

DAYS = 120
KNOTS = np.arange(0, DAYS + 1, 4)
LVIV = 718_186
COMMON = {"days": DAYS, "output": {"series": ["U"]}, "parameters.beta": 1}
COMMON["schedules.beta"] = {"days": KNOTS, "factors": np.ones(len(KNOTS)), "shape": "exponential"}


class Values(NamedTuple):
    """Or the gradient by them. All but the knots are by zone."""

    levels: np.ndarray
    knots: np.ndarray
    exposed: np.ndarray
    ill: np.ndarray


def main() -> None:
    if not c_loops.has_compiler():
        print("\nThe adjoint in C is left out: there is no compiler.")
        return
    with threadpool_limits(1), hardware.computing("float64"):
        rows = [_lviv(), _city()]
    header = ("", "keys", "epibatch", "C", "epibatch takes", "the gradients differ by")
    print_table(f"A value and its gradient, {DAYS} days, CPU time", header, rows)


def _knot_keys() -> list[str]:
    return [f"schedules.beta.factors.{knot}" for knot in range(len(KNOTS))]


def _lviv() -> tuple[str, ...]:
    scenario = Scenario(model="seihurdp", population=LVIV).replace(COMMON)
    knots = np.random.default_rng(0).uniform(0.27, 0.33, len(KNOTS))
    values = Values(np.ones(1), knots, np.array([40.0]), np.array([40.0]))
    keys = [*_knot_keys(), "initial.E", "initial.I"]
    places_of_keys = np.arange(1, 1 + len(keys))
    matrix = np.array([[1 / LVIV]])
    return "Lviv", *_compared(scenario, keys, places_of_keys, values, matrix, np.array([LVIV]), 512)


def _city() -> tuple[str, ...]:
    scenario = places.city(COMMON)
    arrays = Arrays.of(scenario)
    zones = Problem(scenario).strata.labels["zone"]
    rng = np.random.default_rng(0)
    knots = np.r_[1, rng.uniform(0.9, 1.1, len(KNOTS) - 1)]
    levels = rng.uniform(0.27, 0.33, len(zones))
    values = Values(levels, knots, rng.uniform(30, 50, len(zones)), np.zeros(len(zones)))
    keys = [*(f"beta.{x}" for x in zones), *_knot_keys()[1:], *(f"initial.E.{x}" for x in zones)]
    # The first knot is fixed, and nobody is ill at the start.
    places_of_keys = np.delete(np.arange(len(keys) + 1), len(zones))
    given = values, arrays.folded[0], arrays.people[:, 0]
    return "124 zones", *_compared(scenario, keys, places_of_keys, *given, 32)


def _compared(
    scenario: Scenario,
    keys: list[str],
    places_of_keys: np.ndarray,
    values: Values,
    matrix: np.ndarray,
    people: np.ndarray,
    repeats: int,
) -> tuple[str, ...]:
    """Each side is timed on so many gradients in turn, within one call."""
    problem = Problem(scenario, keys)
    vector = np.concatenate(values)[places_of_keys]
    like = OneRun(vector, {}, np.int32(1))
    solver = SolverSpec.of(problem, PairedRK4())
    adjoint = build_reverse_mode(solver, layout_for(problem), problem.fixed, like)

    def loss(fixed: object, vector: jax.Array) -> jax.Array:
        return (adjoint(fixed, like._replace(values=vector))[0]["U"] ** 2).sum() / 2

    def in_turn(fixed: object, vectors: jax.Array) -> object:
        return jax.lax.map(lambda x: jax.value_and_grad(loss, 1)(fixed, x), vectors)

    program = jax.jit(in_turn, compiler_options=hardware.compiler_options(plain=True))
    arguments = jax.device_put((problem.fixed, np.tile(vector, (repeats, 1))))
    ours = np.asarray(program(*arguments)[1][0])

    loop = c_loops.library("adjoint.c", ZONES=len(people), DAYS=DAYS).repeated
    loop.restype = ctypes.c_double
    # By knot and half-day. The peer is not charged for this part of the work.
    halves = np.arange(2 * DAYS + 1) / 2
    spread = np.array([np.interp(halves, KNOTS, row) for row in np.eye(len(KNOTS))])
    curve = np.exp(np.log(values.knots) @ spread)
    given = [*map(_padded, (matrix, people, values.levels)), curve, *map(_padded, values[2:])]
    by = Values(*map(np.zeros_like, given[2:]))

    seconds = cpu_seconds(
        lambda: jax.block_until_ready(program(*arguments)),
        lambda: c_loops.call(loop, repeats, *given, *by),
        rounds=9,
    )
    by_knot = spread @ (by.knots * curve) / values.knots
    by = Values(*(x[: len(people)] for x in by))._replace(knots=by_knot)
    difference = np.abs(ours / np.concatenate(by)[places_of_keys] - 1).max()
    times = (f"{1e6 * x / repeats:,.1f} µs" for x in seconds)
    return str(len(keys)), *times, lag_text(seconds[0] / seconds[1]), f"{difference:.0e}"


def _padded(array: np.ndarray) -> np.ndarray:
    """With its last axis filled up to whole vectors, and aligned to them."""
    zones = array.shape[-1]
    shape = *array.shape[:-1], 1 if zones == 1 else -(-zones // 8) * 8
    room = np.zeros(np.prod(shape) + 8)
    first = -room.ctypes.data % 64 // 8
    aligned = room[first : first + np.prod(shape)].reshape(shape)
    aligned[..., :zones] = array
    return aligned

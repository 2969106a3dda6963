"""The time loop that every deterministic solver shares."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import record as recording
from .steppers import Stepper
from .system import Request, Solution, State, Status, System, cast


class Progress(NamedTuple):
    t: Array
    state: State
    twin: State
    record: recording.Record
    lowest_state: Array
    lowest_rate: Array
    solved: Array


def march(
    system: System, stepper: Stepper, request: Request, tolerance: float, substeps: int | Array = 1
) -> Solution:
    """Integrate one run on a grid of `substeps` points a day, a power of two.

    A traced `substeps` lets one compilation serve every resolution; a plain int makes the loop
    differentiable in reverse mode.
    """
    zero = jnp.zeros((), system.start[0].dtype)
    spacing = 1 / (zero + substeps)
    args = system.args

    def stride(_: Array, now: Progress) -> Progress:
        t0 = now.t
        t1 = _stride_end(t0, zero + request.days, spacing, stepper.paired)
        # After a failure the solver gets nothing more to do, so it cannot stall its batch.
        target = t1 if stepper.paired else jnp.where(now.solved, t1, t0)
        step = stepper.advance(system, t0, target, now.state, now.twin, args)
        end = system.observe(t1, step.end, args)
        if stepper.paired:
            middle = system.observe((t0 + t1) / 2, step.middle, args)
            twin = system.observe(t1, cast(step.twin, t1.dtype), args)
            record = recording.note_pair(now.record, t0, t1, middle, end, twin)
        else:
            record = recording.note(now.record, t1, end, now.record.last_gap)
        return Progress(
            t1,
            step.end,
            step.twin,
            record,
            reduce(recording.smaller, step.end, now.lowest_state),
            reduce(recording.smaller, system.moving_rates(t1, step.end, args), now.lowest_rate),
            now.solved & step.solved,
        )

    first = Progress(
        zero,
        system.start,
        stepper.first_twin(system.start),
        recording.begin(request, system.observe(zero, system.start, args)),
        jnp.zeros_like(system.start[0]),
        jnp.zeros_like(system.start[0]),
        jnp.array(True),
    )
    strides = (request.days * substeps + 1) // 2 if stepper.paired else request.days * substeps
    last = lax.fori_loop(0, strides, stride, first)
    values = recording.results(last.record, request, system.observe(last.t, last.state, args))
    status = _judge(last, values.values(), tolerance, system.population)
    return Solution(values, status, recording.relative_gap(last.record, request))


def _stride_end(t: Array, stop: Array, spacing: Array, paired: bool) -> Array:
    """The next grid point, or the one after it if a pair of whole steps fits before `stop`."""
    behind = jnp.floor(t / spacing) * spacing
    single = jnp.minimum(behind + spacing, stop)
    if not paired:
        return single
    double = behind + 2 * spacing
    return jnp.where((t == behind) & (double <= stop), double, single)


def _judge(last: Progress, values: Iterable[Array], tolerance: float, population: Array) -> Array:
    # A solver that gives up near the top of the number range has overflowed in all but name.
    huge = float(jnp.finfo(last.t.dtype).max) ** 0.5
    bounded = [jnp.all(jnp.abs(y) < huge) for y in last.state]
    finite = [jnp.all(jnp.isfinite(value)) for value in values]
    verdicts = {
        Status.OVERFLOW: ~reduce(jnp.logical_and, bounded + finite),
        Status.SOLVER_FAILED: ~last.solved,
        Status.NEGATIVE_RATE: jnp.any(last.lowest_rate < -1e-3 * tolerance),
        Status.NEGATIVE_STATE: jnp.any(last.lowest_state < -tolerance * population),
    }
    status = jnp.int8(Status.GOOD)
    for verdict, applies in reversed(verdicts.items()):
        status = jnp.where(applies, jnp.int8(verdict), status)
    return status

"""The time loop that every deterministic solver shares.

Each turn of the loop makes one *stride*. A stride ends on the grid, or earlier at a scheduled
change, a trigger's deadline or a threshold crossing, so no step straddles a jump.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import tree_map

from ..primitives.loops import bounded_while
from . import resolution
from . import triggers as switching
from .outputs import Record, begin, measure, note, relative_error, results, smaller, summarised
from .steppers import Adaptive, Interpolated, Stepper, Stride
from .system import Outputs, Request, Solution, State, Status, System, cast
from .tape import Tape

if TYPE_CHECKING:
    from .adaptive import Days

# The shortest stride, in days, that the search for a crossing tries.
INSTANT = 1e-9
# How often a day diffrax is stopped, so that triggers can look at their outputs, and what
# flows by count owe can be moved.
ADAPTIVE_LOOKS = 4
# More changes than these are looked through as one array.
MANY_CHANGES = 8
# A run fails once it has taken more strides than these: for each interval of the grid, and for each
# switch or change. Locating a crossing takes about ten.
STRIDES_PER_INTERVAL, STRIDES_PER_EVENT = 16, 1024
# A loop that XLA reverses has a fixed length, and so room for only so many unlisted changes:
# for each day, and besides.
CHANGES_PER_DAY, FURTHER_CHANGES = 1, 16


class LoopState(NamedTuple):
    t: Array
    state: State
    memory: Any
    record: Record
    lowest_state: Array
    lowest_rate: Array
    solved: Array
    switches: tuple[switching.Switch, ...]
    # The longest stride allowed, which is short while a crossing is being located.
    reach: Array
    # The widest error estimate in a watched output, at a switch.
    switch_error: Array
    audit: resolution.Audit | None
    tape: Tape | None = None


def integrate(
    system: System,
    stepper: Stepper,
    request: Request,
    tolerance: float,
    substeps: int | Array = 1,
    batch_axis: str | None = None,
    burst: int = 1,
) -> Solution:
    """Integrate one run on a grid of `substeps` points a day, a power of two.

    A traced `substeps` lets one compilation serve every resolution. With a plain int and no
    triggers the loop has a fixed trip count, and so JAX can reverse it. `batch_axis` names the axis
    of an enclosing vmap. With triggers, the loop asks whether all its runs have ended after every
    `burst` strides.
    """
    if isinstance(stepper, Adaptive) and not system.needs_restarts:
        return _in_one_solve(system, stepper, request, tolerance)
    if isinstance(stepper, Adaptive):
        substeps = ADAPTIVE_LOOKS if system.triggers or system.jump else 1
    last = to_the_end(system, stepper, request, tolerance, substeps, batch_axis, burst)
    return solution_of(system, stepper, request, tolerance, last)


def most_strides(system: System, stepper: Stepper, days: int, substeps: Any) -> Any:
    """Of a run without triggers."""
    period = min(system.period or days, days) or 1
    on_the_grid = stepper.strides(period * substeps) * -(-days // period)
    changes = len(system.changes)
    if system.next_change:
        changes += CHANGES_PER_DAY * days + FURTHER_CHANGES
    return on_the_grid + stepper.strides_per_change * changes


def counted_strides(system: System, stepper: Stepper, days: int, substeps: Array) -> Array:
    """The same exactly, by going through their times."""
    zero = jnp.zeros((), system.start[0].dtype)

    def stride(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, count = carry
        stop = next_stop(system, stepper, t, zero + days, settings_from(system, t, ()))
        return stepper.stride_end(t, stop, 1 / (zero + substeps)), count + 1

    most = _allowed_strides(zero + days, substeps, len(system.changes))
    return bounded_while(lambda carry: carry[0] < days, stride, (zero, zero), most)[1]


def _allowed_strides(end: Array, substeps: int | Array, events: int) -> Array:
    allowed = STRIDES_PER_INTERVAL * end * substeps + STRIDES_PER_EVENT * events
    return jnp.minimum(allowed, 2.0**30).astype(jnp.int32)


def to_the_end(
    system: System,
    stepper: Stepper,
    request: Request,
    tolerance: float,
    substeps: int | Array,
    batch_axis: str | None = None,
    burst: int = 1,
    tape: Tape | None = None,
) -> LoopState:
    """The loop of `integrate`. It writes its states on the `tape`, if it is given one."""
    zero = jnp.zeros((), system.start[0].dtype)
    end = zero + request.days
    # It is called many times a stride, and so is traced once.
    system = system._replace(field=jax.jit(system.field))

    def stride(now: LoopState) -> LoopState:
        now = _stride(system, stepper, tolerance, 1 / (zero + substeps), end, now)
        return now._replace(tape=now.tape and now.tape.after_a_stride(now.t, now.state))

    switches = tuple(switching.begin(one, request.max_waves, zero) for one in system.triggers)
    first = _loop_state(system, stepper, request, zero, system.start, switches)
    first = first._replace(tape=tape)
    is_traced = not isinstance(substeps, int)
    if system.triggers or (system.changes and is_traced):
        return _strides_until(system, stride, first, end, substeps, batch_axis, burst)
    # A batch is never reversed.
    if system.next_change and (is_traced or batch_axis):
        return _strides_until(system, stride, first, end, substeps, batch_axis, burst)
    # Strides that are not needed have no length.
    strides = most_strides(system, stepper, request.days, substeps)
    last = lax.fori_loop(0, strides, lambda _, x: stride(x), first)
    return last._replace(solved=last.solved & (last.t == end)) if system.next_change else last


def solution_of(
    system: System, stepper: Stepper, request: Request, tolerance: float, last: LoopState
) -> Solution:
    end = jnp.zeros_like(last.t) + request.days
    outputs = system.observe(last.t, last.state, settings_from(system, last.t, last.switches))
    values = results(last.record, request, outputs, system.partial)
    slack = tolerance if stepper.continuous else 16 * float(jnp.finfo(end.dtype).eps)
    status = _judge(last, slack, system.population)
    status = jnp.where(
        (status == Status.GOOD) & _any(map(switching.overflowed, last.switches)),
        jnp.int8(Status.TOO_MANY_WAVES),
        status,
    )
    for trigger, switch in zip(system.triggers, last.switches, strict=True):
        values |= switching.results(trigger, switch, end)
    error_estimate = jnp.maximum(relative_error(last.record, request), last.switch_error)
    if last.audit:
        error_estimate = jnp.maximum(
            error_estimate, resolution.as_error_estimate(last.audit, tolerance, request.days)
        )
    return Solution(values | stepper.results(last.memory), status, error_estimate)


def carry_on(
    system: System,
    stepper: Stepper,
    days: tuple[Array, Array],
    state: State,
    switches: tuple[switching.Switch, ...],
    batch_axis: str,
    burst: int,
) -> LoopState:
    """Take a run with triggers from the first of `days` to the last, in strides of a day."""
    begin_day, end_day = days

    def stride(now: LoopState) -> LoopState:
        return _stride(system, stepper, 0.0, jnp.ones_like(end_day), end_day, now)

    first = _loop_state(system, stepper, Request(0), begin_day, state, switches)
    return _strides_until(system, stride, first, end_day, 1, batch_axis, burst)


def _loop_state(
    system: System,
    stepper: Stepper,
    request: Request,
    t: Array,
    state: State,
    switches: tuple[switching.Switch, ...],
) -> LoopState:
    zero = jnp.zeros_like(t)
    args = settings_from(system, t, switches)
    audit = None
    if system.course and stepper.paired:
        audit = resolution.begin(system.course(t, t, state, args), zero)
    return LoopState(
        t=t,
        state=state,
        memory=stepper.first_memory(system, args),
        record=begin(request, system.observe(t, state, args), system.partial),
        lowest_state=jnp.zeros_like(state[0]),
        lowest_rate=jnp.zeros_like(state[0]),
        solved=jnp.array(True),
        switches=switches,
        reach=zero + jnp.inf,
        switch_error=zero,
        audit=audit,
    )


def _strides_until(
    system: System,
    stride: Callable[[LoopState], LoopState],
    first: LoopState,
    end: Array,
    substeps: int | Array,
    batch_axis: str | None,
    burst: int,
) -> LoopState:
    """The loop for a number of strides that is not known beforehand."""

    def is_going(now: LoopState) -> Array:
        return (now.t < end) & ~_any(map(switching.overflowed, now.switches))

    def any_is_going(now: LoopState) -> Array:
        if batch_axis is None:
            return is_going(now)
        return lax.pmax(is_going(now).astype(jnp.int32), batch_axis) > 0

    events = len(system.changes) + sum(len(switch.log) - 1 for switch in first.switches)
    most = _allowed_strides(end, substeps, events)
    last = bounded_while(any_is_going, stride, first, most, burst)
    return last._replace(solved=last.solved & ~is_going(last))


def _in_one_solve(
    system: System, stepper: Adaptive, request: Request, tolerance: float
) -> Solution:
    days = stepper.whole_run(system, request.days)
    values = summarised(days.outputs, request)
    status = _judge(days, tolerance, system.population)
    return Solution(values, status, jnp.zeros((), system.start[0].dtype))


def nudged(system: System) -> System:
    """Move each change a hair earlier, off the grid and off the others.

    At a tie the derivative with respect to a change's day would be shared out, and so be wrong.
    """
    hair = 4 * float(jnp.finfo(system.start[0].dtype).eps)
    changes = (day * (1 - hair * number) for number, day in enumerate(system.changes, 1))
    system = system._replace(changes=tuple(changes))
    next_change = system.next_change
    if not next_change:
        return system
    return system._replace(next_change=lambda t, args: next_change(t, args) * (1 - hair / 2))


def settings_from(system: System, t: Array, switches: tuple[switching.Switch, ...]) -> Any:
    if len(system.changes) > MANY_CHANGES:
        passed = t >= jnp.stack(system.changes)
    else:
        passed = tuple(t >= day for day in system.changes)
    return system.settings(passed, tuple(switching.in_force(switch, t) for switch in switches), t)


def next_stop(
    system: System, stepper: Stepper, t0: Array, end: Array, args: Any, others: Iterable[Array] = ()
) -> Array:
    """The first time after `t0` that no stride may pass: a change, the end, or one of `others`.

    `args` are the settings from `t0` on.
    """
    stop = end
    if system.period:
        stop = jnp.minimum(end, (jnp.floor(t0 / system.period) + 1) * system.period)
    if not stepper.continuous:
        return stop
    changes = system.changes
    if len(changes) > MANY_CHANGES:
        days = jnp.stack(changes)
        changes = [jnp.where(days > t0, days, jnp.inf).min()]
    if system.next_change:
        others = [*others, system.next_change(t0, args)]
    for day in (*changes, *others):
        stop = jnp.where((day > t0) & (day < stop), day, stop)
    return stop


def _stride(
    system: System, stepper: Stepper, tolerance: float, spacing: Array, end: Array, now: LoopState
) -> LoopState:
    t0 = now.t
    args = settings_from(system, t0, now.switches)
    deadlines = []
    for trigger, switch in zip(system.triggers, now.switches, strict=True):
        deadlines += [*switching.deadlines(trigger, switch), t0 + now.reach]
    t1 = stepper.stride_end(t0, next_stop(system, stepper, t0, end, args, deadlines), spacing)
    # After a failure the solver gets nothing more to do, so it cannot stall its batch.
    target = t1 if stepper.paired else jnp.where(now.solved, t1, t0)
    step = stepper.advance(system, t0, target, now.state, now.memory, args)
    if system.triggers:
        t1, step, now = _switched(system, stepper, tolerance, now, t1, step, args)
    step = jumped(system, stepper, t0, t1, step)

    record = _recorded(system, stepper, now, t1, step, args)
    rates = system.moving_rates(t1, step.end, args)
    if now.audit and system.course:
        course = system.course(t0, t1, now.state, args)
        now = now._replace(audit=resolution.note(now.audit, course, (t1 - t0) / 2))
    return now._replace(
        t=t1,
        state=step.end,
        memory=step.memory,
        record=record,
        lowest_state=reduce(smaller, system.people_in(step.end), now.lowest_state),
        lowest_rate=reduce(smaller, rates, now.lowest_rate),
        solved=now.solved & step.solved,
    )


def jumped(system: System, stepper: Stepper, t0: Array, t1: Array, step: Stride) -> Stride:
    """After pulses and flows by count. A coarse solve jumps too."""
    if not system.jump:
        return step
    due = tuple((t0 < day) & (day <= t1) for day in system.changes)
    step = step._replace(end=system.jump(due, step.end))
    if not step.coarse:
        return step
    coarse = cast(system.jump(due, step.coarse), step.coarse[0].dtype)
    return step._replace(coarse=coarse, memory=stepper.with_coarse(step.memory, coarse))


def _recorded(
    system: System, stepper: Stepper, now: LoopState, t1: Array, step: Stride, args: Any
) -> Record:
    # What is reported for the day of a change already has the new values.
    t0, record, after = now.t, now.record, settings_from(system, t1, now.switches)
    outputs, error_estimates = system.observe(t1, step.end, after), record.last_errors
    inside = outputs_inside(system, t0, t1, step, args)
    inner_errors = record.last_errors
    if stepper.paired:
        error_estimates = _error_estimates(
            system, outputs, system.observe(t1, cast(step.coarse, t1.dtype), after)
        )
        judged = outputs
        if stepper.damps:
            judged, error_estimates = tree_map(
                lambda x: jnp.where(t1 == jnp.floor(t1), x, 0), (outputs, error_estimates)
            )
        inner_errors = tree_map(
            lambda old, new: (old + new) / 2, record.last_errors, error_estimates
        )
        if step.coarse_middle:
            middle = (t0 + t1) / 2
            in_the_middle = system.observe(middle, step.middle, args)
            coarse = system.observe(middle, cast(step.coarse_middle, t1.dtype), args)
            rough = _error_estimates(system, in_the_middle, coarse)
            inner_errors = tree_map(lambda a, b: jnp.maximum(abs(a), abs(b)), inner_errors, rough)
            record = measure(record, in_the_middle, inner_errors, system.partial)
        record = measure(record, judged, error_estimates, system.partial)
    for t, values in inside:
        record = note(record, t, values, inner_errors)
    for half in step.interpolated:
        record = _with_days_of(system, half, args, record, inner_errors)
    return note(record, t1, outputs, error_estimates)


def _with_days_of(
    system: System, step: Interpolated, args: Any, record: Record, errors: Outputs
) -> Record:
    def note_one(number: Any, record: Record) -> Record:
        t, state = step.sample(number)
        return note(record, t, system.observe(t, state, args), errors)

    if record.series:
        # Written out, each day's stores would take long to compile.
        return lax.fori_loop(0, step.most_days, note_one, record)
    # Peaks alone are quicker with all the days in one pass over the cells.
    for number in range(step.most_days):
        record = note_one(number, record)
    return record


def outputs_inside(
    system: System, t0: Array, t1: Array, step: Stride, args: Any
) -> list[tuple[Array, Outputs]]:
    """The times of the states within a stride, each with its outputs."""
    parts = len(step.between) + 1
    times = [t0 + (t1 - t0) * (part / parts) for part in range(1, parts)]
    return [(t, system.observe(t, y, args)) for t, y in zip(times, step.between, strict=True)]


def _error_estimates(system: System, outputs: Outputs, coarse_values: Outputs) -> Outputs:
    error_estimates = tree_map(jnp.subtract, outputs, coarse_values)
    return error_estimates | {
        name: jnp.where(jnp.isnan(outputs[name]), 0, error_estimates[name])
        for name in system.partial
    }


def _switched(
    system: System,
    stepper: Stepper,
    tolerance: float,
    now: LoopState,
    t1: Array,
    step: Stride,
    args: Any,
) -> tuple[Array, Stride, LoopState]:
    """Fire the triggers that the stride ends on. If it overshot one, take it back and aim anew."""
    t0, length = now.t, t1 - now.t
    eps = float(jnp.finfo(t0.dtype).eps)
    close = max(1e-3 * tolerance, 16 * eps) if stepper.continuous else 0
    instant = INSTANT + 4 * eps * t1

    def margins(t: Array, state: State) -> list[Array]:
        triples = zip(system.triggers, now.switches, system.watch(t, state, args), strict=True)
        armed_at = t0 if stepper.continuous else t
        hair = 3 * close + eps
        return [switching.margin(one, switch, armed_at, x, hair) for one, switch, x in triples]

    def foreseen_middle() -> list[Array]:
        """Of the parabola with the margin's values at both ends and its slope at the start."""
        _, slopes = jax.jvp(
            margins, (t0, now.state), (jnp.ones_like(t0), system.field(t0, now.state, args))
        )
        return [(3 * a + b + length * k) / 4 for a, b, k in zip(before, after, slopes, strict=True)]

    before, after = margins(t0, now.state), margins(t1, step.end)
    due = _any(margin >= -close for margin in before)
    fraction = jnp.ones_like(t0)
    if stepper.continuous:
        samples = [(1.0, after)]
        if stepper.paired:
            samples.append((0.5, margins((t0 + t1) / 2, step.between[0])))
        for share, later in samples:
            for first, last in zip(before, later, strict=True):
                secant = jnp.minimum(fraction, share * first / (first - last))
                fraction = jnp.where((last > close) & (length > 2 * instant), secant, fraction)
        # An output may pass its threshold and be back before the next look. Then look at its top.
        middle = samples[1][1] if stepper.paired else foreseen_middle()
        for course in zip(before, middle, after, strict=True):
            share, top = switching.summit(*course)
            hidden = (top > close) & (length > 2 * instant)
            fraction = jnp.where(hidden, jnp.minimum(fraction, share), fraction)
    # An aim within an instant of the stride's end could round to that very end, again and again.
    undone = due | ((1 - fraction) * length > instant)
    t1 = jnp.where(undone, t0, t1)
    still = Stride(
        now.state,
        step.solved,
        now.memory,
        (now.state,) * len(step.between),
        step.coarse and now.memory,
    )
    step = tree_map(lambda old, new: jnp.where(undone, old, new), still, step)

    reached = [jnp.where(undone, *pair) for pair in zip(before, after, strict=True)]
    fires = [margin >= -close for margin in reached]
    error_estimate = now.switch_error
    if stepper.paired:
        coarse_values = margins(t1, cast(step.coarse, t0.dtype))
        for fire, margin, coarse in zip(fires, reached, coarse_values, strict=True):
            error_estimate = jnp.where(
                fire, jnp.maximum(error_estimate, 2 * jnp.abs(margin - coarse)), error_estimate
            )
    switches = tuple(
        switching.flip(trigger, switch, t1, fire, not stepper.continuous)
        for trigger, switch, fire in zip(system.triggers, now.switches, fires, strict=True)
    )
    # A stride that fell short is followed by a longer one, which brackets the crossing again.
    reach = jnp.where(undone, jnp.maximum(fraction * length, instant), 2 * now.reach)
    reach = jnp.where(_any(fires), jnp.inf, reach)
    return t1, step, now._replace(switches=switches, reach=reach, switch_error=error_estimate)


def _any(conditions: Iterable[Array]) -> Array:
    return reduce(jnp.logical_or, conditions, jnp.array(False))


def _judge(last: "LoopState | Days", slack: float, population: Array) -> Array:
    # A solver that gives up near the top of the number range has overflowed in all but name.
    huge = float(jnp.finfo(population.dtype).max) ** 0.5
    unbounded = [~jnp.all(jnp.abs(y) < huge) for y in last.state]
    verdicts = {
        Status.OVERFLOW: _any(unbounded),
        Status.SOLVER_FAILED: ~last.solved,
        Status.NEGATIVE_RATE: jnp.any(last.lowest_rate < -max(1e-3 * slack, 1e-15)),
        Status.NEGATIVE_STATE: jnp.any(last.lowest_state < -slack * population),
    }
    status = jnp.int8(Status.GOOD)
    for verdict, applies in reversed(verdicts.items()):
        status = jnp.where(applies, jnp.int8(verdict), status)
    return status

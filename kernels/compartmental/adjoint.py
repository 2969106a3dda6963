"""The discrete adjoint of the time loop: a gradient by all the values, for the cost of a few runs.

With the stride y′ = Φ(y, θ) and the outputs g(y), the gradient of Σ w · g goes back through time as

    λ = Φ_yᵀ (λ′ + g_yᵀ w),        ∇θ = Σ Φ_θᵀ (λ′ + g_yᵀ w) + (∂y₀/∂θ)ᵀ λ₀

JAX differentiates one stride, and the loops here do the rest. So the gradient is that of the very
numbers that the run gives, with its schedules, pulses and counts. It takes no triggers.

The states come from a `Tape`. If a run has more strides than that has slots, they are checkpoints,
from which the strides in between are computed again (Griewank 1992).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import tree_map

from ..primitives.indexing import at
from ..primitives.loops import bounded_while
from . import time_loop
from .steppers import Stepper
from .system import Outputs, Request, Solution, State, System
from .tape import Slots, Tape

NO_DAY = 0.5


class Grid(NamedTuple):
    """How a run is stepped."""

    # It keeps nothing from one stride to the next.
    stepper: Stepper
    # Of series alone.
    request: Request
    tolerance: float
    substeps: Array


class _Strode(NamedTuple):
    t: Array
    state: State
    # At each of the stride's times, the last of which is its end.
    outputs: list[Outputs]


class _Adjoint(NamedTuple):
    """The gradient by the time and the state that the way back has reached; and so far by the
    numbers that strides read."""

    t: Array
    state: State
    numbers: Any


def taped_run(system: System, grid: Grid) -> tuple[Solution, Tape]:
    stepper, request, tolerance, substeps = grid
    count = time_loop.counted_strides if system.next_change else time_loop.most_strides
    tape = Tape.at_the_start(system.start, count(system, stepper, request.days, substeps))
    last = time_loop.to_the_end(system, stepper, request, tolerance, substeps, tape=tape)
    assert last.tape
    return time_loop.solution_of(system, stepper, request, tolerance, last), last.tape


def gradient(
    system_of: Callable[[Any], System],
    values: Any,
    grid: Grid,
    tape: Tape,
    weights: Outputs,
    days_vary: bool,
) -> Any:
    """Of Σ weights × series, by `values`. The `tape` is that of their run.

    `weights` have the shapes of the series. `days_vary` says whether the values move a change.
    """

    def weighted_sum(values: Any) -> Array:
        """Only its derivative is right."""
        system = system_of(values)
        system = system._replace(field=jax.jit(system.field))
        zero = jnp.zeros((), system.start[0].dtype)
        stride, numbers = jax.closure_convert(partial(_stride, system, grid), zero, system.start)
        on_day_zero = system.observe(zero, system.start, time_loop.settings_from(system, zero, ()))
        total = _after_day_zero(stride, tape, weights, days_vary)(system.start, numbers)
        for name, by_day in weights.items():
            total += jnp.sum(by_day[0] * on_day_zero[name])
        return total

    return jax.grad(weighted_sum)(values)


def _stride(system: System, grid: Grid, t0: Array, state: State) -> tuple[_Strode, list[Array]]:
    """As the time loop takes it. Also gives the times of the outputs."""
    zero = jnp.zeros_like(t0)
    args = time_loop.settings_from(system, t0, ())
    stop = time_loop.next_stop(system, grid.stepper, t0, zero + grid.request.days, args)
    t1 = grid.stepper.stride_end(t0, stop, 1 / (zero + grid.substeps))
    step = grid.stepper.advance(system, t0, t1, state, (), args)
    step = time_loop.jumped(system, grid.stepper, t0, t1, step)
    noted = time_loop.outputs_inside(system, t0, t1, step, args)
    noted.append((t1, system.observe(t1, step.end, time_loop.settings_from(system, t1, ()))))
    outputs = [{name: own[name] for name in grid.request.series} for _, own in noted]
    # No day may count twice, though a stride can be so short that its middle rounds to an end.
    times = [jnp.where((t0 < t) & (t < t1), t, NO_DAY) for t, _ in noted[:-1]]
    times.append(jnp.where(t0 < t1, t1, NO_DAY))
    return _Strode(t1, step.end, outputs), times


def _after_day_zero(
    stride: Callable[..., Any], tape: Tape, weights: Outputs, days_vary: bool
) -> Callable[[State, list[Array]], Array]:
    """A function of the start and of the numbers that `stride` reads. Its value is 0, and its
    derivative that of the weighted sum over all later days."""

    def forward(start: Any, numbers: Any) -> Any:
        # The derivative by a fixed array, such as a mobility matrix, would cost more than the rest.
        moving = [x.value if x.perturbed else None for x in numbers]
        fixed = [None if x.perturbed else x.value for x in numbers]
        return jnp.zeros_like(tape.strides), (moving, fixed)

    def backward(kept: Any, _: Any) -> tuple[State, Any]:
        moving, fixed = kept

        def stride_by(t: Array, state: State, moving: Any) -> Any:
            numbers = [x if y is None else y for x, y in zip(moving, fixed, strict=True)]
            return stride(t if days_vary else lax.stop_gradient(t), state, *numbers)

        adjoint = _back_through_time(stride_by, moving, tape, weights, days_vary)
        return adjoint.state, adjoint.numbers

    function = jax.custom_vjp(lambda start, numbers: jnp.zeros_like(tape.strides))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _back_through_time(
    stride: Callable[..., Any], numbers: Any, tape: Tape, weights: Outputs, days_vary: bool
) -> _Adjoint:
    zero = jnp.zeros_like(tape.strides)
    _, start = tape.slots.at(zero)
    # Each turn of any of these loops takes one at least.
    strides = tape.strides.astype(jnp.int32)
    slot_count = len(tape.slots.times)

    def refill(stretch: Slots, first: Array, last: Array) -> Slots:
        """With the states before the strides `first` to `last`, which one checkpoint serves."""
        checkpoint = jnp.floor(last / tape.spacing)

        def forward(carry: Any) -> Any:
            number, t, state, stretch = carry
            t, state, _ = stride(t, state, numbers)[0]
            slot = jnp.maximum(number + 1 - first, 0)
            return number + 1, t, state, stretch.holding(slot, t, state)

        t, state = tape.slots.at(checkpoint)
        begun = checkpoint * tape.spacing, t, state, stretch.holding(0, t, state)
        return bounded_while(lambda carry: carry[0] < last, forward, begun, strides)[-1]

    def over_a_stride(adjoint: _Adjoint, t: Array, state: State) -> _Adjoint:
        _, pull_back, times = jax.vjp(stride, t, state, numbers, has_aux=True)
        by_outputs = [_weights_at(weights, time) for time in times]
        by_t, by_state, by_numbers = pull_back(_Strode(adjoint.t, adjoint.state, by_outputs))
        by_numbers = tree_map(jnp.add, adjoint.numbers, by_numbers)
        return _Adjoint(by_t if days_vary else adjoint.t, by_state, by_numbers)

    def over_a_stretch(carry: Any) -> Any:
        remaining, stretch, adjoint = carry
        last = remaining - 1
        first = jnp.maximum(jnp.floor(last / tape.spacing) * tape.spacing, remaining - slot_count)
        stretch = refill(stretch, first, last)

        def backward(carry: Any) -> Any:
            number, adjoint = carry
            return number - 1, over_a_stride(adjoint, *stretch.at(number - first))

        _, adjoint = bounded_while(
            lambda carry: carry[0] >= first, backward, (last, adjoint), strides
        )
        return first, stretch, adjoint

    at_the_end = tree_map(jnp.zeros_like, _Adjoint(zero, start, numbers))
    begun = tape.strides, Slots.empty(slot_count, start), at_the_end
    return bounded_while(lambda carry: carry[0] > 0, over_a_stretch, begun, strides)[-1]


def _weights_at(weights: Outputs, t: Array) -> Outputs:
    """Those of day `t`, and 0 between days."""
    day = jnp.ceil(t)
    return tree_map(lambda x: jnp.where(t == day, at(x, day.astype(jnp.int32)), 0), weights)

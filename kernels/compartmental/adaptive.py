"""Integration by diffrax's adaptive solvers: a whole run in one solve, or one stride."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax
from jax.tree_util import tree_map

from .resolution import resolved_step
from .system import Mode, Outputs, State, System

# The share of the tolerance that one step may use, by the solver's order. Local errors add up and
# grow. A method of low order takes so many steps that it gets the narrowest margin that is safe.
MARGINS, USUAL_MARGIN = {1: 0.1, 2: 1e-2}, 1e-3
# Steps within one day, after which a solver that has a successor hands over.
STEPS_BEFORE_HANDOVER = 512
CHECKPOINTS = 128
# To be differentiated in both modes, a solve needs a bound on all its steps: so many for each day,
# and no fewer than the second.
STEPS_PER_DAY, LEAST_STEP_BOUND = 128, 4096


class Method(NamedTuple):
    """A solver, and how it is used."""

    # The name of its class in lower case, or the object itself.
    solver: Any
    tolerance: float
    mode: Mode = Mode.REVERSE
    hands_over: bool = False


class Days(NamedTuple):
    """A whole run. `outputs` have the day as their first axis."""

    outputs: Outputs
    # On the last day that was reached.
    state: State
    lowest_state: Array
    lowest_rate: Array
    solved: Array


class _Chord(diffrax.VeryChord):
    """diffrax's iteration for an implicit stage, which also accepts corrections that are tiny.

    At the level of rounding they no longer shrink, and would be taken for a divergence.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state, tags)
        settled = (state.step >= 2) & (state.diffsize < self.kappa)
        return done | settled, optimistix.RESULTS.where(
            settled, optimistix.RESULTS.successful, result
        )

    def postprocess(self, fn: Any, y: Any, aux: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        # The step is rejected if this failed. But it is differentiated first, by a linear solve
        # that ends the whole batch if it is made at a wild iterate.
        converged = others[-1] == optimistix.RESULTS.successful
        return tree_map(lambda x: jnp.where(converged, x, 0), y), aux, {}


class _Wrapper(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Passes all on. diffrax's forward mode asks any wrapper for a `scan_kind`."""

    scan_kind: ClassVar[str] = "lax"
    solver: Any  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, *given: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.init(*given)

    def step(self, *given: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.step(*given)

    def func(self, *given: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.func(*given)


def _with_loops(solver: Any, kind: str) -> Any:
    """Forward mode needs its own `kind`. diffrax sets that only where no wrapper is in the way."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner, copied = _with_loops(solver.solver, kind), copy.copy(solver)
        object.__setattr__(copied, "solver", inner)
        return copied
    return replace(solver, scan_kind=kind) if hasattr(solver, "scan_kind") else solver


class _WithinAPiece(_Wrapper):
    """Gives the field each step's start as its `args`, for the settings to go by.

    Some of Kvaerno's stages lie beyond the end of their step. Before a jump they would see the
    settings after it, which spoils the derivative by the jump's day.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.init(terms, t0, t1, y0, t0)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.step(terms, t0, t1, y0, lax.stop_gradient(t0), *others)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.func(terms, t0, y0, t0)


def solver_of(solver: Any, rtol: float = 0, rounding: Array | float = 0) -> Any:
    """A named solver is made here. `rounding` is the noise in the slopes, in people a day."""
    if not isinstance(solver, str):
        return solver
    named = (getattr(diffrax, name) for name in dir(diffrax) if name.lower() == solver)
    kind = next(one for one in named if isinstance(one, type))
    if issubclass(kind, diffrax.AbstractImplicitSolver):
        return kind(root_finder=_Chord(rtol=rtol, atol=rounding))  # pyright: ignore[reportCallIssue, reportArgumentType]
    return kind()


def step_tolerance(solver: Any, tolerance: float) -> float:
    """The relative error that one step may make, so that the whole run meets `tolerance`.

    The estimate of a step's error goes as h^q, and the error of the run as h^p.
    """
    terms = _terms(solver, lambda t, y, args: y)
    p, q = solver.order(terms), solver.error_order(terms)
    # Sil3 counts its estimate as of second order, but on the implicit part it is of third.
    q += isinstance(solver, diffrax.Sil3)
    return (tolerance * MARGINS.get(p, USUAL_MARGIN)) ** (max(q / p, 1) if p < 3 else 1)


def _terms(solver: Any, field: Callable[[Any, State, Any], State]) -> Any:
    """A solver of the IMEX kind takes the whole model as its implicit part."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    term = diffrax.ODETerm(partial(_with_finite_derivatives, field) if is_implicit else field)
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        nothing = diffrax.ODETerm(lambda t, y, args: tree_map(jnp.zeros_like, y))
        return diffrax.MultiTerm(nothing, term)
    return term


def _with_finite_derivatives(field: Any, t: Any, state: State, args: Any) -> State:
    """Where the model overflows, NaN with a derivative of 0.

    An implicit step is differentiated by a linear solve, at which one NaN would end the batch.
    """
    huge = float(jnp.finfo(state[0].dtype).max) ** 0.6

    def tame(arrays: State) -> Array:
        return reduce(jnp.logical_and, (jnp.all(jnp.abs(x) < huge) for x in arrays))

    slopes = field(t, tuple(jnp.where(tame(state), y, 1) for y in state), args)
    return tuple(jnp.where(tame(state) & tame(slopes), k, jnp.nan) for k in slopes)


class _DayByDay(diffrax.PIDController):
    """Lands on every whole day, so no result is interpolated. Gives up on a day that never ends."""

    most_steps: int = 0
    # From the time, a proposed length, the state and the settings to a length that is allowed.
    bounded: Any = None

    def __init__(self, rtol: float, atol: Array, most_steps: int, bounded: Any) -> None:
        super().__init__(rtol=rtol, atol=atol, norm=optimistix.max_norm)  # pyright: ignore[reportCallIssue]
        self.most_steps, self.bounded = most_steps, bounded

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        # Given as `dt0`, the first step would be checked by a call back to the host.
        end, state = super().init(terms, t0, t1, y0, jnp.ones_like(t0), *others)
        return self._end(t0, end, y0, others[0]), (state, jnp.int32(0))

    def adapt_step_size(self, t0: Any, t1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        *others, (state, steps) = others  # pyright: ignore[reportAssignmentType]
        kept, start, end, jumped, state, result = super().adapt_step_size(t0, t1, *others, state)  # pyright: ignore[reportCallIssue]
        steps = jnp.where(_next_day(start) > _next_day(t0), 0, steps + 1)
        result = diffrax.RESULTS.where(
            steps > self.most_steps, diffrax.RESULTS.max_steps_reached, result
        )
        return (
            kept,
            start,
            self._end(start, end, others[0], others[2]),
            jumped,
            (state, steps),
            result,
        )

    def _end(self, start: Array, proposed: Any, state: State, args: Any) -> Array:
        end = jnp.minimum(proposed, _next_day(start))
        if self.bounded:
            length = self.bounded(start, end - start, lax.stop_gradient(state), args)
            end = jnp.where(length < end - start, start + length, end)
        # The length of a step is a choice of the solver's, on which the solution does not depend.
        return lax.stop_gradient(end)


def _next_day(t: Array) -> Array:
    """A step that ends at a jump falls a hair short of it."""
    return jnp.floor(t * (1 + 4 * jnp.finfo(t.dtype).eps)) + 1


class _Unchecked(diffrax.AbstractAdjoint):
    """Saves on the given days, in place of the copy that diffrax has checked.

    That check calls back to the host, which would keep the program out of the compile cache.
    """

    inner: Any
    saveat: Any

    def loop(self, **arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.loop(**arguments | {"saveat": self.saveat})


def _adjoint(mode: Mode, days: int) -> tuple[Any, int | None]:
    """With its bound on a solve's steps. Where it needs none, the controller bounds each day's."""
    if mode == Mode.FORWARD:
        return diffrax.ForwardMode(), None
    if mode == Mode.REVERSE:
        return diffrax.RecursiveCheckpointAdjoint(checkpoints=CHECKPOINTS), None
    return diffrax.DirectAdjoint(), max(LEAST_STEP_BOUND, STEPS_PER_DAY * days)


def _solve(
    system: System,
    method: Method,
    field: Callable[[Any, State, Any], State],
    span: tuple[Array, Array],
    state: State,
    args: Any,
    saveat: Any,
    settings_at: Callable[[Array, Any], Any] = lambda t, args: args,
    jumps: Array | None = None,
    days: int = 1,
) -> tuple[Any, Array]:
    eps, population = float(jnp.finfo(span[0].dtype).eps), lax.stop_gradient(system.population)
    rtol = max(step_tolerance(solver_of(method.solver), method.tolerance), 8 * eps)
    solver = solver_of(method.solver, rtol, 100 * eps * population)
    terms = _terms(solver, field)
    patient = min(int(500 * rtol ** (-1 / solver.error_order(terms))), 10**8)

    def bounded(t: Array, length: Array, state: State, args: Any) -> Array:
        assert system.course
        # A step that begins at a jump has the settings that follow it.
        course = partial(system.course, state=state, args=settings_at(t * (1 + 8 * eps), args))
        return resolved_step(course, t, length, USUAL_MARGIN * method.tolerance)

    # Steps that the course of the rates has shortened are no sign of stiffness.
    patient, hasty = (
        steps * (16 if system.course else 1)
        for steps in (max(patient, 4096), STEPS_BEFORE_HANDOVER)
    )
    # The control is relative even for tiny values, since a trough of one in a trillion sets the
    # time of the next wave.
    controller = _DayByDay(
        rtol,
        1e-20 * population,
        hasty if method.hands_over else patient,
        system.course and bounded,
    )
    if jumps is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        if np.max(getattr(getattr(solver, "tableau", None), "c", 1)) > 1 + 1e-9:
            solver = _WithinAPiece(solver)  # pyright: ignore[reportCallIssue]
    if method.mode != Mode.REVERSE and isinstance(solver, diffrax.AbstractWrappedSolver):
        kind = "lax" if method.mode == Mode.FORWARD else "bounded"
        solver = _Wrapper(_with_loops(solver, kind))  # pyright: ignore[reportCallIssue]
    adjoint, most_steps = _adjoint(method.mode, days)
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        *span,
        None,
        state,
        args,
        saveat=saveat,
        stepsize_controller=controller,
        max_steps=most_steps,
        adjoint=_Unchecked(adjoint, saveat),
        throw=False,
    )
    return solution, jnp.asarray(solution.result == diffrax.RESULTS.successful)


def stride(
    system: System, method: Method, t0: Array, t1: Array, state: State, args: Any
) -> tuple[State, Array]:
    """The state at `t1`, and whether it was reached. Triggers and pulses need such restarts."""
    saveat = diffrax.SaveAt(t1=True)
    solution, solved = _solve(system, method, system.field, (t0, t1), state, args, saveat)
    return tuple(y[0] for y in solution.ys), solved


def whole_run(system: System, method: Method, days: int) -> Days:
    """One solve from day 0 to `days`, with the days of the schedules' changes as its jumps."""
    times = jnp.asarray(np.arange(days + 1), system.start[0].dtype)
    # A change on the last day shows in that day's outputs, but moves nobody.
    jumps = [jnp.where(day < days, day, jnp.inf).astype(times.dtype) for day in system.changes]

    def settings_at(t: Any, args: Any) -> Any:
        return system.settings(tuple(t >= day for day in jumps), (), t)

    def field(t: Any, state: State, args: Any) -> State:
        return system.field(t, state, settings_at(t if args is None else args, None))

    def daily(t: Any, state: State, args: Any) -> tuple[Outputs, Array, Array]:
        settings = system.settings(tuple(t >= day for day in system.changes), (), t)
        rates = system.moving_rates(t, state, settings)
        return (
            system.observe(t, state, settings),
            _lowest(system.people_in(state), t),
            _lowest(rates, t),
        )

    saveat = diffrax.SaveAt(
        subs=(diffrax.SubSaveAt(ts=times, fn=daily), diffrax.SubSaveAt(t1=True))
    )
    solution, solved = _solve(
        system,
        method,
        field,
        (times[0], times[-1]),
        system.start,
        None,
        saveat,
        settings_at,
        jnp.stack(jumps) if jumps else None,
        days,
    )
    (outputs, states, rates), end = solution.ys
    # diffrax leaves the days that it did not reach infinite, which would pass for an overflow.
    outputs = {name: jnp.where(solved, series, 0) for name, series in outputs.items()}
    return Days(outputs, tuple(y[0] for y in end), states.min(), rates.min(), solved)


def _lowest(arrays: State, like: Array) -> Array:
    return reduce(jnp.fmin, map(jnp.min, arrays), jnp.zeros_like(like))

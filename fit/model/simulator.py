"""A scenario's engine as a fit sees it: a function of the free keys' values."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...engine.expressions.expression import Expression
from ...engine.gradients.reverse_mode import OneRun, ReverseMode, build_reverse_mode
from ...engine.problem import feasibility
from ...engine.problem.compartmental import Problem
from ...engine.schema.scenario import ScenarioSpec
from ...engine.simulators.base import Engine
from ...engine.simulators.registry import engine_for
from ...engine.simulators.resolutions import allowed_error_estimate, finer
from ...engine.simulators.stochastic import RunState, StochasticEngine, Stretch
from ...kernels.compartmental.system import Status
from ...kernels.primitives.random import Key
from .forward_mode import ForwardMode, Lane, build_forward_mode


class Ability(Enum):
    """What a method may need of a simulator."""

    # `run`.
    RUNS = auto()
    # `linearise`, and derivatives in reverse mode.
    DERIVATIVES = auto()
    # `advance`.
    RESUMING = auto()


def why_it_lacks(ability: Ability, spec: ScenarioSpec) -> str | None:
    """None if this scenario's simulator has the ability."""
    traits = spec.traits
    if traits.has_spins:
        return "spins are in equilibrium, and have no course in time"
    if ability is Ability.DERIVATIVES and traits.is_random:
        return "a random run changes by whole people, so it has no derivative"
    if ability is Ability.DERIVATIVES and spec.triggers:
        return "a small change can add or remove a trigger's switch, so the run has no gradient"
    if ability is Ability.RESUMING and not traits.is_random:
        return "the values decide the whole run, so there is no hidden state to filter"
    if ability is Ability.RESUMING and traits.sites:
        return "the future depends on where each case is, so the counts are no Markov state"
    return None


class Linearisation(NamedTuple):
    """Arrays are by run first."""

    # For each series: its curve by day and any cells, and its derivatives by key before those.
    curves: list[np.ndarray]
    slopes: list[np.ndarray]
    # Whether the values are possible, and their run ended well.
    ok: np.ndarray
    error_estimate: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulator:
    """`values` are by run and varied key of the problem. It gives the outputs of its request."""

    problem: Problem
    # The observed series that are expressions in the model's outputs.
    derived: Mapping[str, Expression]
    # The steps in a day that `linearise` takes.
    substeps: int = 1
    # By full key: the fixed numbers in which it differs from the other fits of its batch.
    own_numbers: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def engine(self) -> Engine:
        return engine_for(self.problem)

    @cached_property
    def forward_mode(self) -> ForwardMode:
        return build_forward_mode(self.problem, self.substeps)

    @cached_property
    def reverse_mode(self) -> ReverseMode:
        forward = self.forward_mode
        own_numbers = {key: np.float64(number) for key, number in self.own_numbers.items()}
        like = OneRun(np.zeros(len(self.problem.varied)), own_numbers, np.int32(forward.substeps))
        return build_reverse_mode(forward.solver, forward.shape, self.problem.fixed, like)

    def has(self, ability: Ability) -> bool:
        return why_it_lacks(ability, self.problem.spec) is None

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.problem.varied, values.T, strict=True))

    def is_possible(self, values: np.ndarray) -> np.ndarray:
        """By run. Bounds may take in impossible corners, such as more infected than people."""
        if not self.problem.varied:
            return np.full(len(values), True)
        return feasibility.allowed(self.problem, self.columns(values))

    def run(self, values: np.ndarray, runs: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Each result by run, as the engine of a sweep gives it. NaN where a run fails.

        `runs` are the numbers by which they draw their random numbers.
        """
        if runs is None:
            runs = np.arange(len(values))
        results, status = self.engine.compute(self.columns(values), runs)
        results.pop("snapshot", None)
        for result in results.values():
            result[status != Status.GOOD] = np.nan
        return results

    def linearise(self, values: np.ndarray, with_slopes: bool = True) -> Linearisation:
        """The series at `substeps` steps a day, and their derivatives by every key."""
        count, keys = values.shape
        lanes_each = keys if with_slopes else 1
        lanes = Lane(
            values=np.repeat(values, lanes_each, 0),
            direction=np.tile(np.arange(lanes_each, dtype=np.int32), count),
            own_numbers=self.own_columns(count * lanes_each),
        )
        result = self.forward_mode.kernel(self.forward_mode.shared, lanes, count * lanes_each)
        return Linearisation(
            curves=[curve[::lanes_each] for curve in result.curves],
            slopes=[slope.reshape(count, lanes_each, *slope.shape[1:]) for slope in result.slopes],
            ok=self.is_possible(values) & (result.status[::lanes_each] == Status.GOOD),
            error_estimate=result.error_estimate[::lanes_each],
        )

    def init(self, count: int) -> RunState:
        """The state from which so many runs can `advance` from day 0."""
        assert isinstance(self.engine, StochasticEngine)
        return self.engine.empty_state(count)

    def advance(
        self,
        columns: dict[str, np.ndarray],
        state: RunState,
        days: tuple[int, int],
        key: Key,
        runs: np.ndarray,
    ) -> Stretch:
        """Take runs from the first of `days` to the last. They draw by `key` and their numbers."""
        assert isinstance(self.engine, StochasticEngine)
        return self.engine.onward(columns, state, days, key, runs)

    def own_columns(self, count: int) -> dict[str, np.ndarray]:
        return {key: np.full(count, number, float) for key, number in self.own_numbers.items()}

    def backend_of_forward_mode(self, values: np.ndarray) -> str:
        lane = Lane(values[:1], np.zeros(1, np.int32), self.own_columns(1))
        return str(self.forward_mode.kernel.route(self.forward_mode.shared, lane))

    def substeps_for(self, error_estimate: float) -> int | None:
        """The steps in a day that should meet the tolerance. None if these do."""
        excess = error_estimate / allowed_error_estimate(self.problem)
        if not excess > 1:
            return None
        return int(finer(self.substeps, np.array([excess]))[0])

    def with_numbers(self, numbers: Mapping[str, float]) -> Self:
        """As one of a batch of fits that share their compiled code."""
        varied = self.problem.varied.values()
        own = {key: number for key, number in numbers.items() if key not in varied}
        return replace(self, problem=_with_fixed(self.problem, own), own_numbers=own)

    def with_outputs(self, names: Iterable[str]) -> Self:
        """The same runs with other outputs, which are summed as the data are."""
        problem = self.problem
        request = problem.request._replace(series=tuple(dict.fromkeys(names)))
        other = Problem(
            problem.scenario,
            problem.varied,
            request,
            self.derived,
            problem.inputs,
            problem.steering,
        )
        return replace(self, problem=_with_fixed(other, self.own_numbers))


def _with_fixed(problem: Problem, numbers: Mapping[str, float]) -> Problem:
    changed = copy.copy(problem)
    changed.fixed = problem.fixed | {key: np.float64(number) for key, number in numbers.items()}
    return changed

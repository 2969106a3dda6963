"""The resolutions at which each paired stepper is tried, and the error estimate that it may have.

A resolution is a stepper's `substeps`. Which ones a run meets depends on that run alone.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...kernels.compartmental.resolution import KINKED_ALLOWANCE, SMOOTH_ALLOWANCE
from ...kernels.compartmental.steppers import PairedRK4, PairedRosenbrock, PairedTsit5, Stepper
from ..problem.coarse_steps import fastest_flow
from ..problem.compartmental import Problem

MAX_SUBSTEPS = 128
# With shorter steps than this, slow flows would vanish in the rounding of a float32 coarse solve.
MAX_LIGHT_SUBSTEPS = 8
# A wider excess says that the steps were unstable, and nothing about the right length.
TELLING_EXCESS = 1e8


def allowed_error_estimate(problem: Problem) -> float:
    """The widest error estimate at which a run of fourth order still meets the tolerance.

    In the limit the estimate is 15 times the error. Long steps fall short of that limit, and a kink
    from min() or max() lowers the order of the method.
    """
    allowance = SMOOTH_ALLOWANCE if problem.dynamics.smooth else KINKED_ALLOWANCE
    return problem.spec.tolerance * allowance


def finer(substeps: int, excess: np.ndarray) -> np.ndarray:
    """The resolution to try next for runs whose estimate is `excess` times too wide."""
    doublings = np.ceil(np.log2(np.maximum(_told(excess), 2)) / 4)
    return substeps * 2 ** np.minimum(doublings, 3).astype(int)


def _told(excess: np.ndarray) -> np.ndarray:
    return np.where(excess < TELLING_EXCESS, excess, 256)


class Ladder(ABC):
    """Of one stepper for one problem."""

    finest = MAX_SUBSTEPS
    allowed_error: float

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @abstractmethod
    def first(self, varied: dict[str, np.ndarray]) -> np.ndarray:
        """By run, or one for all."""

    @abstractmethod
    def stepper(self, substeps: int) -> Stepper: ...

    def after(self, substeps: int, excess: np.ndarray) -> np.ndarray:
        return finer(substeps, excess)

    def _is_light(self, steps_a_day: float) -> bool:
        return self._problem.spec.tolerance >= 1e-4 and steps_a_day <= MAX_LIGHT_SUBSTEPS


class RK4Ladder(Ladder):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.allowed_error = allowed_error_estimate(problem)

    def first(self, varied: dict[str, np.ndarray]) -> np.ndarray:
        # Triggers look at their outputs once a step, and a daily table allows no longer stride.
        is_daily = self._problem.spec.triggers or self._problem.dynamics.timeline.period == 1
        return np.array([2 if is_daily else 1])

    def stepper(self, substeps: int) -> Stepper:
        return PairedRK4(light=self._is_light(substeps))


class RosenbrockLadder(Ladder):
    """Stiffness can lower the order, and a fast start must be seen on every day."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.allowed_error = allowed_error_estimate(problem) / 4

    def first(self, varied: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([2])

    def stepper(self, substeps: int) -> Stepper:
        return PairedRosenbrock(timed=self._problem.dynamics.mentions_time)


class Tsit5Ladder(Ladder):
    # Strides of 12, 10, 8, 6, 4, 3 and 2 days, and then of a day and its halves.
    RUNGS = np.array([10, 12, 15, 20, 30, 40, 60, *(PairedTsit5.CYCLE << np.arange(5))])
    finest = int(RUNGS[-1])
    # A stride times the fastest rate that usually meets a tolerance of 1e-4.
    REACH = 2.7
    # A change sets off a quick transient, which strides of over 8 days seldom follow.
    FEWEST_WITH_CHANGES = 15
    # With changes closer together than so many days, RK4 takes fewer slopes.
    LEAST_PIECE = 4

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # At fifth order, the estimate is 31 times the error in the limit.
        self.allowed_error = 2 * allowed_error_estimate(problem)

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        dynamics = problem.dynamics
        cells = problem.fixed.cells
        changes = dynamics.timeline.change_count
        if not (cells and cells.mix) or changes * cls.LEAST_PIECE > problem.request.days:
            return False
        needs_short_steps = dynamics.courses or dynamics.timeline.tables or problem.spec.triggers
        return dynamics.smooth and not (needs_short_steps or dynamics.timeline.jumps)

    def first(self, varied: dict[str, np.ndarray]) -> np.ndarray:
        """A guess. It decides how soon a run is settled, and the error estimate whether it is."""
        reach = self.REACH * (self._problem.spec.tolerance / 1e-4) ** (1 / 5)
        wanted = PairedTsit5.CYCLE * fastest_flow(self._problem, varied) / reach
        if self._problem.dynamics.timeline.change_count:
            wanted = np.maximum(wanted, self.FEWEST_WITH_CHANGES)
        # A fast flow of few people often needs no short steps, so a day is tried in any case.
        return self._rung_from(np.minimum(wanted, PairedTsit5.CYCLE))

    def stepper(self, substeps: int) -> Stepper:
        return PairedTsit5(light=self._is_light(8 * substeps / PairedTsit5.CYCLE))

    def after(self, substeps: int, excess: np.ndarray) -> np.ndarray:
        factor = np.clip(1.1 * _told(excess) ** (1 / 5), 1.1, 8)
        return self._rung_from(substeps * factor)

    def _rung_from(self, wanted: np.ndarray) -> np.ndarray:
        """Beyond the last rung, twice that one."""
        return np.r_[self.RUNGS, 2 * self.finest][np.searchsorted(self.RUNGS, wanted)]

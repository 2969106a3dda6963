"""The discrete engine: one forward step a day, then migration."""

import numpy as np

from ...kernels.compartmental.steppers import Daily
from ..compiling.batching import integration
from ..compiling.layout import layout_for
from ..problem import coarse_steps
from ..problem.compartmental import Problem
from .base import Engine, Results


class DiscreteEngine(Engine):
    method = "one step a day"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.layout = problem, layout_for(problem)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        return Results.of(integration(self.problem, Daily(), self.layout, varied)(len(runs)))

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return integration(self.problem, Daily(), self.layout, varied).backend

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        return coarse_steps.missed_changes(self.problem, varied, 1, "Use the ode engine.")

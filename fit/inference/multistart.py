"""Finding the best fit: screen candidates, descend from the best, and verify the accuracy."""

from collections.abc import Callable

import numpy as np

from ...engine.common import hardware
from ...engine.common.formatting import counted
from ...engine.simulators.ode import allowed_gap, finer
from ..likelihood.by_series import loss_of
from ..likelihood.objective import Objective
from ..likelihood.observations import Points
from ..likelihood.predictor import Predictor
from ..likelihood.problem import FitSetup
from .descent import Optima, minimise

# Far from the optimum, a curve needs only be roughly right.
ROUGH_GAP = 0.1
SCREENED_AT_ONCE = 256

# Hears the name of each stage as it begins.
Progress = Callable[[str], object]


class Searcher:
    """Making one screens the candidates, and so picks the `starts` and a resolution."""

    def __init__(self, setup: FitSetup, report: Progress, points: Points | None = None) -> None:
        self.setup, self.report = setup, report
        loss = loss_of(setup.fit, points or setup.data.points, setup.noises)
        self.objective = Objective(self._predictor(1), setup.unknowns, loss)
        report("screening starting points")
        candidates = setup.candidates
        parts = np.array_split(candidates, -(-len(candidates) // SCREENED_AT_ONCE))
        while True:
            losses, gaps = np.hstack(hardware.in_threads(self._screen, parts))
            predictor = self.objective.predictor
            # Bounds that are far too wide make most candidates stiff, and hopeless too.
            enough = len(gaps) / 2 if predictor.substeps < 16 else 2 * setup.fit.starts
            if not predictor.stepper.paired or np.sum(gaps < ROUGH_GAP) > enough:
                break
            self._refine(4 * predictor.substeps)
        self.starts = candidates[np.argsort(losses)[: setup.fit.starts]]
        # The good candidates are often far tamer than the rest.
        for substeps in (4**power for power in range(predictor.substeps.bit_length() // 2)):
            self._refine(substeps)
            if (self._screen(self.starts)[1] < ROUGH_GAP).all():
                break
            self._refine(predictor.substeps)

    def descend(self, starts: np.ndarray, verb: str = "descending from") -> Optima:
        """The optima, best first."""
        self.report(f"{verb} {counted(len(starts), 'start')}")
        found = minimise(self.objective, starts, optimiser=self.setup.optimiser)
        return found.take(np.argsort(found.objective))

    def best(self, starts: np.ndarray) -> Optima:
        """Descend, with shorter steps until the best curve meets the tolerance."""
        optima = self.descend(starts)
        while True:
            if not np.isfinite(optima.objective[0]):
                raise ArithmeticError(
                    f"all {len(starts)} starts failed: the model overflows or turns negative. "
                    "Check it with `epibatch run`, or narrow the bounds."
                )
            if (excess := optima.gap[:1] / allowed_gap(self.setup.problem))[0] <= 1:
                return optima
            self._refine(int(finer(self.objective.predictor.substeps, excess)[0]))
            optima = self.descend(optima.values, "refining")

    def _refine(self, substeps: int) -> None:
        self.objective = self.objective._replace(predictor=self._predictor(substeps))

    def _predictor(self, substeps: int) -> Predictor:
        setup = self.setup
        return Predictor(setup.problem, substeps, len(setup.data.points.day), setup.reporting)

    def _screen(self, values: np.ndarray) -> np.ndarray:
        objective = self.objective
        targets = objective.own_targets(len(values))
        fitted, _, gap = objective.predictor(values, objective.loss.points, slopes=False)
        with np.errstate(all="ignore"):
            noise = objective.loss.first_noise(targets.observed, fitted)
            return np.stack([objective.posterior.value(values, fitted, noise, targets)[1], gap])

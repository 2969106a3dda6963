"""Finding the best fit: screen candidates, descend from the best, and verify the accuracy."""

from collections.abc import Callable, Sequence

import numpy as np

from ...engine.common import hardware
from ...engine.common.formatting import counted
from ...engine.simulators.ode import allowed_gap, finer
from ..likelihood.objective import Objective
from ..likelihood.predictor import Predictor
from ..likelihood.problem import FitSetup
from . import evidence
from .descent import Optima, minimise_each

# Far from the optimum, a curve needs only be roughly right.
ROUGH_GAP = 0.1
SCREENED_AT_ONCE = 256

# Hears the name of each stage as it begins.
Progress = Callable[[str], object]


class Searcher:
    """Making one screens the candidates, and so picks the `starts` and a resolution."""

    def __init__(self, setup: FitSetup, report: Progress) -> None:
        self.setup, self.report = setup, report
        loss = evidence.with_first_dispersions(setup.loss, setup.fit)
        self.objective = Objective(self._predictor(1), setup.unknowns, loss)
        report("screening starting points")
        candidates = setup.candidates
        parts = np.array_split(candidates, -(-len(candidates) // SCREENED_AT_ONCE))
        while True:
            spread = hardware.in_threads if len(parts) > 1 else map
            losses, gaps = np.hstack([*spread(self._screen, parts)])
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

    def descend(self, starts: np.ndarray) -> Optima:
        """The optima, best first."""
        return _descend_each([self], [starts], self.report, "descending from")[0]

    def best(self, starts: np.ndarray) -> Optima:
        """Descend, with shorter steps until the best curve meets the tolerance."""
        return succeeded(best_of_each([self], [starts], self.report)[0])

    def _refine(self, substeps: int) -> None:
        self.objective = self.objective._replace(predictor=self._predictor(substeps))

    def _predictor(self, substeps: int) -> Predictor:
        setup = self.setup
        return Predictor(setup.problem, substeps, setup.most_points, setup.reporting, setup.own)

    def _screen(self, values: np.ndarray) -> np.ndarray:
        objective = self.objective
        targets = objective.own_targets(len(values))
        fitted, _, gap = objective.predictor(values, objective.loss.points, slopes=False)
        with np.errstate(all="ignore"):
            noise = objective.loss.first_noise(targets.observed, fitted)
            return np.stack([objective.posterior.value(values, fitted, noise, targets)[1], gap])


def succeeded(optima: Optima) -> Optima:
    if not np.isfinite(optima.objective[0]):
        raise ArithmeticError(
            f"all {len(optima.objective)} starts failed: the model overflows or turns negative. "
            "Check it with `epibatch run`, or narrow the bounds."
        )
    return optima


def best_of_each(
    searchers: Sequence[Searcher], starts: Sequence[np.ndarray], report: Progress
) -> list[Optima]:
    """Each fit's optima, best first. Each gets the shorter steps that it alone needs."""
    found = _descend_each(searchers, starts, report, "descending from")
    while True:
        rough = []
        for number, (searcher, optima) in enumerate(zip(searchers, found, strict=True)):
            if (excess := optima.gap[:1] / allowed_gap(searcher.setup.problem))[0] > 1:
                searcher._refine(int(finer(searcher.objective.predictor.substeps, excess)[0]))
                rough.append(number)
        if not rough:
            return found
        again = [searchers[n] for n in rough], [found[n].values for n in rough]
        for number, optima in zip(rough, _descend_each(*again, report, "refining"), strict=True):
            found[number] = optima


def best_of_groups(
    groups: Sequence[Sequence[Searcher]], starts: Sequence[np.ndarray], report: Progress
) -> list[tuple[Optima, evidence.Beliefs | None]]:
    """`best_of_each` for the fits of all the groups in turn, with what the evidence says of each.

    The fits of a group learn the law of their knots together.
    """
    searchers = [one for group in groups for one in group]
    found = best_of_each(searchers, starts, report)
    if not searchers or searchers[0].setup.fit.intervals != "evidence":
        return [(optima, None) for optima in found]

    def weighed() -> list[evidence.Beliefs | None]:
        report("weighing the evidence")
        best = iter(found)
        fits = [[(one.objective, next(best)) for one in group] for group in groups]
        return [one for group in hardware.in_threads(evidence.weighed, fits) for one in group]

    for searcher, beliefs in zip(searchers, weighed(), strict=True):
        searcher.objective = beliefs.held(searcher.objective) if beliefs else searcher.objective
    found = best_of_each(searchers, [optima.values for optima in found], report)
    return list(zip(found, weighed(), strict=True))


def _descend_each(
    searchers: Sequence[Searcher], starts: Sequence[np.ndarray], report: Progress, verb: str
) -> list[Optima]:
    if not searchers:
        return []
    among = f" of {len(searchers):,} fits" * (len(searchers) > 1)
    report(f"{verb} {counted(sum(map(len, starts)), 'start')}{among}")
    found = minimise_each([x.objective for x in searchers], starts, searchers[0].setup.optimiser)
    return [optima.take(np.argsort(optima.objective)) for optima in found]

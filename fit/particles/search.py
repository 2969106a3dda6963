"""A stochastic model's fit from end to end: screen, climb, choose, sample, and draw its paths."""

import numpy as np
import xarray as xr

from ...engine.common.formatting import counted
from ...engine.problem.compartmental import Problem
from ...engine.schema.fit import COUNTING
from ...engine.simulators.stochastic import StochasticEngine
from ...kernels.compartmental.system import Request
from ..inference.descent import Optima
from ..inference.multistart import Progress
from ..inference.space import Space
from ..inference.uncertainty import from_chains
from ..likelihood.by_series import BySeries
from ..likelihood.problem import FitSetup
from ..likelihood.trajectories import shown
from ..results import Runs, as_dataset
from . import iterated, pmcmc
from .filter import PARTICLES, REPEATS, ParticleFilter, averaged, collapse_warning

SCREENING_PARTICLES = 100
# Ends within this much log-likelihood of the best one are as good, as far as data can tell.
AGREEMENT = 2
PATHS = 200
LARGE_ERROR = 1


class ParticleSearcher:
    """A start is the keys' values, and then the logarithm of each noise that is fitted."""

    def __init__(self, setup: FitSetup, report: Progress) -> None:
        self.setup, self.report, self._particles = setup, report, setup.fit.particles or PARTICLES
        self._loss = BySeries.of(setup.fit, setup.data.points, setup.noises)
        self._space = Space.of(setup.unknowns, self._loss)
        self._filter = ParticleFilter(setup.problem, self._loss, list(setup.fit.series))
        self._rng = np.random.default_rng(setup.scenario.spec.seed)
        report("screening starting points")
        values, loss = setup.candidates, self._loss
        # Noise as wide as the data's own spread lets a poor start be told from a worse one.
        mean = np.bincount(loss.level, loss.points.observed) / np.bincount(loss.level)
        wide = loss.first_noise(loss.points.observed, mean[loss.level])
        wide = np.tile(np.where(np.isin(loss.level_kinds, COUNTING), 2, wide), (len(values), 1))
        position = self._space.position(values, wide)
        scores = self._scores(position, SCREENING_PARTICLES, 1)[:, 0]
        self.starts = position[np.argsort(-scores)[: setup.fit.starts]]

    def ends_of(self, starts: np.ndarray) -> np.ndarray:
        stage = f"iterated filtering from {counted(len(starts), 'start')}"
        given = self._filter, self._space, starts, self._particles, self._rng
        return iterated.climbed(*given, lambda finished: self.report(stage))

    def as_part(self, starts: np.ndarray) -> np.ndarray:
        return self.ends_of(starts) if len(starts) else starts

    def concluded(self, parts: np.ndarray | None = None) -> xr.Dataset:
        setup, space, loss, rng = self.setup, self._space, self._loss, self._rng
        ends = self.ends_of(self.starts) if parts is None else parts
        self.report("choosing among the ends")
        scores = averaged(self._scores(ends, self._particles, REPEATS // 2))[0]
        ends, scores = ends[np.argsort(-scores)], -np.sort(-scores)
        if not np.isfinite(scores[0]):
            raise ArithmeticError(
                f"all {len(ends)} starts failed: no particle can give the reports. "
                "Check the model with `epibatch run`, or widen the bounds."
            )
        values = space.values(ends)
        noise, agrees = space.noise(ends, values, loss), scores > scores[0] - AGREEMENT
        # Afresh, since the winner's own score is too high by its luck.
        best = self._filter.at(values[[0] * REPEATS], noise[[0] * REPEATS], self._particles, rng)
        likelihood, error = map(float, averaged(best.log_likelihood))
        few = pmcmc.particles_needed(self._particles, error * np.sqrt(REPEATS))
        count = setup.fit.chain_count(of_particles=True)
        first = ends[np.arange(count) % agrees.sum()]
        draws = setup.fit.draws // count
        chains = pmcmc.sample(self._filter, space, first, draws, few, rng, self.report)

        self.report("drawing paths that follow the reports")
        runs = self._paths(values[:1], noise[:1], chains.flat(), few)
        points = loss.points
        fitted = points.read_off([runs.curves[x][:1] for x in setup.fit.series]) + points.offset
        fitted, good = np.repeat(fitted, len(ends), 0), np.isfinite(scores)
        optima = Optima(values, -scores, fitted, noise, np.zeros(len(ends)), good)
        found = from_chains(loss, optima, chains, setup.fit, setup.unknowns.keys, "pmcmc")
        notes = found.warnings + collapse_warning(best, self._particles, setup.data.day_zero)
        notes += StochasticEngine(setup.problem).cautions(setup.unknowns.columns(values[:1]))
        if not error < LARGE_ERROR:
            notes.append(f"The log-likelihood is unsure by {error:.2g}. Raise fit.particles.")
        if agrees.sum() == 1 < len(ends):
            notes.append(
                "Only one start came this high, so a better fit may exist. Raise fit.starts."
            )
        result = as_dataset(
            setup, loss, optima, found._replace(warnings=notes, agrees=agrees), runs
        )
        about = {"particles": self._particles, "fewest_effective": float(np.median(best.fewest))}
        return result.assign(log_likelihood=((), likelihood, about), log_likelihood_error=error)

    @property
    def backend(self) -> str:
        varied = self.setup.unknowns.columns(self.setup.candidates[:1])
        return StochasticEngine(self.setup.problem).backend(varied)

    def _scores(self, position: np.ndarray, particles: int, repeats: int) -> np.ndarray:
        """By row and repeat: the log-likelihood, less the priors' penalty."""
        position = np.repeat(position, repeats, 0)
        values = self._space.values(position)
        noise = self._space.noise(position, values, self._loss)
        found = self._filter.at(values, noise, particles, self._rng).log_likelihood
        return (found + self._space.log_prior_of_values(values)).reshape(-1, repeats)

    def _paths(self, values: np.ndarray, noise: np.ndarray, draws: tuple, particles: int) -> Runs:
        """A free run may die out or come late. These are drawn given the reports."""
        setup, rows = self.setup, Runs.chosen(len(draws[0]), PATHS)
        request = Request(setup.data.span, tuple(shown(setup)))
        fitted = setup.problem
        problem = Problem(fitted.scenario, fitted.varied, request, setup.derived, setup.inputs)
        filter_ = ParticleFilter(problem, self._loss, list(setup.fit.series))
        paths = filter_.at(draws[0][rows], draws[1][rows], particles, self._rng, True).paths
        curves = {name: np.concatenate([x.mean(0, keepdims=True), x]) for name, x in paths.items()}
        return Runs(curves, np.vstack([values, draws[0][rows]]), np.vstack([noise, draws[1][rows]]))

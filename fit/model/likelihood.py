"""The likelihood: an observation model, laid out over the observations of one table.

`observed` and `expected` are by any leading axes and observation, and `scales` by the same axes and
*scale*. A series has one scale, or if that is stated, one for each length of a report. Arrays are
NumPy's on the host, or JAX's inside compiled code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ...engine.common.errors import InputError
from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.noise import Noise
from ...engine.schema.fit import Fit
from ..data.case_data import CaseData
from ..data.lateness import Lateness
from ..data.observations import Observations
from .delays import share_reported
from .observation import ObservationModel

# Newton's method for a scale probes this far to each side, and steps at most so far, in its log.
PROBE, LONGEST_STEP = 0.1, 2
# So many of those steps reach the likeliest scale from any guess.
SCALE_STEPS = 40
# Keeps a variance above 0 where the model meets the data exactly.
LEAST_SCATTER = 1e-24


class ScaleTerms(NamedTuple):
    """Fisher scoring for scales that depend on free keys, as further residuals of least squares."""

    # By scale.
    residuals: Any
    # By key and scale.
    jacobian: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """A tree of arrays to JAX, so that other data of the same size need no new compilation."""

    model: ObservationModel = field(metadata={"static": True})
    # By scale: the number of its series.
    series_of: tuple[int, ...] = field(metadata={"static": True})
    observations: Observations
    # By observation: 1, or 0 for padding; the place of its scale; and a factor on that scale.
    is_real: Any
    scale_index: Any
    scale_factor: Any
    # By scale: the days that its reports cover; and a value at which it is held, or NaN.
    interval: Any
    held: Any
    # If any series has a truncation.
    lateness: Lateness | None

    @property
    def noises(self) -> list[Noise]:
        """By scale."""
        return [self.model.series[series].noise for series in self.series_of]

    @property
    def is_stated(self) -> np.ndarray:
        return np.array([bool(self.model.series[x].stated_scale) for x in self.series_of])

    @property
    def is_fitted(self) -> np.ndarray:
        """By scale: whether the scenario leaves it open."""
        return self._has_scale & ~self.is_stated

    @property
    def has_closed_form(self) -> np.ndarray:
        return np.array([noise.has_closed_form_scale for noise in self.noises])

    @property
    def is_dispersion(self) -> np.ndarray:
        return np.array([noise.scale_key == "dispersion" for noise in self.noises])

    @property
    def estimates_scales(self) -> bool:
        """Whether any scale is learnt from the data, which costs degrees of freedom."""
        return bool(self.is_fitted.any() or self._keys_of_scales)

    def where_noise(self, has_it: Callable[[Noise], bool]) -> np.ndarray:
        """By observation: whether its noise has some property."""
        by_series = np.array([has_it(series.noise) for series in self.model.series])
        return by_series[self.observations.series]

    def padded(self, by_observation: np.ndarray, size: int) -> np.ndarray:
        """With the last entry repeated up to `size`."""
        return by_observation[..., np.minimum(np.arange(size), len(self.is_real) - 1)]

    def of_size(self, size: int) -> Self:
        """The same over `size` observations, so that a backtest's origins share one shape."""
        return replace(
            self,
            observations=Observations._make(self.padded(x, size) for x in self.observations),
            is_real=np.pad(self.is_real, (0, size - len(self.is_real))),
            scale_index=self.padded(self.scale_index, size),
            scale_factor=self.padded(self.scale_factor, size),
            lateness=jax.tree.map(lambda x: self.padded(x, size), self.lateness),
        )

    def expected_from(self, curves: Sequence[Any], values: Any) -> Any:
        """What the reported `curves` expect under these `values`, by run and observation."""
        changes = self.observations.changes_in(curves)
        if self.lateness is not None:
            changes = changes * self.completeness(values)
        return changes + self.observations.offset

    def truncated_slopes(self, slopes: Any, expected: Any, values: Any) -> Any:
        """From the derivatives of the curves' changes, by any runs, key and observation, to those
        of what is `expected`. That of the completeness is a difference, as NumPy must serve too."""
        if self.lateness is None:
            return slopes
        xp = array_namespace(values)
        slopes = slopes * self.completeness(values)[..., None, :]
        truncations = [series.truncation for series in self.model.series if series.truncation]
        reads = {
            x for own in truncations for formula in own.formulas.values() for x in formula.reads
        }
        for place in sorted(reads):
            direction = np.eye(values.shape[-1])[place]
            step = (1e-6 * xp.abs(values[..., place]) + 1e-12)[..., None]
            above, below = (self.completeness(values + x * direction) for x in (step, -step))
            slope = (expected - self.observations.offset) * xp.log(above / below) / (2 * step)
            slopes = slopes + direction[:, None] * slope[..., None, :]
        return slopes

    def completeness(self, values: Any, rows: Any = slice(None)) -> Any:
        """By any leading axes of `values`, and observation: the share that is reported so far."""
        xp = array_namespace(values)
        numbers = self.observations.series[rows]
        completeness = xp.ones((*values.shape[:-1], len(numbers)))
        for number, series in enumerate(self.model.series):
            if series.truncation and self.lateness is not None:
                weight, *fields = (array[:, rows] for array in self.lateness)
                by_row = share_reported(series.truncation, values[..., None, None, :], *fields)
                pooled = 1 / (weight / by_row).sum(-2)
                completeness = xp.where(numbers == number, pooled, completeness)
        return completeness

    def at_observations(self, scales: Any) -> Any:
        """Each observation's own scale."""
        return scales[..., self.scale_index] * self.scale_factor

    def log_prob(self, observed: Any, expected: Any, scales: Any) -> Any:
        """The log-likelihood, with all its constants."""
        return self._log_prob_by_scale(observed, expected, scales).sum(-1)

    def log_probs(self, expected: Any, scales: Any) -> Any:
        """The same by observation, of the real data."""
        observed = self.observations.observed
        return self._by_noise(_log_prob, observed, expected, self.at_observations(scales))

    def log_prob_of(
        self, rows: np.ndarray, changes: np.ndarray, values: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """The same for these `rows` of one series alone, from their `changes` in its output."""
        observations = self.observations.take(rows)
        noise = self.model.series[observations.series[0]].noise.given(observations.measurements)
        own_scales = scales[..., self.scale_index[rows]] * self.scale_factor[rows]
        reports = observations.observed - observations.offset
        if self.lateness is not None:
            changes = changes * self.completeness(values, rows)
        return noise.log_prob(reports, noise.mean(changes), own_scales).sum(-1)

    def with_stated(self, values: Any, scales: Any) -> Any:
        """`scales`, with those put in that the scenario states for these `values` of the keys."""
        xp = array_namespace(values)
        for number, series in enumerate(self.model.series):
            if series.stated_scale:
                stated = series.stated_scale(values[..., None, :], self.interval)
                is_own = np.equal(self.series_of, number)
                scales = xp.where(is_own, series.noise.scale_from_stated(stated), scales)
        if self._has_scale.all():
            return scales
        return xp.where(self._has_scale, scales, np.inf)

    def guess_scales(self, observed: Any, expected: Any) -> Any:
        """From the scatter of the residuals. For a variance that is the likeliest value."""
        xp = array_namespace(expected)

        def scatter(noise: Noise, report: Any, mean: Any, _: Any) -> Any:
            return noise.scatter(report, mean)

        scatters = self._by_noise(scatter, observed, expected, 1.0) / self.scale_factor
        mean_scatter = scatters @ self._members / (self._members.sum(0) + 1e-300) + LEAST_SCATTER
        scales = xp.full_like(mean_scatter, np.inf)
        for noise in dict.fromkeys(self.noises):
            if noise.scale_key:
                is_own = np.array([other == noise for other in self.noises])
                scales = xp.where(is_own, noise.scale_from_scatter(mean_scatter), scales)
        return scales

    def improve_scales(self, observed: Any, expected: Any, scales: Any) -> tuple[Any, Any]:
        """Each fitted scale at its likeliest, or a step nearer; and the log-likelihood then."""
        xp = array_namespace(expected)
        is_solved = self.is_fitted & self.has_closed_form
        is_stepped = self.is_fitted & ~self.has_closed_form
        if is_solved.any():
            scales = xp.where(is_solved, self.guess_scales(observed, expected), scales)
        is_held = ~xp.isnan(self.held)
        scales = xp.where(is_held, self.held, scales)
        if not is_stepped.any():
            return scales, self.log_prob(observed, expected, scales)
        scales, log_probs = self._newton_step(observed, expected, scales, is_stepped & ~is_held)
        return scales, log_probs.sum(-1)

    def weights(self, expected: Any, scales: Any) -> Any:
        """By observation: the Fisher information on what is expected of it."""
        return self.is_real / self.variances(expected, self.at_observations(scales))

    def variances(self, expected: Any, own_scales: Any) -> Any:
        """`own_scales` are by observation."""

        def variance(noise: Noise, _: Any, mean: Any, scale: Any) -> Any:
            return noise.variance(mean, scale)

        return self._by_noise(variance, expected, expected, own_scales)

    def residuals(self, observed: Any, expected: Any, scales: Any) -> Any:
        """By observation. Times `weights` they are the slopes of −log_prob by `expected`."""

        def residual(noise: Noise, report: Any, mean: Any, scale: Any) -> Any:
            return noise.residual(report, mean, scale)

        return self._by_noise(residual, observed, expected, self.at_observations(scales))

    def stabilised(self, expected: np.ndarray, near: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """`expected`, transformed so that each observation has a standard deviation of 1."""

        def stabilised(noise: Noise, near: np.ndarray, mean: np.ndarray, scale: Any) -> np.ndarray:
            return noise.stabilised(mean, noise.mean(near), scale)

        return self._by_noise(stabilised, near, expected, self.at_observations(scales))

    def widened(self, expected: np.ndarray, own_scales: np.ndarray, factor: Any) -> np.ndarray:
        """The scales, by observation, at which each variance is `factor` times as large."""

        def widened(noise: Noise, _: Any, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return noise.widened(mean, scale, factor)

        return self._by_noise(widened, expected, expected, own_scales)

    def sample(
        self, expected: np.ndarray, own_scales: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Data as they would arise around `expected`. `own_scales` are by observation."""
        offset = self.observations.offset
        reports = np.empty(expected.shape)
        for noise in dict.fromkeys(series.noise for series in self.model.series):
            is_own = self.where_noise(lambda other, noise=noise: other == noise)
            mean = noise.mean((expected - offset)[..., is_own])
            own = noise.given(self.observations.take(is_own).measurements)
            reports[..., is_own] = own.sample(rng, mean, own_scales[..., is_own])
        return reports + offset

    def misweighting(self, observed: np.ndarray, expected: np.ndarray, scales: Any) -> np.ndarray:
        """By observation: its variance as the residuals show it, over the one that is assumed.

        That is 1, unless series share a variance: their weights are then a choice and no estimate.
        """
        if not self.model.shares_variance:
            return np.ones(expected.shape)
        group = self.observations.group
        members = np.eye(group.max() + 1)[group]
        mean_squares = (observed - expected) ** 2 @ members / members.sum(0)
        return mean_squares[..., group] / self.at_observations(scales) + 1e-200

    def reported_loss(self, expected: np.ndarray, objective: np.ndarray) -> np.ndarray:
        """What a fit stores as a start's loss: the `objective`, or the weighted mean 1 − R²."""
        if not self.model.shares_variance:
            return objective
        return (self.observations.observed - expected) ** 2 @ (self.is_real / self.scale_factor)

    def scale_terms(
        self, values: Any, observed: Any, expected: Any, scales: Any
    ) -> ScaleTerms | None:
        """In the logarithm of each scale, which is orthogonal to the means. None if no scale
        depends on a key. The derivatives are differences, since NumPy's arrays must serve too."""
        if not self._keys_of_scales:
            return None
        xp = array_namespace(expected)
        root_information = self._root_information(expected, scales)
        step = 1e-4
        probes = xp.stack([scales * np.exp(-step), scales * np.exp(step)])
        below, above = self._log_prob_by_scale(observed, expected, probes)
        residuals = xp.where(self.is_stated, (below - above) / (2 * step) / root_information, 0)

        directions = np.eye(values.shape[-1])[self._keys_of_scales]
        steps = 1e-7 * xp.abs(values @ directions.T)[..., None] + 1e-10
        here = self._log_stated(values[..., None, :])
        moved = self._log_stated(values[..., None, :] + steps * directions)
        slopes = directions.T @ ((moved - here) / steps)
        return ScaleTerms(residuals, slopes * root_information[..., None, :])

    def stabilised_scales(self, values: np.ndarray, near: np.ndarray, scales: np.ndarray) -> Any:
        """The scales that `values` state, in the units of `scale_terms` at an optimum."""
        if not self._keys_of_scales:
            return values[..., :0]
        return self._log_stated(values) * self._root_information(near, scales)

    def _log_prob_by_scale(self, observed: Any, expected: Any, scales: Any) -> Any:
        log_probs = self._by_noise(_log_prob, observed, expected, self.at_observations(scales))
        return log_probs @ self._members

    def _newton_step(
        self, observed: Any, expected: Any, scales: Any, moves: Any
    ) -> tuple[Any, Any]:
        """In the logarithm of each scale that `moves`. Gives the best of all the values that were
        tried, and their log-likelihoods by scale."""
        xp = array_namespace(expected)
        probes = xp.stack([scales * xp.exp(step * moves) for step in (-PROBE, 0, PROBE)])
        at_probes = self._log_prob_by_scale(observed, expected, probes)
        below, here, above = at_probes
        slope = (above - below) / (2 * PROBE)
        curvature = xp.maximum(2 * here - below - above, 1e-12) / PROBE**2
        step = xp.clip(slope / curvature, -LONGEST_STEP, LONGEST_STEP)
        aim = (scales * xp.exp(xp.where(moves, step, 0)))[None]

        tried = xp.concatenate([probes, aim])
        log_probs = xp.concatenate([at_probes, self._log_prob_by_scale(observed, expected, aim)])
        lowest, highest = np.array([noise.scale_range for noise in self.noises]).T
        is_in_range = ~moves | ((tried >= lowest) & (tried <= highest))
        log_probs = xp.where(is_in_range & ~xp.isnan(log_probs), log_probs, -np.inf)
        best = log_probs.argmax(0)[None]
        return xp.take_along_axis(tried, best, 0)[0], log_probs.max(0)

    def _log_stated(self, values: Any) -> Any:
        """By scale. 0 for those that are not stated."""
        xp = array_namespace(values)
        scales = self.with_stated(values, xp.ones(len(self.series_of)))
        return xp.log(xp.where(self.is_stated, scales, 1))

    def _root_information(self, expected: Any, scales: Any) -> Any:
        def information(noise: Noise, _: Any, mean: Any, scale: Any) -> Any:
            return noise.scale_information(mean, scale)

        each = self._by_noise(information, expected, expected, self.at_observations(scales))
        return array_namespace(expected).sqrt(each @ self._members + 1e-100)

    @property
    def _has_scale(self) -> np.ndarray:
        return np.array([noise.scale_key is not None for noise in self.noises])

    @property
    def _keys_of_scales(self) -> list[int]:
        formulas = [series.stated_scale for series in self.model.series if series.stated_scale]
        return sorted({place for formula in formulas for place in formula.reads})

    @property
    def _members(self) -> Any:
        """By observation and scale: 1 where it is real and has that scale."""
        has_scale = self.scale_index[:, None] == np.arange(len(self.series_of))
        return has_scale * self.is_real[:, None]

    def _by_noise(
        self, function: Callable[..., Any], observed: Any, expected: Any, own_scales: Any
    ) -> Any:
        """`function(noise, report, mean, scale)` by observation, each with its own noise."""
        xp = array_namespace(expected)
        reports = observed - self.observations.offset
        changes = expected - self.observations.offset
        by_series = [series.noise for series in self.model.series]
        measurements = self.observations.measurements
        if len(set(by_series)) == 1:
            noise = by_series[0].given(measurements)
            return function(noise, reports, noise.mean(changes), own_scales)
        result = 0
        for noise in dict.fromkeys(by_series):
            is_own = xp.asarray([other == noise for other in by_series])[self.observations.series]
            # At the others' observations each noise sees 1, or the nearest mean that it allows.
            report, change, scale = (xp.where(is_own, x, 1) for x in (reports, changes, own_scales))
            own = function(noise.given(measurements), report, noise.mean(change), scale)
            result = xp.where(is_own, own, result)
        return result


def _log_prob(noise: Noise, report: Any, mean: Any, scale: Any) -> Any:
    return noise.log_prob(report, mean, scale)


def build_likelihood(
    model: ObservationModel, fit: Fit, data: CaseData, among: Observations | None = None
) -> Likelihood:
    """It has a scale for each that the observations `among` need, so that their fits look alike."""
    observations = data.observations
    lateness = None
    if any(series.truncation for series in model.series):
        lateness = Lateness.of(observations, data.unpooled, fit.pool or 1)
    weights = np.array([series.weight for series in fit.series.values()])
    squares = _sums_of_squares(observations)
    if model.shares_variance:
        series_and_interval = np.array([[0, 1]])
        scale_index = np.zeros(observations.size, int)
        scale_factor = squares * (observations.group.max() + 1) / weights[observations.series]
    elif np.any(weights != 1):
        raise InputError(
            "here each series counts by its own noise, so none takes a `weight`. "
            "To make one count less, give it a larger `sd`."
        )
    else:
        every = Observations.joined([observations, among or observations])
        is_stated = np.array([bool(series.stated_scale) for series in model.series])[every.series]
        pairs = np.column_stack([every.series, np.where(is_stated, every.interval, 1)])
        series_and_interval, scale_index = np.unique(pairs, axis=0, return_inverse=True)
        scale_index = scale_index.ravel()[: observations.size]
        scale_factor = _zone_factors(model, observations, squares, scale_index)
        scale_factor = scale_factor * observations.spread**2
    return Likelihood(
        model=model,
        series_of=tuple(series_and_interval[:, 0].tolist()),
        observations=observations,
        is_real=np.ones(observations.size),
        scale_index=scale_index,
        scale_factor=scale_factor,
        interval=series_and_interval[:, 1].astype(float),
        held=np.full(len(series_and_interval), np.nan),
        lateness=lateness,
    )


def _zone_factors(
    model: ObservationModel, observations: Observations, squares: np.ndarray, scale_index: Any
) -> np.ndarray:
    """A fitted variance of additive noise is scaled, in each zone, by how much its data vary."""
    variances = squares / np.bincount(observations.group)[observations.group]
    counts = np.bincount(scale_index)[scale_index]
    factors = variances / (np.bincount(scale_index, variances)[scale_index] / counts)
    applies = [not (series.noise.is_positive or series.stated_scale) for series in model.series]
    return np.where(np.array(applies)[observations.series], factors, 1)


def _sums_of_squares(observations: Observations) -> np.ndarray:
    """By observation: that of its series in its zone, about their mean."""
    group = observations.group
    means = np.bincount(group, observations.observed) / np.bincount(group)
    squares = np.bincount(group, (observations.observed - means[group]) ** 2)
    if not squares.any():
        return np.ones(observations.size)
    # A zone whose data never change counts like the quietest of the others.
    return np.where(squares > 0, squares, squares[squares > 0].min())[group]

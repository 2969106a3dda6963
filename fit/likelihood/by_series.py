"""The loss in which each series has a law of its own, with a noise that is fitted or stated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...engine.common.errors import InputError
from ...engine.schema.fit import COUNTING, Fit
from ..observed.points import Points
from ..optimisers.coordinates import library
from . import laws
from .formulas import Formula
from .losses import (
    DISPERSIONS,
    Loss,
    NegativeBinomial,
    Poisson,
    Squares,
    likelier_dispersion,
    spreads,
)

# A dispersion this large is Poisson's law to all digits.
LARGEST_DISPERSION = 1e12


@dataclass(frozen=True)
class BySeries(Loss):
    """A series has one level of noise, or one for each length of a report if it is stated."""

    static: ClassVar = ("kinds", "noises", "formulas", "series_of")
    by_point: ClassVar = ("level", "relative")
    # By series: its dispersion or deviation, if the scenario states it.
    formulas: tuple[Formula | None, ...]
    # By level of noise: its series, and the days that its reports cover.
    series_of: tuple[int, ...]
    interval: Any
    # By point: its level, and a factor on it. A fitted variance follows each zone's own spread.
    level: Any
    relative: Any
    # By level: a value at which a fitted noise is kept, or NaN.
    held: Any

    @classmethod
    def of(
        cls,
        fit: Fit,
        points: Points,
        formulas: Sequence[Formula | None],
        among: Points | None = None,
    ) -> "BySeries":
        """It has a level for each that the points `among` need, so that their fits look alike."""
        if any(one.weight != 1 for one in fit.series.values()):
            raise InputError(
                "here each series counts by its own noise, so none takes a `weight`. "
                "To make one count less, give it a larger `sd`."
            )
        kinds = tuple(one.loss or fit.loss for one in fit.series.values())
        every, count = Points.joined([points, among or points]), len(points.day)
        stated = np.array([one is not None for one in formulas])[every.series]
        pairs = np.column_stack([every.series, np.where(stated, every.interval, 1)])
        levels, level = np.unique(pairs, axis=0, return_inverse=True)
        level, stated = level.ravel()[:count], stated[:count]
        spread = spreads(points) / np.bincount(points.group)[points.group]
        spread /= np.bincount(level, spread)[level] / np.bincount(level)[level]
        relative = np.where((np.array(kinds) == "squares")[points.series] & ~stated, spread, 1)
        own = tuple(formulas), tuple(levels[:, 0].tolist()), levels[:, 1] * 1.0, level, relative
        return cls(
            points, np.ones(len(level)), kinds, len(levels), *own, np.full(len(levels), np.nan)
        )

    @property
    def level_kinds(self) -> np.ndarray:
        return np.array([self.kinds[series] for series in self.series_of])

    @property
    def is_stated(self) -> np.ndarray:
        return np.array([self.formulas[series] is not None for series in self.series_of])

    @property
    def is_fitted(self) -> np.ndarray:
        return ~self.is_stated & (self.level_kinds != "poisson")

    @property
    def has_noise(self) -> bool:
        return bool(self.is_fitted.any() or self._reads)

    def given(self, values: Any, noise: Any) -> Any:
        xp = library(values)
        for series, formula in enumerate(self.formulas):
            if formula:
                found = formula(values[..., None, :], self.interval)
                counts = self.kinds[series] in COUNTING
                found = xp.minimum(found, LARGEST_DISPERSION) if counts else found**2
                noise = xp.where(np.equal(self.series_of, series), found, noise)
        return noise

    def at_points(self, noise: Any) -> Any:
        return noise[..., self.level] * self.relative

    def by_level(self, observed: Any, fitted: Any, noise: Any) -> Any:
        """The negative log-likelihood of the points that have each level of noise."""

        def law(kind: str, report: Any, mean: Any, noise: Any) -> Any:
            return sum(laws.LAWS[kind](report, mean, noise))

        return self._each_kind(law, observed, fitted, noise) @ self._members

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        xp = library(fitted)

        def square(kind: str, report: Any, mean: Any, _: Any) -> Any:
            if kind in COUNTING:
                return ((report - mean) / ((report + mean) / 2 + 1)) ** 2
            return (report - mean if kind == "squares" else xp.log(report / mean)) ** 2

        squares = self._each_kind(square, observed, fitted, xp.ones(self.noises)) / self.relative
        scatter = squares @ self._members / (self._members.sum(0) + 1e-300) + 1e-24
        found = xp.where(self._counts, xp.clip(1 / scatter, *DISPERSIONS), scatter)
        return xp.where(self.level_kinds == "poisson", np.inf, found)

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        xp, dispersed = library(fitted), self.is_fitted & self._counts
        # The first guess at a variance is its likeliest value.
        noise = xp.where(self.is_fitted & ~dispersed, self.first_noise(observed, fitted), last)
        if dispersed.any():
            likelier, _ = likelier_dispersion(lambda k: self.by_level(observed, fitted, k), noise)
            noise = xp.where(dispersed, likelier, noise)
        noise = xp.where(xp.isnan(self.held), noise, self.held)
        return noise, self.by_level(observed, fitted, noise).sum(-1)

    def weights(self, fitted: Any, noise: Any) -> Any:
        def variance(kind: str, _: Any, mean: Any, noise: Any) -> Any:
            return laws.variance_of(kind, mean, noise)

        return self.scale / self._each_kind(variance, fitted, fitted, noise)

    def misfit(self, observed: Any, fitted: Any) -> Any:
        xp = library(fitted)

        def misfit(kind: str, report: Any, mean: Any, _: Any) -> Any:
            return mean * xp.log(mean / report) if kind == "lognormal" else mean - report

        return self._each_kind(misfit, observed, fitted, xp.ones(self.noises))

    def stabilised(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        def integral(kind: str, _: Any, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
            if kind in COUNTING:
                k = np.minimum(noise, 1e30)
                return 2 * np.sqrt(k) * np.arcsinh(np.sqrt(mean / k))
            return (mean if kind == "squares" else np.log(mean)) / np.sqrt(noise)

        return self._each_kind(integral, fitted, fitted, noise)

    def noise_terms(self, values: Any, observed: Any, fitted: Any, noise: Any) -> Any:
        """Fisher scoring in the logarithm of each level, which is orthogonal to the means.

        These are differences, since they must work for NumPy's arrays too.
        """
        if not self._reads:
            return None
        xp, root = library(fitted), self._root_information(fitted, noise)
        low, high = self.by_level(
            observed, fitted, xp.stack([noise * np.exp(step) for step in (-1e-4, 1e-4)])
        )
        chosen = np.eye(values.shape[-1])[self._reads]
        steps = 1e-7 * xp.abs(values @ chosen.T)[..., None] + 1e-10
        here = self._log_stated(values[..., None, :])
        slopes = (self._log_stated(values[..., None, :] + steps * chosen) - here) / steps
        residuals = xp.where(self.is_stated, (high - low) / 2e-4 / root, 0)
        return residuals, chosen.T @ slopes * root[..., None, :]

    def stabilised_noise(self, values: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> Any:
        if not self._reads:
            return values[..., :0]
        return self._log_stated(values) * self._root_information(fitted, noise)

    def _log_stated(self, values: Any) -> Any:
        xp = library(values)
        return xp.log(self.given(values, xp.ones(self.noises)))

    def _root_information(self, fitted: Any, noise: Any) -> Any:
        def information(kind: str, _: Any, mean: Any, k: Any) -> Any:
            if kind not in COUNTING:
                return 0.5 + 0 * mean
            # Exact near Poisson's law, and close to it for large means.
            return (mean / (mean + k)) ** 2 * (0.5 + 1 / (6 * k + 2))

        found = self._each_kind(information, fitted, fitted, noise) @ self._members
        return library(fitted).sqrt(found + 1e-100)

    @property
    def _reads(self) -> list[int]:
        return sorted({place for one in self.formulas if one for place in one.reads})

    @property
    def _counts(self) -> np.ndarray:
        return np.isin(self.level_kinds, COUNTING)

    @property
    def _members(self) -> Any:
        """By point and level."""
        return (self.level[:, None] == np.arange(self.noises)) * self.scale[:, None]

    def _each_kind(
        self, function: Callable[..., Any], observed: Any, fitted: Any, noise: Any
    ) -> Any:
        """`function(kind, report, mean, noise)` by point. Each kind sees 1 at others' points."""
        xp, found, offset = library(fitted), 0, self.points.offset
        for kind in dict.fromkeys(self.kinds):
            own = xp.asarray(self.level_kinds == kind)[self.level]
            given = observed - offset, laws.floored(kind, fitted - offset), self.at_points(noise)
            found = xp.where(own, function(kind, *(xp.where(own, x, 1) for x in given)), found)
        return found


def loss_of(
    fit: Fit, points: Points, formulas: Sequence[Formula | None], among: Points | None = None
) -> Loss:
    """One of the simple losses where it serves: they take `weight`, and compile sooner."""
    kinds = tuple(one.loss or fit.loss for one in fit.series.values())
    needs_all_constants = fit.intervals in ("nuts", "evidence")
    if len(set(kinds)) > 1 or "lognormal" in kinds or any(formulas) or needs_all_constants:
        return BySeries.of(fit, points, formulas, among)
    if kinds[0] == "squares":
        return Squares.weighted(points, np.array([one.weight for one in fit.series.values()]))
    kind = Poisson if kinds[0] == "poisson" else NegativeBinomial
    return kind(points, np.ones(len(points.day)), kinds, len(kinds))

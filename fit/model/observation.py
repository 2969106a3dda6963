"""The observation model: from what happens to what is reported.

A series' output is first delayed, then given its weekday pattern, and then scattered by its noise.
`report` does the first two for whole curves, and `Series.step` day by day, for a particle filter.
"""

from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.common import hardware
from ...engine.common.errors import located
from ...engine.compiling.batching import tiled
from ...engine.compiling.layout import BatchShape, gpu_layout
from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.noise import Noise
from ...engine.problem.compartmental import Problem
from ...engine.schema.fit import REFERENCE_DAY, WEEKDAYS, Fit
from ...engine.schema.observed import Delay as DelaySpec
from ...engine.schema.observed import Truncation
from ...kernels.primitives.convolution import delayed
from .delays import Delay, GammaDelay, GivenDelay, LearntTruncation
from .formulas import INTERVAL, Formula

CPU_LANES = 32
CPU_TILE_BYTES = 256 << 10
# With larger curves, a fused kernel's direct sums leave the cache.
MOST_FUSED_BYTES = 16 << 10


class Buffer(NamedTuple):
    """What particles remember of one series. Arrays are by particle and zone."""

    # The output's daily rises, by lag first: today's, yesterday's, and so on.
    rises: np.ndarray
    # The output after its delay, and then after its weekday pattern.
    delayed: np.ndarray
    reported: np.ndarray

    @classmethod
    def on_day_zero(cls, output: np.ndarray, reported: np.ndarray) -> "Buffer":
        return cls(rises=np.zeros((0, *output.shape)), delayed=output, reported=reported)

    def take(self, particles: np.ndarray) -> "Buffer":
        return Buffer(self.rises[:, particles], self.delayed[particles], self.reported[particles])


class Series(NamedTuple):
    """How one series is reported. `values` have the free keys as their last axis."""

    name: str
    # Whether its output is a running total, and not a level.
    is_total: bool
    delay: Delay | None
    # From Monday on, each day's ratio to the reference day. Empty if there is no pattern.
    weekdays: tuple[Formula, ...]
    noise: Noise
    # Its `sd` or `dispersion`, unless that is left to be fitted.
    stated_scale: Formula | None
    # What makes its last reports incomplete. That acts on them alone, and not on its curve.
    truncation: Delay | LearntTruncation | None

    @property
    def is_direct(self) -> bool:
        """Whether a report is compared with the output of its own days, as it is."""
        return not (self.delay or self.weekdays)

    def weekday_factors(self, values: Any) -> Any:
        """By any leading axes of `values`, and weekday. Their mean is 1."""
        ratios = array_namespace(values).stack([ratio(values) for ratio in self.weekdays], -1)
        return ratios / ratios.mean(-1, keepdims=True)

    def report(
        self, curve: Array, values: Array, first_weekday: int, in_reverse_mode: bool
    ) -> Array:
        """One run's `curve`, by day and any cells. Before day 0 it is taken to have stood still."""
        days = len(curve)
        by_day = (-1, *[1] * (curve.ndim - 1))
        if self.delay:
            shares = self.delay.shares(values, days)
            curve = curve[0] + delayed(curve - curve[0], shares, in_reverse_mode)
        if not self.weekdays:
            return curve
        weekdays = (first_weekday + np.arange(days)) % len(WEEKDAYS)
        factors = self.weekday_factors(values)[weekdays].reshape(by_day)
        if not self.is_total:
            return curve * factors
        rises = jnp.diff(curve, axis=0, prepend=curve[:1])
        return curve[0] + jnp.cumsum(rises * factors, 0)

    def begin(self, output: np.ndarray, factor: Any) -> Buffer:
        """The particles' buffer on day 0, whose weekday has this `factor`."""
        return Buffer.on_day_zero(output, output if self.is_total else output * factor)

    def step(self, buffer: Buffer, rise: np.ndarray, shares: np.ndarray, factor: Any) -> Buffer:
        """The buffer a day later, when the output has gone up by `rise`.

        `shares` are the delay's, by lag, particle and 1. `factor` is that of the new weekday.
        """
        rises = np.concatenate([rise[None], buffer.rises[: len(shares) - 1]])
        delayed_rise = np.zeros(rise.shape)
        for share, earlier_rise in zip(shares, rises, strict=False):
            delayed_rise += share * earlier_rise
        so_far = buffer.delayed + delayed_rise
        if self.is_total:
            return Buffer(rises, so_far, buffer.reported + factor * delayed_rise)
        return Buffer(rises, so_far, factor * so_far)


class ObservationModel(NamedTuple):
    """It holds only what is compiled in. Curves come in a list, with one for each series."""

    series: tuple[Series, ...]
    # Of day 0, with Monday as 0.
    first_weekday: int
    # Whether all series share one variance, in proportion to how much their data vary. That makes
    # `squares` the weighted mean of their 1 − R².
    shares_variance: bool

    @property
    def names(self) -> list[str]:
        return [series.name for series in self.series]

    @property
    def is_direct(self) -> bool:
        return all(series.is_direct for series in self.series)

    def report(
        self, curves: Sequence[Array], values: Array, in_reverse_mode: bool = False
    ) -> list[Array]:
        """One run's curves, by day and any cells, after their delays and weekday patterns."""
        pairs = zip(self.series, curves, strict=True)
        return [
            series.report(curve, values, self.first_weekday, in_reverse_mode)
            for series, curve in pairs
        ]

    def report_with_slopes(self, curves: Any, slopes: Any, values: Array) -> tuple[Any, Any]:
        """The same, and its derivatives. `slopes` are those of the curves, by key first."""
        if self.is_direct:
            return curves, slopes

        def along(slope: Any, direction: Array) -> Any:
            return jax.jvp(self.report, (curves, values), (slope, direction))

        return jax.vmap(along, out_axes=(None, 0))(slopes, jnp.eye(len(values)))

    def report_runs(self, curves: list[np.ndarray], values: np.ndarray) -> list[np.ndarray]:
        """`report` for NumPy's arrays, which are by run first."""
        if self.is_direct:
            return curves
        return self._for_each_run(_report, (curves, values))

    def report_runs_with_slopes(self, curves: Any, slopes: Any, values: np.ndarray) -> Any:
        if self.is_direct:
            return curves, slopes
        return self._for_each_run(_report_with_slopes, (curves, slopes, values))

    def _for_each_run(self, function: Any, columns: tuple[Any, ...]) -> Any:
        bytes_per_run = sum(column[0].nbytes for column in jax.tree.leaves(columns))
        if hardware.on_cpu():
            shape = BatchShape(1, max(1, min(CPU_LANES, CPU_TILE_BYTES // bytes_per_run)))
            if bytes_per_run <= MOST_FUSED_BYTES:
                shape = shape._replace(obstacle="", vectors=1)
        else:
            shape = gpu_layout(32 * bytes_per_run, bytes_per_run // 8)
        return tiled(function, shape, self, plain=True)((), columns, len(columns[-1]))


def _report(model: ObservationModel, shared: Any, own: Any) -> Any:
    return model.report(*own)


def _report_with_slopes(model: ObservationModel, shared: Any, own: Any) -> Any:
    return model.report_with_slopes(*own)


def build_observation_model(
    fit: Fit, problem: Problem, day_zero: np.datetime64
) -> ObservationModel:
    series = tuple(_series(fit, name, problem) for name in fit.series)
    first_weekday = 0
    if any(own.weekdays for own in series):
        first_weekday = date.fromisoformat(str(day_zero)).weekday()
    are_plain_squares = all(own.loss == "squares" and not own.sd for own in fit.series.values())
    # On the stochastic engine, `squares` has always meant a variance for each series.
    shares_variance = are_plain_squares and not problem.spec.traits.is_counted
    return ObservationModel(series, first_weekday, shares_variance)


def _series(fit: Fit, name: str, problem: Problem) -> Series:
    spec = fit.series[name]
    with located(f"fit.observe.{name}.delay"):
        delay = spec.delay and _delay(spec.delay, problem)
    truncation = None
    with located(f"fit.observe.{name}.truncation"):
        if isinstance(spec.truncation, Truncation):
            truncation = _delay(spec.truncation, problem)
        if key := fit.completeness_key(name):
            truncation = LearntTruncation(Formula.of(key, problem))

    ratios = fit.weekday_keys(name)
    if ratios:
        ratios.insert(WEEKDAYS.index(REFERENCE_DAY), "1")

    stated_scale = None
    if text := spec.stated_scale:
        with located(f"fit.observe.{name}.{spec.noise.scale_key}"):
            stated_scale = Formula.of(text, problem, also=[INTERVAL])
    return Series(
        name=name,
        is_total=spec.kind != "level",
        delay=delay,
        weekdays=tuple(Formula.of(ratio, problem) for ratio in ratios),
        noise=spec.noise,
        stated_scale=stated_scale,
        truncation=truncation,
    )


def _delay(spec: DelaySpec | Truncation, problem: Problem) -> Delay:
    if spec.mean and spec.sd:
        return GammaDelay(Formula.of(spec.mean, problem), Formula.of(spec.sd, problem))
    return GivenDelay(tuple(spec.shares or ()))

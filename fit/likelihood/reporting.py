"""From what happens to what the register shows: delays, and a pattern over the week."""

from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Float

from ...engine.common import hardware
from ...engine.common.errors import located
from ...engine.problem.compartmental import Problem
from ...engine.scenario.expression import Call
from ...engine.schema.fit import REFERENCE_DAY, WEEKDAYS, Fit
from ...engine.simulators.batching import tiled
from ...engine.simulators.layout import Layout, gpu_layout
from .formulas import Formula

CPU_LANES = 32


@jax.custom_jvp
def _gamma_cdf(shape: Array, x: Array) -> Array:
    return gammainc(shape, x)


@_gamma_cdf.defjvp
def _gamma_cdf_slopes(primals: Any, tangents: Any) -> Any:
    """JAX's own derivative by the shape runs a second set of loops. A difference shares them."""
    (shape, x), step = primals, 1e-5 * jnp.minimum(primals[0], jnp.sqrt(primals[0]))
    low, here, high = gammainc((shape + step * jnp.array([-1, 0, 1]))[:, None], x)
    density = jnp.exp((shape - 1) * jnp.log(x) - x - gammaln(shape))
    return here, (high - low) / (2 * step) * tangents[0] + density * tangents[1]


def gamma_shares(mean: Array, shape: Array | float, days: int) -> Float[Array, " days"]:
    """The share of a day's events that is reported 0, 1, 2, … days later. Its mean is `mean`.

    Events are spread evenly over their day, so this is the second difference of G(d) = ∫₀ᵈ F, where
    F is the gamma law's distribution function.
    """
    day, cdf = jnp.arange(1.0, days + 1), gammainc if isinstance(shape, float) else _gamma_cdf
    x = day * shape / mean
    term = jnp.exp(shape * jnp.log(x) - x - gammaln(shape + 1))
    integral = (day - mean) * cdf(shape, x) + mean * term
    return jnp.diff(integral, 2, prepend=jnp.zeros(2))


class Channel(NamedTuple):
    """How one series is reported."""

    is_total: bool
    # The mean and the deviation of a gamma delay, or else a delay's shares, or neither.
    gamma: tuple[Formula, ...]
    shares: tuple[float, ...]
    # From Monday on, each day's ratio to the reference day.
    weekdays: tuple[Formula, ...]
    # The gamma's shape, if no key changes it. That saves most of a gradient's cost.
    shape: float | None

    @property
    def is_delayed(self) -> bool:
        return bool(self.gamma or self.shares)

    def factors(self, values: Any) -> Any:
        """By weekday, with a mean of 1."""
        ratios = values.__array_namespace__().stack([one(values) for one in self.weekdays], -1)
        return ratios / ratios.mean(-1, keepdims=True)

    def reported(self, curve: Array, values: Array, first_weekday: int) -> Array:
        """`curve` is by day and any cells. Before day 0 it is taken to have stood still."""
        days, along = len(curve), (-1, *[1] * (curve.ndim - 1))
        if self.is_delayed:
            shares = jnp.array(self.shares[:days])
            if self.gamma:
                mean, sd = (one(values) for one in self.gamma)
                shares = gamma_shares(mean, self.shape or (mean / sd) ** 2, days)
            size = 1 << (2 * days - 1).bit_length()
            spectrum = jnp.fft.rfft(curve - curve[0], size, 0)
            spectrum *= jnp.fft.rfft(shares, size).reshape(along)
            curve = curve[0] + jnp.fft.irfft(spectrum, size, 0)[:days]
        if self.weekdays:
            factors = self.factors(values)[(first_weekday + np.arange(days)) % 7].reshape(along)
            if not self.is_total:
                return curve * factors
            return curve[0] + jnp.cumsum(jnp.diff(curve, axis=0, prepend=curve[:1]) * factors, 0)
        return curve


def _shape(gamma: tuple[Formula, ...]) -> float | None:
    """(mean / sd)², where the deviation is written as a number times the mean."""
    if not gamma or not isinstance(sd := gamma[1].tree, Call) or sd.function != "*":
        return None
    for factor, mean in (sd.arguments, sd.arguments[::-1]):
        if mean == gamma[0].tree and isinstance(factor, float) and factor > 0:
            return factor**-2
    return None


class Reporting(NamedTuple):
    """It holds only what is compiled in. Its curves are a list, by observed series."""

    channels: tuple[Channel, ...] = ()
    # Of day 0, with Monday as 0.
    first_weekday: int = 0

    @classmethod
    def of(cls, fit: Fit, problem: Problem, day_zero: np.datetime64) -> "Reporting":
        channels = []
        for name, one in fit.series.items():
            delay, ratios = one.delay, fit.weekday_keys(name)
            ratios.insert(WEEKDAYS.index(REFERENCE_DAY), "1") if ratios else None
            with located(f"fit.observe.{name}.delay"):
                texts = filter(None, (delay.mean, delay.sd) if delay else ())
                gamma = tuple(Formula.of(text, problem) for text in texts)
            shares = tuple((delay and delay.shares) or ())
            weekdays = tuple(Formula.of(text, problem) for text in ratios)
            channels.append(Channel(one.kind != "level", gamma, shares, weekdays, _shape(gamma)))
        if not any(one.is_delayed or one.weekdays for one in channels):
            return cls()
        return cls(tuple(channels), date.fromisoformat(str(day_zero)).weekday())

    def of_one_run(self, curves: Sequence[Array], values: Array) -> list[Array]:
        if not self.channels:
            return list(curves)
        pairs = zip(self.channels, curves, strict=True)
        return [one.reported(curve, values, self.first_weekday) for one, curve in pairs]

    def with_slopes(self, curves: Any, changes: Any, values: Array) -> tuple[Any, Any]:
        """`changes` are the derivatives of one run's curves, by key first."""
        if not self.channels:
            return curves, changes

        def along(change: Any, direction: Array) -> Any:
            return jax.jvp(self.of_one_run, (curves, values), (change, direction))

        return jax.vmap(along, out_axes=(None, 0))(changes, jnp.eye(len(values)))

    def __call__(self, curves: list[np.ndarray], values: np.ndarray, changes: Any = None) -> Any:
        """For many runs: what `of_one_run` gives, or with `changes` what `with_slopes` does."""
        columns = (curves, values) if changes is None else (curves, changes, values)
        if not self.channels:
            return curves if changes is None else (curves, changes)
        size = sum(x[0].nbytes for x in jax.tree.leaves(columns))
        lanes = max(1, min(CPU_LANES, (256 << 10) // size))
        layout = Layout(1, lanes) if hardware.on_cpu() else gpu_layout(32 * size, size // 8)
        return tiled(_one_run, layout, self, plain=True)((), columns, len(values))


def _one_run(reporting: Reporting, shared: Any, own: Any) -> Any:
    return (reporting.of_one_run if len(own) == 2 else reporting.with_slopes)(*own)

"""Series, peaks and their errors, gathered inside the time loop."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..primitives.indexing import put
from .system import Outputs, Request

# A peak alone is judged by its own error, which a small shift in time hardly moves. The rest of
# its curve may then be this many times less accurate.
CURVE_SLACK = 30
# A zone's series is measured against at least this share of the largest zone's. Far ahead of a
# front the values are so small that no solver gets their digits right.
FAINT = 1e-9

Names = tuple[str, ...]


class Peak(NamedTuple):
    height: Array
    day: Array
    error_estimate: Array


class Record(NamedTuple):
    series: Outputs
    peaks: dict[str, Peak]
    largest: Outputs
    last_errors: Outputs
    largest_errors: Outputs


def larger(old: Array, new: Array) -> Array:
    """One instruction, where jnp.maximum takes four. A new NaN wins, and an old one does not."""
    return jnp.where(old > new, old, new)


def smaller(old: Array, new: Array) -> Array:
    return jnp.where(old < new, old, new)


def _defined(outputs: Outputs, partial: Names, otherwise: float) -> Outputs:
    return outputs | {x: jnp.where(jnp.isnan(outputs[x]), otherwise, outputs[x]) for x in partial}


def begin(request: Request, outputs: Outputs, partial: Names) -> Record:
    """`partial` names the outputs that may be NaN, on days that then count for nothing."""
    heights, sizes = _defined(outputs, partial, -jnp.inf), _defined(outputs, partial, 0)
    zeros = {name: jnp.zeros_like(outputs[name]) for name in request.names}
    return Record(
        series={
            name: jnp.broadcast_to(outputs[name], (request.days + 1, *outputs[name].shape))
            for name in request.series
        },
        peaks={name: Peak(heights[name], zeros[name], zeros[name]) for name in request.peak},
        largest={name: jnp.abs(sizes[name]) for name in request.names},
        last_errors=zeros,
        largest_errors=zeros,
    )


def note(record: Record, t: Array, outputs: Outputs, error_estimates: Outputs) -> Record:
    """Note the outputs at time `t`. Times must rise and include every whole day."""
    day = jnp.ceil(t)

    def higher(peak: Peak, name: str) -> Peak:
        rises = (outputs[name] > peak.height) & (t == day)
        candidate = Peak(outputs[name], day, error_estimates[name])
        return Peak(*(jnp.where(rises, new, old) for new, old in zip(candidate, peak, strict=True)))

    return record._replace(
        # A value between days is overwritten when its day arrives, which saves a branch.
        series={
            name: put(series, outputs[name], day.astype(jnp.int32))
            for name, series in record.series.items()
        },
        peaks={name: higher(peak, name) for name, peak in record.peaks.items()},
    )


def measure(record: Record, outputs: Outputs, error_estimates: Outputs, partial: Names) -> Record:
    """Note how far the coarse solve has drifted from the outputs."""
    outputs = _defined(outputs, partial, 0)
    return record._replace(
        largest={n: larger(top, jnp.abs(outputs[n])) for n, top in record.largest.items()},
        largest_errors={
            n: larger(top, jnp.abs(error_estimates[n])) for n, top in record.largest_errors.items()
        },
        last_errors=error_estimates,
    )


def relative_error(record: Record, request: Request) -> Array:
    """The worst difference in anything reported, as a share of its series' maximum."""

    def gap_of(name: str) -> Array:
        error_estimate, largest = record.largest_errors[name], record.largest[name]
        if name not in request.series + request.final:
            error_estimate = jnp.maximum(
                error_estimate / CURVE_SLACK, jnp.abs(record.peaks[name].error_estimate)
            )
        return jnp.max(
            jnp.where(
                error_estimate == 0, 0, error_estimate / jnp.maximum(largest, FAINT * largest.max())
            )
        )

    return reduce(jnp.maximum, map(gap_of, request.names), jnp.zeros(()))


def results(record: Record, request: Request, last: Outputs, partial: Names) -> Outputs:
    values = dict(record.series)
    for name, peak in record.peaks.items():
        values |= _peak(name, peak.height, peak.day, name in partial)
    return values | {f"final_{name}": last[name] for name in request.final}


def _peak(name: str, height: Array, day: Array, is_partial: bool) -> Outputs:
    found = {f"peak_{name}": height, f"peak_day_{name}": day}
    if not is_partial:
        return found
    return {key: jnp.where(height == -jnp.inf, jnp.nan, x) for key, x in found.items()}


def summarised(series: Outputs, request: Request) -> Outputs:
    """The same results, from series that are known in full."""
    values = {name: series[name] for name in request.series}
    for name in request.peak:
        curve = jnp.where(jnp.isnan(series[name]), -jnp.inf, series[name])
        values |= _peak(name, curve.max(0), curve.argmax(0).astype(curve.dtype), True)
    return values | {f"final_{name}": series[name][-1] for name in request.final}

"""What can be wrong with a model of the reports, before and after it is fitted."""

import numpy as np
from scipy.special import gammaincc

from ...engine.common.errors import InputError, located
from ...engine.schema.fit import Fit
from ..observed.observations import Observations
from .formulas import Formula
from .reporting import Channel, Reporting

# The share of the first reports that may stem from before day 0 without a warning.
FROM_BEFORE = 0.1


def possible(
    fit: Fit, reporting: Reporting, noises: list[Formula | None], values: np.ndarray
) -> np.ndarray:
    """Which rows of `values` give every delay and noise a size above 0. Some must."""
    allowed = np.ones(len(values), bool)
    for number, (name, one) in enumerate(fit.series.items()):
        channel = reporting.channels[number] if reporting.channels else None
        sizes = dict(
            zip(("delay.mean", "delay.sd"), channel.gamma if channel else (), strict=False)
        )
        for key, formula in (sizes | {"sd" if one.sd else "dispersion": noises[number]}).items():
            with np.errstate(all="ignore"):
                allowed &= ~np.isnan(formula(values)) if formula else True
            if not allowed.any():
                raise InputError(f"fit.observe.{name}.{key}: it must be above 0, and is not")
        with located(f"fit.observe.{name}.delay"):
            if (
                channel
                and fit.run_in
                and (days := _shortest(channel, values[allowed])) > fit.run_in
            ):
                raise InputError(
                    f"it takes {days:.3g} days, which is longer than the run-in of {fit.run_in}. "
                    "The first reports would stem from before day 0. Raise fit.run_in."
                )
    return allowed


def _shortest(channel: Channel, values: np.ndarray) -> float:
    if channel.gamma:
        return float(channel.gamma[0](values).min())
    return float(np.flatnonzero(channel.shares).max(initial=0))


def short_run_in(
    fit: Fit, reporting: Reporting, data: Observations, values: np.ndarray
) -> list[str]:
    """A warning for each delay that, at `values`, reaches back before day 0."""
    notes = []
    for number, (name, channel) in enumerate(zip(fit.series, reporting.channels, strict=False)):
        past = int(data.points.day[data.points.series == number].min())
        share = sum(channel.shares[past:] if channel.is_total else channel.shares[past + 1 :])
        if channel.gamma:
            mean, sd = (float(one(values)) for one in channel.gamma)
            share = gammaincc((mean / sd) ** 2, past * mean / sd**2)
        if share > FROM_BEFORE:
            notes.append(
                f"The delay of {name} is longer than the run-in for {share:.0%} of the first "
                "reports, and the model has no events before day 0. Unless the outbreak began "
                "then, raise fit.run_in."
            )
    return notes

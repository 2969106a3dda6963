"""One key's prior as a density of its value, cut off at its bounds."""

import numpy as np

from ...engine.schema.fit import Fit, Free, Prior


def centre_and_deviation(prior: Prior) -> tuple[float, float]:
    """Of a normal prior, or of the logarithm under a log-normal one."""
    if prior.median:
        return float(np.log(prior.median)), float(np.log(prior.factor or 1))
    return prior.mean or 0, prior.sd or 1


def density(free: Free, values: np.ndarray) -> np.ndarray:
    from scipy import stats

    prior, width = free.prior, free.max - free.min
    if not prior:
        law = stats.loguniform(free.min, free.max) if free.log else stats.uniform(free.min, width)
        return law.pdf(values)  # pyright: ignore[reportAttributeAccessIssue]
    if prior.rate:
        return stats.truncexpon.pdf(values, width * prior.rate, free.min, 1 / prior.rate)
    (centre, sd), scale = centre_and_deviation(prior), np.log if prior.median else np.asarray
    low, high = (scale([free.min, free.max]) - centre) / sd
    return stats.truncnorm.pdf(scale(values), low, high, centre, sd) / (
        values if prior.median else 1
    )


def outside_bounds(fit: Fit) -> list[str]:
    """A warning for each prior whose centre is cut off. A half-normal one is just inside."""
    notes = []
    for key, free in fit.free.items():
        if (prior := free.prior) and not prior.rate:
            centre, sd = centre_and_deviation(prior)
            low, high = (np.log if prior.median else np.asarray)([free.min, free.max])
            if max(low - centre, centre - high) > 0.01 * min(sd, high - low):
                notes.append(
                    f"The prior of {key} is centred on {prior.median or prior.mean:g}, outside its "
                    f"bounds of {free.min:g} to {free.max:g}. Only its tail within them counts, "
                    "which pushes towards one bound."
                )
    return notes

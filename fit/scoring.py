"""What a store keeps of a fit's likelihood, so that it can be compared with other fits."""

from typing import Any

import numpy as np

from ..engine.common.days import ONE_DAY
from .methods.inference import Inference

# The log-likelihood of each observation under each draw is stored up to so many numbers.
MOST_POINTWISE = 20_000_000


def keeps_pointwise(inference: Inference) -> bool:
    """A random engine has no likelihood of one observation, since its reports share their path."""
    posterior = inference.posterior
    size = len(inference.draws) * posterior.observations.size
    return 0 < size <= MOST_POINTWISE and not posterior.model.scenario.spec.traits.is_random


def likelihood_variables(
    inference: Inference, at_estimate: np.ndarray, by_draw: np.ndarray | None
) -> dict[str, Any]:
    """From what is expected of each observation. A particle filter brings its own total."""
    posterior = inference.posterior
    likelihood = posterior.likelihood
    observations = posterior.observations
    names = np.array(list(posterior.fit.series), dtype=object)
    dates = posterior.data.day_zero + observations.day * ONE_DAY
    reports = (observations.observed - observations.offset) * observations.trials
    is_share = likelihood.where_noise(lambda noise: noise.has_trials)
    variables: dict[str, Any] = {
        "unknowns": ((), len(posterior.space.keys) + int(likelihood.is_fitted.sum())),
        "point_series": ("point", names[observations.series]),
        "point_date": ("point", dates.astype("datetime64[s]")),
        "point_report": ("point", np.where(is_share, reports.round(), reports)),
    }
    with np.errstate(all="ignore"):
        if not posterior.model.scenario.spec.traits.is_random:
            total = likelihood.log_probs(at_estimate, inference.optima.scales[0]).sum()
            variables["log_likelihood"] = (), float(total)
        if by_draw is not None:
            pointwise = likelihood.log_probs(by_draw, inference.draw_scales)
            variables["point_log_likelihood"] = ("draw", "point"), pointwise.astype(np.float32)
    return variables

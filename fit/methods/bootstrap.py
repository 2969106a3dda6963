"""The parametric bootstrap: refits, by Gauss–Newton steps, to data simulated at the optimum."""

import warnings

import numpy as np

from ...engine.jobs.runner import Runner
from ..model.posterior import Posterior, Targets
from ..model.trajectories import central_quantiles
from .descent import ROUGH, Optima, minimise
from .laplace import Gaussian


def bootstrap(
    posterior: Posterior,
    best: Optima,
    targets: Targets,
    fits: list[Gaussian],
    count: int,
    rng: np.random.Generator,
    runner: Runner,
) -> np.ndarray:
    """So many estimates, by fit, draw and key. NaN where a refit fails."""
    likelihood = posterior.likelihood
    scales = likelihood.at_observations(best.scales)
    scales = scales * likelihood.misweighting(targets.observed, best.expected, best.scales)
    shrinkage = np.array([[gaussian.shrinkage] for gaussian in fits])
    scales = likelihood.widened(best.expected, scales, 1 / shrinkage)

    fit = np.repeat(np.arange(len(fits)), count)
    observed = likelihood.sample(best.expected[fit], scales[fit], rng)
    # A prior is one more observation, so it is simulated too.
    centres = posterior.space.prior.residuals(best.values)[fit]
    simulated = Targets(observed, centres + rng.standard_normal(centres.shape))
    stage = runner.stage("bootstrap", "refitting to simulated data")
    optima = minimise(posterior, best.values[fit], simulated, tolerance=ROUGH, stage=stage)
    estimates = np.where(np.isfinite(optima.objective)[:, None], optima.values, np.nan)
    return estimates.reshape(len(fits), count, -1)


def percentiles(estimates: np.ndarray, level: float) -> np.ndarray:
    """The intervals, by fit, end and key."""
    with warnings.catch_warnings():
        # If every refit has failed, the ends are NaN, and the fit says why.
        warnings.filterwarnings("ignore", "All-NaN slice", RuntimeWarning)
        ends = np.nanquantile(estimates, central_quantiles(level), axis=1, method="weibull")
    return ends.swapaxes(0, 1)

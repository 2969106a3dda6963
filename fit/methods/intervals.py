"""Intervals and draws around an optimum, by each of the methods that need derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...engine.common.formatting import listed
from ...engine.jobs.runner import Runner
from ..model.parameters import ParameterSpace
from ..model.random_walk import RandomWalk
from ..model.trajectories import central_quantiles
from . import bootstrap, laplace, profile
from .descent import Optima
from .identifiability import judge
from .inference import Inference, misweighting_at, residual_warnings
from .laplace import Gaussian
from .restarts import agreeing
from .sampling import chains, nuts
from .search import Optimum

MANY_MISSED = 0.1
NO_DRAWS = (
    "No draw around the optimum can be run, so the estimate has no bands and gives no forecast. "
    "Narrow the bounds, or give priors."
)


class _Intervals(NamedTuple):
    # By end and key, and by draw and key.
    ends: np.ndarray
    draws: np.ndarray
    # The draws that had to be drawn again.
    missed: int = 0
    # Whether the ends hold for a key on its bound.
    know_bounds: bool = True
    # By draw, if they are not the optimum's.
    scales: np.ndarray | None = None
    walks: dict[str, RandomWalk] = {}


def by_laplace(optimum: Optimum, rng: np.random.Generator, runner: Runner) -> Inference:
    def intervals(best: Optima, gaussian: Gaussian) -> _Intervals:
        if optimum.spreads:
            return _averaged_over_spreads(optimum, best, gaussian, rng)
        ends = laplace.intervals(optimum.posterior.space, [gaussian])[0]
        draws = _gaussian_draws(optimum, best, gaussian, rng)
        return _Intervals(ends, draws.values, draws.missed, know_bounds=False)

    return _around_the_optimum(optimum, intervals)


def by_profile(optimum: Optimum, rng: np.random.Generator, runner: Runner) -> Inference:
    def intervals(best: Optima, gaussian: Gaussian) -> _Intervals:
        posterior = optimum.posterior
        ends = profile.profile(posterior, best, posterior.targets(1), [gaussian], runner)[0]
        draws = _gaussian_draws(optimum, best, gaussian, rng)
        return _Intervals(ends, draws.values, draws.missed)

    return _around_the_optimum(optimum, intervals)


def by_bootstrap(optimum: Optimum, rng: np.random.Generator, runner: Runner) -> Inference:
    def intervals(best: Optima, gaussian: Gaussian) -> _Intervals:
        posterior = optimum.posterior
        fit = posterior.fit
        estimates = bootstrap.bootstrap(
            posterior, best, posterior.targets(1), [gaussian], fit.draws, rng, runner
        )
        succeeded = np.isfinite(estimates[0, :, 0])
        return _Intervals(bootstrap.percentiles(estimates, fit.level)[0], estimates[0, succeeded])

    return _around_the_optimum(optimum, intervals)


def by_evidence(optimum: Optimum, rng: np.random.Generator, runner: Runner) -> Inference:
    def intervals(best: Optima, gaussian: Gaussian) -> _Intervals:
        posterior = optimum.posterior
        assert optimum.hyper_posterior
        propose = partial(optimum.hyper_posterior.draw, rng=rng)
        draws = laplace.draw(posterior, best, gaussian, posterior.fit.draws, propose)
        if len(draws.values):
            ends = np.quantile(draws.values, central_quantiles(posterior.fit.level), axis=0)
        else:
            ends = laplace.intervals(posterior.space, [gaussian])[0]
        scales, walks = draws.beside
        return _Intervals(ends, draws.values, draws.missed, scales=scales, walks=walks)

    return _around_the_optimum(optimum, intervals)


def by_nuts(optimum: Optimum, rng: np.random.Generator, runner: Runner) -> Inference:
    posterior = optimum.posterior
    optima = optimum.optima
    fit = posterior.fit
    count = fit.chain_count()
    sampled = nuts.sample(
        posterior, optima.take([0]), posterior.targets(1), count, fit.draws // count, rng, runner
    )
    sampled = chains.Chains._make(of_fits[0] for of_fits in sampled)
    diagnosis = chains.diagnose(sampled)
    draws, scales, _ = sampled.flat()
    warnings = chains.sampler_warnings(diagnosis, posterior.space.keys, "nuts")
    return estimate_alone(optimum)._replace(
        ends=np.quantile(draws, central_quantiles(fit.level), axis=0),
        draws=draws,
        draw_scales=scales,
        warnings=[*warnings, *_search_warnings(optimum), *residual_warnings(posterior, optima)],
        diagnosis=diagnosis,
    )


def estimate_alone(optimum: Optimum) -> Inference:
    """With neither intervals nor draws."""
    optima = optimum.optima
    keys = optima.values.shape[1]
    variables = {}
    if optimum.restarts:
        variables["restarts"] = (), optimum.restarts, {"gain": optimum.restart_gain}
    return Inference(
        posterior=optimum.posterior,
        optima=optima,
        agrees=agreeing(optima),
        ends=np.full((2, keys), np.nan),
        on_bound=np.zeros(keys, int),
        draws=optima.values[:0],
        draw_scales=optima.scales[:0],
        report_factor=misweighting_at(optimum.posterior, optima),
        warnings=_search_warnings(optimum),
        variables=variables,
    )


def _gaussian_draws(
    optimum: Optimum, best: Optima, gaussian: Gaussian, rng: np.random.Generator
) -> laplace.Draws:
    def propose(count: int) -> tuple[np.ndarray, tuple[()]]:
        return gaussian.steps(count, rng), ()

    return laplace.draw(optimum.posterior, best, gaussian, optimum.posterior.fit.draws, propose)


def _averaged_over_spreads(
    optimum: Optimum, best: Optima, gaussian: Gaussian, rng: np.random.Generator
) -> _Intervals:
    assert optimum.spreads
    posterior = optimum.posterior
    space = posterior.space
    shares = central_quantiles(posterior.fit.level)
    mixture = optimum.spreads.mixture(rng)
    deviations = gaussian.deviations * gaussian.quantile / special.ndtri(shares[1])
    ends = space.from_scale(gaussian.centre + mixture.quantiles(shares, deviations))
    draws = laplace.draw(
        posterior, best, gaussian, posterior.fit.draws, partial(mixture.draw, rng=rng)
    )
    values = np.where(space.is_spread, draws.beside, draws.values)
    return _Intervals(ends, values, draws.missed, know_bounds=False)


def _around_the_optimum(
    optimum: Optimum, method: Callable[[Optima, Gaussian], _Intervals]
) -> Inference:
    """What the methods share that begin with the Gaussian at the optimum."""
    posterior = optimum.posterior
    likelihood = posterior.likelihood
    best = optimum.optima.take([0])
    (gaussian,) = laplace.gaussians(posterior, best, posterior.targets(1), posterior.fit.level)
    intervals = method(best, gaussian)
    if optimum.spreads:
        shares = central_quantiles(posterior.fit.level)
        intervals = intervals._replace(ends=optimum.spreads.with_own_ends(intervals.ends, shares))
    verdict = judge(posterior, optimum.optima, gaussian, intervals.ends)

    has_no_interval = verdict.undetermined
    if not intervals.know_bounds:
        has_no_interval = has_no_interval | (gaussian.on_bound != 0)
    on_bound = np.where(verdict.undetermined, 0, gaussian.on_bound)
    scales = intervals.scales
    if scales is None:
        scales = np.repeat(best.scales, len(intervals.draws), 0)
    alone = estimate_alone(optimum)
    report_factor = alone.report_factor
    if likelihood.model.shares_variance:
        report_factor = report_factor / gaussian.shrinkage
    return alone._replace(
        ends=np.where(has_no_interval, np.nan, intervals.ends),
        on_bound=on_bound,
        draws=intervals.draws,
        draw_scales=likelihood.with_stated(intervals.draws, scales),
        report_factor=report_factor,
        warnings=[
            *_bound_warnings(posterior.space, on_bound),
            *verdict.warnings,
            *_draw_warnings(intervals, posterior.fit.draws, gaussian),
            *alone.warnings,
            *residual_warnings(posterior, optimum.optima),
        ],
        walks=intervals.walks,
    )


def _draw_warnings(intervals: _Intervals, wanted: int, gaussian: Gaussian) -> list[str]:
    lost = wanted - len(intervals.draws)
    if lost == wanted:
        return [NO_DRAWS]
    warnings = []
    if lost:
        warnings.append(f"{lost:,} of {wanted:,} draws could not be run, and are left out.")
    if intervals.missed > MANY_MISSED * wanted:
        warnings.append(
            f"The fit is far from Gaussian: {intervals.missed:,} of {wanted:,} draws missed the "
            'data, and were drawn again. For better bands use intervals = "nuts".'
        )
    if gaussian.undetermined.any():
        warnings.append(
            "Bands and draws leave out what is undetermined, unless it changes the fit."
        )
    return warnings


def _bound_warnings(space: ParameterSpace, on_bound: np.ndarray) -> list[str]:
    warnings = []
    for side, name, bounds in ((-1, "lower", space.lower), (1, "upper", space.upper)):
        for bound in np.unique(bounds[on_bound == side]):
            keys = np.array(space.keys)[(on_bound == side) & (bounds == bound)]
            verb = "ends on its" if len(keys) == 1 else "end on their"
            warnings.append(f"{listed(keys)} {verb} {name} bound, {bound:g}.")
    return warnings


def _search_warnings(optimum: Optimum) -> list[str]:
    optima = optimum.optima
    starts = len(optima.objective)
    agreed = int(agreeing(optima).sum())
    warnings = []
    if not optima.converged[0]:
        warnings.append("The best start had not converged when the optimiser stopped.")
    if optimum.spreads and not optimum.spreads.is_settled:
        warnings.append('The spread of the pooled values has not settled. Use intervals = "nuts".')
    if agreed == 1 < starts:
        warnings.append(
            "Only one start reached this optimum, so a better one may exist. Raise fit.starts."
        )
    elif 2 * agreed < starts:
        warnings.append(f"The starts disagree: only {agreed} of {starts} reached this optimum.")
    return warnings

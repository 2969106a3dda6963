"""A stochastic model's fit from end to end: screen, search, choose, sample, and draw its paths."""

import numpy as np

from ....engine.common.formatting import counted
from ....engine.jobs.runner import SHARED, Runner, Stage
from ...model.build import Search
from ...model.posterior import Posterior
from ...model.trajectories import central_quantiles
from ..descent import Optima
from ..inference import Inference
from ..sampling import chains
from ..sampling.sampler_space import SamplerSpace
from . import pmcmc
from .filter import PARTICLES, REPEATS, ParticleFilter, averaged, collapse_warnings
from .iterated import iterated_filter
from .paths import draw_paths

SCREENING_PARTICLES = 100
SCREENING_DISPERSION = 2
# Ends within this much log-likelihood of the best one are as good, as far as data can tell.
AGREEMENT = 2
LARGE_ERROR = 1


def by_particles(search: Search, rng: np.random.Generator, runner: Runner) -> Inference:
    """The estimate by iterated filtering, and the intervals by particle MCMC."""
    posterior = search.posterior
    fit = posterior.fit
    particles = fit.particles or PARTICLES
    space = SamplerSpace.of(posterior)
    particle_filter = ParticleFilter(posterior)
    screening, searching, choosing, scoring, sampling, tracing = rng.integers(
        2**62, size=6
    ).tolist()

    stage = runner.stage("screening", "screening starting points")
    starts = _screen(search, particle_filter, space, screening, stage)
    stage = runner.stage(SHARED, f"iterated filtering from {counted(len(starts), 'start')}")
    stage.adopt_released(len(starts), lambda ends: {"ends": ends})
    starts = starts[runner.released_order(len(starts))]
    ends = iterated_filter(particle_filter, space, starts, particles, searching, stage)

    stage = runner.stage("choosing", "choosing among the ends")
    scores = _scores(particle_filter, space, ends, particles, REPEATS // 2, choosing, stage)
    order = np.argsort(-scores)
    ends = ends[order]
    scores = scores[order]
    if not np.isfinite(scores[0]):
        raise ArithmeticError(
            f"all {len(ends)} starts failed: no particle can give the reports. "
            "Check the model with `epibatch run`, or widen the bounds."
        )
    values = space.values(ends)
    scales = space.scales(ends, values, posterior.likelihood)
    agrees = scores > scores[0] - AGREEMENT

    # Afresh, since the winner's own score is too high by its luck.
    best = [0] * REPEATS
    stage = runner.stage("scoring", "scoring the estimate")
    filtered = particle_filter.at(values[best], scales[best], particles, scoring, stage)
    log_likelihood, error = map(float, averaged(filtered.log_likelihood))

    few_particles = pmcmc.particles_needed(particles, error * np.sqrt(REPEATS))
    count = fit.chain_count(of_particles=True)
    first = ends[np.arange(count) % agrees.sum()]
    sampled = pmcmc.sample(
        particle_filter, space, first, fit.draws // count, few_particles, [sampling], runner
    )
    diagnosis = chains.diagnose(sampled)
    draws, draw_scales, _ = sampled.flat()

    # The search left the spreads of pooled keys where they began.
    values[0] = np.where(posterior.space.is_spread, np.median(draws, 0), values[0])

    stage = runner.stage("paths", "drawing paths that follow the reports")
    paths = draw_paths(posterior, draws, draw_scales, few_particles, tracing, stage)
    mean_path = {name: curve.mean(0, keepdims=True) for name, curve in paths.curves.items()}
    expected = posterior.expected_from(mean_path, values[:1])

    about = {"particles": particles, "fewest_effective": float(np.median(filtered.fewest))}
    return Inference(
        posterior=posterior,
        optima=Optima(
            values=values,
            objective=-scores,
            expected=np.repeat(expected, len(ends), 0),
            scales=scales,
            error_estimate=np.zeros(len(ends)),
            converged=np.isfinite(scores),
        ),
        agrees=agrees,
        ends=np.quantile(draws, central_quantiles(fit.level), axis=0),
        on_bound=np.zeros(space.keys, int),
        draws=draws,
        draw_scales=draw_scales,
        report_factor=np.ones(posterior.observations.size),
        warnings=[
            *chains.sampler_warnings(diagnosis, posterior.space.keys, "pmcmc"),
            *collapse_warnings(posterior, filtered, particles),
            *_search_warnings(error, agrees),
        ],
        diagnosis=diagnosis,
        paths=paths,
        variables={
            "log_likelihood": ((), log_likelihood, about),
            "log_likelihood_error": ((), error),
        },
    )


def _screen(
    search: Search, particle_filter: ParticleFilter, space: SamplerSpace, seed: int, stage: Stage
) -> np.ndarray:
    """The positions of the best candidates."""
    posterior = search.posterior
    wanted = posterior.fit.starts
    scales = _wide_scales(posterior)
    positions = space.position(search.candidates, np.tile(scales, (len(search.candidates), 1)))
    scores = _scores(particle_filter, space, positions, SCREENING_PARTICLES, 1, seed, stage)
    best = np.argsort(-scores)[:wanted]
    if not search.own_start:
        return positions[best]
    own_start = search.own_start.completed_by(posterior.model, search.candidates[best[0]])
    return np.vstack([space.position(own_start, scales), positions[best[: wanted - 1]]])


def _wide_scales(posterior: Posterior) -> np.ndarray:
    """Noise as wide as the data's own spread lets a poor start be told from a worse one."""
    likelihood = posterior.likelihood
    observed = posterior.observations.observed
    index = likelihood.scale_index
    means = np.bincount(index, observed)[index] / np.bincount(index)[index]
    variances = likelihood.guess_scales(observed, means)
    return np.where(likelihood.is_dispersion, SCREENING_DISPERSION, variances)


def _scores(
    particle_filter: ParticleFilter,
    space: SamplerSpace,
    positions: np.ndarray,
    particles: int,
    repeats: int,
    seed: int,
    stage: Stage,
) -> np.ndarray:
    """By position: the log-likelihood of so many filters together, less the priors' penalty."""
    positions = np.repeat(positions, repeats, 0)
    values = space.values(positions)
    scales = space.scales(positions, values, particle_filter.posterior.likelihood)
    filtered = particle_filter.at(values, scales, particles, seed, stage)
    scores = (filtered.log_likelihood - space.penalty(values)).reshape(-1, repeats)
    return scores[:, 0] if repeats == 1 else averaged(scores)[0]


def _search_warnings(error: float, agrees: np.ndarray) -> list[str]:
    warnings = []
    if not error < LARGE_ERROR:
        warnings.append(f"The log-likelihood is unsure by {error:.2g}. Raise fit.particles.")
    if agrees.sum() == 1 < len(agrees):
        warnings.append(
            "Only one start came this high, so a better fit may exist. Raise fit.starts."
        )
    return warnings

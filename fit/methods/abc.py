"""Approximate Bayesian computation by sequential Monte Carlo, which needs nothing but runs.

Each generation proposes values, runs the engine and draws reports. It keeps the proposals whose
reports come closest to the data, and weighs them by prior over proposal (Beaumont et al. 2009).

- Closeness is measured in a few *summaries*: the values that a regression on this generation's
  runs would guess from the reports (Fearnhead and Prangle 2012).
- What distance remains is taken off by a second, local regression (Beaumont et al. 2002).

Without these two, chance in the runs would keep the intervals far too wide.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...engine.common.errors import InputError
from ...engine.jobs.runner import SHARED, Runner, Stage
from ..model.build import Search
from ..model.posterior import Posterior
from ..model.trajectories import central_quantiles
from .descent import Optima
from .inference import Inference, misweighting_at
from .sampling.chains import Diagnosis
from .sampling.sampler_space import SamplerSpace

# An unknown is a key or a fitted scale. The regressions need some particles for each.
PARTICLES = 400
USUAL_PER_UNKNOWN, FEWEST_PER_UNKNOWN = 40, 20
MOST_UNKNOWNS = 30
RUNS_PER_PARTICLE = 8
FEWEST_GENERATIONS, MOST_GENERATIONS = 3, 20
# The search ends once no unknown's standard deviation has changed by this factor, between two
# generations in which at least this share of the particles count.
SETTLED, EFFECTIVE_SHARE = 1.25, 0.25
# Nor may a mean have moved by so many standard deviations.
LARGEST_SHIFT = 0.75
# A proposal is one of so many particles, moved by a Gaussian with this many times their covariance.
KERNELS, KERNEL_WIDTH = 500, 2
# This share moves so many times as far, so that particles which are too close can spread out again.
FAR_SHARE, FAR = 0.3, 2.5
# The regression sees so many principal components of the reports, and the products of the first.
COMPONENTS, MULTIPLIED = 30, 4
# A fitted standard deviation has a log-uniform prior between these multiples of the data's own.
SD_RANGE = (1e-3, 2)
FEWEST_EFFECTIVE = 100
# Data that lie further from the kept runs than any of those, by this ratio, are unlike the model.
UNLIKE = 1.5
# So many runs at the estimate tell what a random engine expects there.
ESTIMATE_RUNS = 64
LEAST_BATCHES = 8


class _Population(NamedTuple):
    # By particle: its position in the `SamplerSpace`, and its weight. The weights add up to 1.
    positions: np.ndarray
    weights: np.ndarray
    # The distance of the data from the kept runs' reports, over the largest of those runs' own.
    strangeness: float

    @property
    def covariance(self) -> np.ndarray:
        deviations = self.positions - self.weights @ self.positions
        return deviations.T @ (deviations * self.weights[:, None])

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Positions of equal weight, by systematic resampling and in a random order."""
        points = (np.arange(count) + rng.random()) / count
        chosen = np.minimum(np.searchsorted(self.weights.cumsum(), points), len(self.weights) - 1)
        return self.positions[rng.permutation(chosen)]


def runs_per_generation(posterior: Posterior) -> int:
    """Refuses a fit that is beyond this method."""
    fit = posterior.fit
    unknowns = len(posterior.space.keys) + int(posterior.likelihood.is_fitted.sum())
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f'intervals = "abc" takes {MOST_UNKNOWNS} unknowns at most, and this fit has '
            f"{unknowns:,}: the share of runs that come close to the data falls with each one more"
        )
    if fit.particles and fit.particles < FEWEST_PER_UNKNOWN * unknowns:
        raise InputError(f"fit.particles: ABC needs {FEWEST_PER_UNKNOWN * unknowns:,} or more here")
    return RUNS_PER_PARTICLE * (fit.particles or max(PARTICLES, USUAL_PER_UNKNOWN * unknowns))


def by_abc(search: Search, rng: np.random.Generator, runner: Runner) -> Inference:
    posterior = search.posterior
    space = SamplerSpace.of(posterior)
    runs = runs_per_generation(posterior)
    # Any fit of a batch has its own random runs.
    first_run = int(rng.integers(2**30))
    population = None
    has_settled = False
    generation = 0
    while generation < MOST_GENERATIONS and not has_settled:
        if population is None:
            positions = _sample_prior(posterior, space, runs, rng)
            log_weights = np.where(np.isfinite(positions).all(1), 0, -np.inf)
        else:
            positions, log_proposal = _propose(population, runs, rng)
            log_weights = _log_prior(posterior, space, positions) - log_proposal
        name = f"abc-{generation}" if generation else SHARED
        stage = runner.stage(name, f"running generation {generation + 1}")
        numbers = first_run + generation * runs + np.arange(runs)
        reports = _simulate_reports(posterior, space, positions, log_weights, numbers, rng, stage)
        last = population
        population = _select(posterior, positions, log_weights, reports)
        generation += 1
        if last is not None and generation >= FEWEST_GENERATIONS:
            has_settled = _has_settled(population, last)
    assert population is not None

    inference = _summarise(posterior, space, population, rng)
    about = {"generations": generation, "effective_particles": population.effective_size}
    return inference._replace(
        warnings=_warnings(population, has_settled),
        variables={"abc_runs": ((), generation * runs, about)},
    )


def _has_settled(population: _Population, last: _Population) -> bool:
    if min(population.effective_size, last.effective_size) < EFFECTIVE_SHARE * len(last.weights):
        return False
    deviations = np.sqrt(np.diag(population.covariance))
    ratios = deviations / np.sqrt(np.diag(last.covariance))
    shifts = population.weights @ population.positions - last.weights @ last.positions
    has_same_spread = (ratios > 1 / SETTLED) & (ratios < SETTLED)
    return bool((has_same_spread & (np.abs(shifts) < LARGEST_SHIFT * deviations)).all())


def _log_variance_range(posterior: Posterior) -> np.ndarray:
    """By end and fitted scale. For a dispersion it means nothing."""
    likelihood = posterior.likelihood
    observed = posterior.observations.observed
    group = posterior.observations.group
    offset = posterior.observations.offset
    means = (np.bincount(group, observed - offset) / np.bincount(group))[group] + offset
    own = likelihood.guess_scales(observed, means)[likelihood.is_fitted]
    return np.log(np.outer(np.square(SD_RANGE), own))


def _sample_prior(
    posterior: Posterior, space: SamplerSpace, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Positions, which are NaN where a random walk or a pooled key has left its bounds."""
    values = posterior.space.sample_prior(count, rng)
    positions = space.position(values, np.ones((count, space.fitted_scales.shape[1])), edge=1e-12)
    shape = count, len(space.is_dispersion)
    log_dispersions = -np.log(rng.standard_normal(shape) ** 2)
    lowest, highest = _log_variance_range(posterior)
    log_variances = rng.uniform(lowest, highest, shape)
    positions[:, space.keys :] = np.where(space.is_dispersion, log_dispersions, log_variances)
    positions[~posterior.space.contains(values)] = np.nan
    return positions


def _log_prior(posterior: Posterior, space: SamplerSpace, positions: np.ndarray) -> np.ndarray:
    lowest, highest = _log_variance_range(posterior)
    log_scales = positions[:, space.keys :]
    is_in_range = space.is_dispersion | ((lowest <= log_scales) & (log_scales <= highest))
    with np.errstate(all="ignore"):
        return np.where(is_in_range.all(1), space.log_prior(positions), -np.inf)


def _propose(
    population: _Population, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions, and their log-density up to a constant."""
    centres = population.resampled(KERNELS, rng)
    dimensions = centres.shape[1]
    root = np.linalg.cholesky(KERNEL_WIDTH * population.covariance + 1e-18 * np.eye(dimensions))
    middle = centres.mean(0)
    # In these coordinates each kernel is standard normal.
    centres = np.linalg.solve(root, (centres - middle).T).T
    lengths = np.where(rng.random((count, 1)) < FAR_SHARE, FAR, 1)
    moves = lengths * rng.standard_normal((count, dimensions))
    proposals = np.resize(centres, (count, dimensions)) + moves
    log_density = []
    for some in np.array_split(proposals, -(-count // 4096)):
        squares = (some**2).sum(1)[:, None] - 2 * some @ centres.T + (centres**2).sum(1)
        near = np.log(1 - FAR_SHARE) + logsumexp(-squares / 2, axis=1)
        far = np.log(FAR_SHARE / FAR**dimensions) + logsumexp(-squares / (2 * FAR**2), axis=1)
        log_density.append(np.logaddexp(near, far))
    return middle + proposals @ root.T, np.concatenate(log_density)


def _simulate_reports(
    posterior: Posterior,
    space: SamplerSpace,
    positions: np.ndarray,
    log_weights: np.ndarray,
    numbers: np.ndarray,
    rng: np.random.Generator,
    stage: Stage,
) -> np.ndarray:
    """By run and observation. NaN where the values are impossible, or the run fails."""
    likelihood = posterior.likelihood
    observations = posterior.observations.size
    has_prior = np.isfinite(log_weights)
    positions = np.where(has_prior[:, None], positions, 0)
    values = space.values(positions)
    is_possible = has_prior & posterior.simulator.is_possible(values)

    def compute(rows: np.ndarray) -> dict[str, np.ndarray]:
        expected = np.full((len(rows), observations), np.nan)
        possible = rows[is_possible[rows]]
        if len(possible):
            expected[is_possible[rows]] = posterior.simulate(values[possible], numbers[possible])
        return {"expected": expected}

    call = posterior.simulator.engine.layout.runs
    batch_size = max(1, min(4 * call, len(values) // LEAST_BATCHES))
    expected = stage.map(len(values), batch_size, compute)["expected"]
    with np.errstate(all="ignore"):
        scales = likelihood.at_observations(space.scales(positions, values, likelihood))
    has_run = np.isfinite(expected).all(1) & ~np.isnan(scales).any(1)
    reports = np.full(expected.shape, np.nan)
    reports[has_run] = likelihood.sample(expected[has_run], scales[has_run], rng)
    return reports


def _select(
    posterior: Posterior, positions: np.ndarray, log_weights: np.ndarray, reports: np.ndarray
) -> _Population:
    """The proposals whose summaries are nearest to the data's, moved to where they would meet."""
    wanted = len(positions) // RUNS_PER_PARTICLE
    has_run = np.flatnonzero(np.isfinite(reports).all(1))
    if len(has_run) < 2 * wanted:
        raise ArithmeticError(
            f"only {len(has_run):,} of {len(positions):,} proposed values are possible and can be "
            "run. Narrow the bounds, or check the model with `epibatch run`."
        )
    # Row 0 is the data. Square roots give counts of any size about the same noise.
    reports = np.vstack([posterior.observations.observed, reports[has_run]])
    reports = np.sign(reports) * np.sqrt(np.abs(reports))

    # A regression is only good locally, so it sees the nearer half of the runs.
    near_count = max(len(has_run) // 2, 2 * wanted)
    near = np.argsort(_distances(reports, positions.shape[1]), kind="stable")[:near_count]
    reports = reports[np.r_[0, 1 + near]]
    positions = positions[has_run[near]]
    log_weights = log_weights[has_run[near]]

    features = _features(posterior, reports)
    summaries = features @ _regression(features[1:], positions, np.ones(len(positions)))
    errors = positions - summaries[1:]
    root = np.linalg.cholesky(errors.T @ errors / len(errors) + 1e-18 * np.eye(errors.shape[1]))
    misses = np.linalg.solve(root, (summaries[1:] - summaries[0]).T).T
    kept = np.argsort((misses**2).sum(1), kind="stable")[:wanted]

    weights = np.exp(log_weights[kept] - log_weights[kept].max())
    weights /= weights.sum()
    design = np.column_stack([np.ones(len(kept)), misses[kept]])
    slopes = _regression(design, errors[kept], len(kept) * weights)[1:]
    adjusted = summaries[0] + errors[kept] - misses[kept] @ slopes
    # Beyond all that was run, the regression says nothing. The next generation looks further.
    centre = weights @ adjusted
    adjusted += np.clip(centre, positions.min(0), positions.max(0)) - centre

    from_middle = (_standardised(reports[np.r_[0, 1 + kept]]) ** 2).sum(1)
    return _Population(adjusted, weights, float(from_middle[0] / from_middle[1:].max(initial=1)))


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Each column by the mean and the standard deviation of the runs, which follow row 0."""
    deviations = rows[1:].std(0)
    # Where the runs all but agree, a tiny difference must not decide.
    deviations = np.maximum(deviations, 0.01 * deviations.mean() + 1e-100)
    return (rows - rows[1:].mean(0)) / deviations


def _distances(reports: np.ndarray, unknowns: int) -> np.ndarray:
    """Of the runs from the data, in as many principal components as there are `unknowns`.

    The further components are mostly noise. By them the quietest runs would seem nearest, and the
    intervals would be too narrow.
    """
    standardised = _standardised(reports)
    directions = np.linalg.svd(standardised[1:], full_matrices=False)[2][:unknowns]
    return (((standardised[1:] - standardised[0]) @ directions.T) ** 2).sum(1)


def _features(posterior: Posterior, reports: np.ndarray) -> np.ndarray:
    """By row of `reports`: 1, principal components, some of their products, and the logarithm of
    each series' roughness, which tells its noise."""
    standardised = _standardised(reports)
    _, sizes, directions = np.linalg.svd(standardised[1:], full_matrices=False)
    count = min(COMPONENTS, len(reports) // 20, int(np.sum(sizes > 1e-9 * sizes[0])))
    components = standardised @ directions[:count].T / sizes[:count] * np.sqrt(len(reports))
    first, second = np.triu_indices(min(MULTIPLIED, count))
    columns = [np.ones((len(reports), 1)), components, components[:, first] * components[:, second]]

    observations = posterior.observations
    is_in_one_group = observations.group[2:] == observations.group[:-2]
    # The curves have bends of their own, which the leading components hold.
    leading = directions[: min(2 * MULTIPLIED, observations.size // 2)]
    rest = standardised - standardised @ leading.T @ leading
    bends = np.diff(rest, 2, axis=1) ** 2
    for series in np.unique(observations.series[2:][is_in_one_group]):
        roughness = bends[:, is_in_one_group & (observations.series[2:] == series)].mean(1)
        roughness = np.log(roughness + 1e-6 * roughness.mean() + 1e-300)
        columns.append(_standardised(roughness[:, None]))
    return np.hstack(columns)


def _regression(design: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares, by column of `design` and of `targets`. The first column is 1.

    The others have a size of about 1, and a slight ridge holds those that hardly vary.
    """
    weighted = design * weights[:, None]
    ridge = np.diag(np.r_[0, np.full(design.shape[1] - 1, 1e-3)])
    return np.linalg.solve(design.T @ weighted + ridge, weighted.T @ targets)


def _summarise(
    posterior: Posterior, space: SamplerSpace, population: _Population, rng: np.random.Generator
) -> Inference:
    """The estimate is each unknown's posterior median."""
    likelihood = posterior.likelihood
    fit = posterior.fit
    shares = [0.5, *central_quantiles(fit.level)]
    quantiles = np.quantile(
        population.positions, shares, 0, method="inverted_cdf", weights=population.weights
    )
    values = space.values(quantiles)
    estimate = values[:1]
    scales = space.scales(quantiles[:1], estimate, likelihood)
    repeats = ESTIMATE_RUNS if posterior.model.scenario.spec.traits.is_random else 1
    expected = posterior.simulate(np.repeat(estimate, repeats, 0)).mean(0, keepdims=True)
    optima = Optima(
        values=estimate,
        objective=posterior.objective_at(estimate, expected, scales),
        expected=expected,
        scales=scales,
        error_estimate=np.zeros(1),
        converged=np.array([True]),
    )

    positions = population.resampled(fit.draws, rng)
    positions = positions[posterior.simulator.is_possible(space.values(positions))]
    draws = space.values(positions)
    report_factor = np.ones(posterior.observations.size)
    if repeats == 1:
        report_factor = misweighting_at(posterior, optima)
        # The scale's own median has already been fitted to the scatter.
        report_factor = report_factor / report_factor.mean()
    return Inference(
        posterior=posterior,
        optima=optima,
        agrees=np.array([True]),
        ends=values[1:],
        on_bound=np.zeros(space.keys, int),
        draws=draws,
        draw_scales=space.scales(positions, draws, likelihood),
        report_factor=report_factor,
        warnings=[],
        diagnosis=Diagnosis(chains=1, diverged=np.full(len(draws), False)),
    )


def _warnings(population: _Population, has_settled: bool) -> list[str]:
    warnings = []
    if population.strangeness > UNLIKE:
        warnings.append(
            "The data are unlike all the runs that come closest to them, so the intervals cannot "
            "be trusted. Compare them in the plot, and change the model, its noise or the bounds."
        )
    if not has_settled:
        warnings.append(
            f"ABC had not settled after {MOST_GENERATIONS} generations, so the intervals may be "
            "too wide or too narrow. Narrow the bounds, or raise fit.particles."
        )
    if population.effective_size < FEWEST_EFFECTIVE:
        warnings.append(
            f"The draws are worth only {population.effective_size:.0f} independent ones, so the "
            "ends of the intervals are rough. Raise fit.particles."
        )
    return warnings

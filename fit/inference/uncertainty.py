"""How sure a fit is: intervals and draws by the chosen method, and what to warn of."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.schema.fit import Fit
from ..likelihood.knots import Law
from ..likelihood.losses import Loss
from ..likelihood.objective import Objective
from . import laplace, nuts, profile_bootstrap
from .chains import Chains, Diagnosis, diagnosed, doubts
from .descent import Optima
from .evidence import Beliefs
from .identifiability import judge, listed

# Starts whose loss is within this much log-likelihood of the best one's have found its optimum.
AGREEMENT = 0.02
CORRELATED = 0.5
OVERDISPERSED = 2
MANY_MOVED = 0.1
NO_DRAWS = (
    "No draw around the optimum can be run, so the estimate has no bands and gives no forecast. "
    "Narrow the bounds, or give priors."
)


class Uncertainty(NamedTuple):
    # By end and key. NaN where the key is undetermined.
    ends: np.ndarray
    side: np.ndarray
    draws: np.ndarray
    # Of each point about the model.
    variances: np.ndarray
    warnings: list[str]
    # The noise of each draw, and which starts reached the best optimum.
    noise: np.ndarray
    agrees: np.ndarray
    diagnosis: Diagnosis | None = None
    # By parameter: the law of its knots in each draw, where that is learnt.
    laws: dict[str, Law] | None = None


def assess(
    objective: Objective,
    optima: Optima,
    fit: Fit,
    rng: np.random.Generator,
    report: Callable[[str], object] = lambda stage: None,
    beliefs: Beliefs | None = None,
) -> Uncertainty:
    best, targets, loss = optima.take([0]), objective.own_targets(1), objective.loss
    if fit.intervals == "nuts":
        shape = (chains := fit.chain_count()), fit.draws // chains
        sampled = nuts.sample(objective, best, targets, shape, rng, report)
        found = from_chains(
            loss, optima, Chains(*(x[0] for x in sampled)), fit, objective.unknowns.keys, "nuts"
        )
        notes = _on_starts(optima) + _on_residuals(loss, best.fitted[0], found.variances)
        return found._replace(warnings=found.warnings + notes)
    (gaussian,) = found = laplace.gaussians(objective, best, targets, fit.level)
    ends, moved = laplace.intervals(objective, found)[0], 0
    noise, laws = best.noise, None
    if fit.intervals == "bootstrap":
        draws = profile_bootstrap.bootstrap(objective, best, targets, found, fit.draws, rng)
        ends, draws = (
            profile_bootstrap.percentiles(draws, fit.level)[0],
            draws[0, np.isfinite(draws[0, :, 0])],
        )
    elif beliefs:
        draws, (noise, laws), moved = laplace.draw(
            objective, best, gaussian, fit.draws, partial(beliefs.draw, rng=rng)
        )
        ends = (
            np.quantile(draws, [(1 - fit.level) / 2, (1 + fit.level) / 2], axis=0)
            if len(draws)
            else ends
        )
    else:
        draws, _, moved = laplace.draw(
            objective, best, gaussian, fit.draws, lambda count: (gaussian.steps(count, rng), ())
        )
    if fit.intervals == "profile":
        ends = profile_bootstrap.profile(objective, best, targets, found)[0]
    undetermined, notes = judge(objective, optima, gaussian, ends)
    # A Gaussian says nothing true about a key on its bound; the other methods do.
    ends[:, undetermined | ((gaussian.side != 0) & (fit.intervals == "laplace"))] = np.nan
    side = np.where(undetermined, 0, gaussian.side)
    if not len(draws):
        notes.append(NO_DRAWS)
    elif len(draws) < fit.draws:
        notes.append(
            f"{fit.draws - len(draws):,} of {fit.draws:,} draws could not be run, and are left out."
        )
    if moved > MANY_MOVED * fit.draws:
        notes.append(
            f"The fit is far from Gaussian: {moved:,} of {fit.draws:,} draws missed the data, and "
            'were drawn again. For better bands use intervals = "nuts".'
        )
    if gaussian.undetermined.any():
        notes.append("Bands and draws leave out what is undetermined, unless it changes the fit.")
    variances = objective.loss.variances(targets.observed, best.fitted, best.noise)[0]
    notes = [*_on_bounds(objective, side), *notes, *_on_starts(optima)]
    notes += _on_residuals(loss, best.fitted[0], variances)
    noise = loss.given(draws, np.broadcast_to(noise, (len(draws), loss.noises)))
    variances = variances / gaussian.shrinkage
    return Uncertainty(ends, side, draws, variances, notes, noise, agreeing(optima), laws=laws)


def estimate_alone(objective: Objective, optima: Optima, cause: Exception) -> Uncertainty:
    """For a fit whose intervals could not be computed at all."""
    loss, size = objective.loss, len(objective.unknowns.keys)
    failure = f"The intervals could not be computed ({cause}), so this is the estimate alone."
    return Uncertainty(
        ends=np.full((2, size), np.nan),
        side=np.zeros(size, int),
        draws=np.zeros((0, size)),
        variances=loss.variances(loss.points.observed, optima.fitted[:1], optima.noise[:1])[0],
        warnings=[failure, *_on_starts(optima)],
        noise=np.zeros((0, loss.noises)),
        agrees=agreeing(optima),
    )


def from_chains(
    loss: Loss, optima: Optima, chains: Chains, fit: Fit, keys: list[str], method: str
) -> Uncertainty:
    diagnosis, (draws, noise, _) = diagnosed(chains), chains.flat()
    ends = np.quantile(draws, [(1 - fit.level) / 2, (1 + fit.level) / 2], axis=0)
    variances = loss.variances(loss.points.observed, optima.fitted[:1], optima.noise[:1])[0]
    notes, side = doubts(diagnosis, keys, method), np.zeros(len(keys), int)
    return Uncertainty(ends, side, draws, variances, notes, noise, agreeing(optima), diagnosis)


def agreeing(optima: Optima) -> np.ndarray:
    """Which starts reached the best optimum. Exact data leave only rounding to compare."""
    close = np.abs(optima.fitted - optima.fitted[0]).max(1) <= 1e-6 * np.ptp(optima.fitted[0])
    return (optima.objective <= optima.objective[0] + AGREEMENT) | close


def _on_bounds(objective: Objective, side: np.ndarray) -> list[str]:
    unknowns, notes = objective.unknowns, []
    for sign, name, bounds in ((-1, "lower", unknowns.lower), (1, "upper", unknowns.upper)):
        for bound in np.unique(bounds[side == sign]):
            keys = np.array(unknowns.keys)[(side == sign) & (bounds == bound)]
            verb = "ends on its" if len(keys) == 1 else "end on their"
            notes.append(f"{listed(keys)} {verb} {name} bound, {bound:g}.")
    return notes


def _on_starts(optima: Optima) -> list[str]:
    notes, count, agreed = [], len(optima.objective), int(agreeing(optima).sum())
    if not optima.converged[0]:
        notes.append("The best start had not converged when the optimiser stopped.")
    if agreed == 1 < count:
        notes.append(
            "Only one start reached this optimum, so a better one may exist. Raise fit.starts."
        )
    elif 2 * agreed < count:
        notes.append(f"The starts disagree: only {agreed} of {count} reached this optimum.")
    return notes


def _on_residuals(loss: Loss, fitted: np.ndarray, variances: np.ndarray) -> list[str]:
    points, notes = loss.points, []
    if np.abs(fitted - points.observed).max() <= 1e-4 * np.ptp(points.observed):
        return []
    scaled, follows = (
        loss.misfit(points.observed, fitted) / np.sqrt(variances),
        np.diff(points.group) == 0,
    )
    products = np.bincount(points.series[1:], scaled[1:] * scaled[:-1] * follows)
    correlations = products / (np.bincount(points.series, scaled**2)[: len(products)] + 1e-300)
    if (worst := correlations.max()) > CORRELATED:
        notes.append(
            f"Consecutive residuals are correlated ({worst:.2f}), so the intervals are too narrow, "
            f"by up to about {np.sqrt((1 + worst) / (1 - worst)):.0f} times."
        )
    counts = scaled[np.array(loss.kinds)[points.series] == "poisson"]
    if len(counts) and (ratio := np.mean(counts**2)) > OVERDISPERSED:
        notes.append(
            f"The data scatter {ratio:.3g} times as much as Poisson counts, so the intervals are "
            'too narrow. Use loss = "negative_binomial".'
        )
    return notes

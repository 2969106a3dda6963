"""What the data cannot determine, in words."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...engine.common.formatting import listed
from ..model.posterior import Posterior
from .descent import Optima
from .laplace import Gaussian

# A key whose variance the data shrink by less than this share rests on its prior.
LEARNT = 0.2


class Verdict(NamedTuple):
    # By key.
    undetermined: np.ndarray
    warnings: list[str]


def judge(posterior: Posterior, optima: Optima, gaussian: Gaussian, ends: np.ndarray) -> Verdict:
    """`optima` are those of all the starts, the best first, and `ends` the best one's intervals."""
    space = posterior.space
    keys = np.array(space.keys)
    lower, upper = ends
    warnings = []

    def say_undetermined(which: np.ndarray, reason: str) -> None:
        warnings.append(f"The data do not determine {listed(keys[which])}: {reason}.")

    is_flat = gaussian.undetermined
    _, component = connected_components(np.abs(gaussian.flat.T @ gaussian.flat) > 1e-4)
    for number in np.unique(component[is_flat]):
        members = np.flatnonzero(component == number)
        say_undetermined(members, _what_matters(posterior, optima.values[0], gaussian, members))

    fills_bounds = (lower <= space.lower) & (upper >= space.upper) & ~is_flat
    if fills_bounds.any():
        say_undetermined(fills_bounds, "all values within the bounds fit about equally well")

    # A rival optimum lies within the confidence region by its loss, yet far outside the intervals.
    rivals = optima.values[optima.objective < optima.objective[0] + gaussian.quantile**2 / 2]
    slack = (upper - lower) / 2 + 1e-3 * np.abs(optima.values[0])
    is_beyond = ((rivals < lower - slack) | (rivals > upper + slack)) & ~(is_flat | fills_bounds)
    has_rival = is_beyond.any(0)
    if has_rival.any():
        rival = rivals[is_beyond.any(1).argmax()]
        values = [f"{keys[key]} = {rival[key]:.4g}" for key in np.flatnonzero(has_rival)]
        say_undetermined(has_rival, f"another start fits as well with {listed(values)}")

    undetermined = is_flat | fills_bounds | has_rival
    is_assumed = _rests_on_prior(posterior, gaussian) & ~undetermined
    if is_assumed.any():
        warnings.append(f"The prior, more than the data, determines {listed(keys[is_assumed])}.")
    return Verdict(undetermined, warnings)


def _rests_on_prior(posterior: Posterior, gaussian: Gaussian) -> np.ndarray:
    first = posterior.observations.size
    of_priors = gaussian.jacobian[:, first : first + len(posterior.space.centres)]
    of_single_keys = of_priors[:, np.count_nonzero(of_priors, 0) == 1]
    prior_precision = (of_single_keys**2).sum(1)
    variance = (gaussian.influence**2).sum(1)
    return prior_precision * variance > 1 - LEARNT


def _what_matters(
    posterior: Posterior, values: np.ndarray, gaussian: Gaussian, members: np.ndarray
) -> str:
    """Name the one combination of the `members` that matters, if there is one."""
    if len(members) == 1:
        return "it has no effect on the observed series"
    keys = [posterior.space.keys[member] for member in members]
    own = values[members]
    jacobian = gaussian.jacobian[members] / gaussian.unit[members, None]
    slopes = jacobian[:, np.abs(jacobian).sum(0).argmax()]
    flat_directions = round(np.sum(gaussian.flat[:, members] ** 2))
    if flat_directions == len(members) - 1 and slopes.all():
        weights = np.round(slopes / slopes[0], 3)
        if _changes_nothing(posterior, values, members, weights, as_powers=False):
            name = "their sum" if (weights == 1).all() else "the combination"
            text = _written(keys, weights, "{size:g} × {key}", signs="+−")
            return f"only {name}, {text} = {weights @ own:.4g}, is determined"
        if (own > 0).all():
            powers = np.round(slopes * own / (slopes[0] * own[0]), 2)
            if powers.all() and _changes_nothing(
                posterior, values, members, powers, as_powers=True
            ):
                name = "their product" if (powers > 0).all() else "their ratio"
                text = _written(keys, powers, "{key}^{size:g}", signs="×/")
                return f"only {name}, {text} = {np.prod(own**powers):.4g}, is determined"
    return "other combinations of them fit equally well"


def _written(keys: list[str], numbers: np.ndarray, form: str, signs: str) -> str:
    """Such as "a + 2 × b". `signs` are for a positive and a negative number. The first is 1."""
    text = keys[0]
    for key, number in zip(keys[1:], numbers[1:], strict=True):
        term = key if abs(number) == 1 else form.format(key=key, size=abs(number))
        text += f" {signs[int(number < 0)]} {term}"
    return text


def _changes_nothing(
    posterior: Posterior,
    values: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    as_powers: bool,
) -> bool:
    """Move the first key against each of the others, both ways, and compare the curves."""
    first = members[0]
    trials = [values]
    for other, weight in zip(members[1:], weights[1:], strict=True):
        size = min(abs(values[first]), abs(values[other] * weight)) or abs(values[members]).max()
        for share in (-0.1, 0.1):
            trial = values.copy()
            if as_powers:
                trial[[first, other]] *= np.exp([share, -share / weight])
            else:
                trial[[first, other]] += [share * size, -share * size / weight]
            trials.append(trial)
    expected = posterior.predict(np.array(trials)).expected
    changes = np.abs(expected[1:] - expected[0]).max(1)
    changes = changes[np.isfinite(changes)]
    return bool(len(changes) and changes.max() < 1e-6 * np.ptp(expected[0]))

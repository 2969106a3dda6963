"""What the data cannot determine, in words."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..likelihood.objective import Objective
from .descent import Optima
from .laplace import Gaussian

# A key whose variance the data shrink by less than this share rests on its prior.
LEARNT = 0.2
MOST_NAMED = 8


class Verdict(NamedTuple):
    undetermined: np.ndarray
    notes: list[str]


def judge(objective: Objective, optima: Optima, gaussian: Gaussian, ends: np.ndarray) -> Verdict:
    """`optima` are those of all the starts, the best first, and `ends` the best one's intervals."""
    unknowns, keys = objective.unknowns, np.array(objective.unknowns.keys)
    flat, notes = gaussian.undetermined, []
    _, labels = connected_components(np.abs(gaussian.flat.T @ gaussian.flat) > 1e-4)
    for label in np.unique(labels[flat]):
        members = np.flatnonzero(labels == label)
        notes.append(
            f"The data do not determine {listed(keys[members])}: "
            f"{_what_is(objective, optima.values[0], gaussian, members)}."
        )
    loose = (ends[0] <= unknowns.lower) & (ends[1] >= unknowns.upper) & ~flat
    if loose.any():
        notes.append(
            f"The data do not determine {listed(keys[loose])}: "
            "all values within the bounds fit about equally well."
        )
    # A rival optimum lies within the confidence region by its loss, yet far outside the intervals.
    rivals = optima.values[optima.objective < optima.objective[0] + gaussian.quantile**2 / 2]
    slack = (ends[1] - ends[0]) / 2 + 1e-3 * np.abs(optima.values[0])
    beyond = ((rivals < ends[0] - slack) | (rivals > ends[1] + slack)) & ~(flat | loose)
    if (torn := beyond.any(0)).any():
        other = rivals[beyond.any(1).argmax()]
        values = listed([f"{keys[i]} = {other[i]:.4g}" for i in np.flatnonzero(torn)])
        notes.append(
            f"The data do not determine {listed(keys[torn])}: "
            f"another start fits as well with {values}."
        )
    undetermined = flat | loose | torn
    if (assumed := _from_prior(objective, gaussian) & ~undetermined).any():
        notes.append(f"The prior, more than the data, determines {listed(keys[assumed])}.")
    return Verdict(undetermined, notes)


def listed(names: np.ndarray | list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _from_prior(objective: Objective, gaussian: Gaussian) -> np.ndarray:
    priors = gaussian.jacobian[:, len(objective.loss.points.day) :][
        :, : len(objective.unknowns.centres)
    ]
    precision = (priors[:, np.count_nonzero(priors, 0) == 1] ** 2).sum(1)
    return precision * (gaussian.influence**2).sum(1) > 1 - LEARNT


def _what_is(
    objective: Objective, values: np.ndarray, gaussian: Gaussian, members: np.ndarray
) -> str:
    """Name the one combination that matters, if moving along it indeed changes nothing."""
    if len(members) == 1:
        return "it has no effect on the observed series"
    keys, own = [objective.unknowns.keys[i] for i in members], values[members]
    slopes = gaussian.jacobian[members] / gaussian.unit[members, None]
    row = slopes[:, np.abs(slopes).sum(0).argmax()]
    if round(np.sum(gaussian.flat[:, members] ** 2)) == len(members) - 1 and row.all():
        weights = np.round(row / row[0], 3)
        if _holds(objective, values, members, weights, powers=False):
            terms = [
                key if abs(w) == 1 else f"{abs(w):g} × {key}"
                for key, w in zip(keys, weights, strict=True)
            ]
            text = terms[0] + "".join(
                f" {'+−'[int(w < 0)]} {x}" for w, x in zip(weights[1:], terms[1:], strict=True)
            )
            name = "their sum" if (weights == 1).all() else "the combination"
            return f"only {name}, {text} = {weights @ own:.4g}, is determined"
        powers = np.round(row * own / (row * own)[0], 2) if (own > 0).all() else weights * 0
        if powers.all() and _holds(objective, values, members, powers, powers=True):
            terms = [
                key if abs(p) == 1 else f"{key}^{abs(p):g}"
                for key, p in zip(keys, powers, strict=True)
            ]
            text = terms[0] + "".join(
                f" {'×/'[int(p < 0)]} {x}" for p, x in zip(powers[1:], terms[1:], strict=True)
            )
            name = "their product" if (powers > 0).all() else "their ratio"
            return f"only {name}, {text} = {np.prod(own**powers):.4g}, is determined"
    return "other combinations of them fit equally well"


def _holds(
    objective: Objective, values: np.ndarray, members: np.ndarray, weights: np.ndarray, powers: bool
) -> bool:
    """Move the first key against each of the others, both ways, and compare the curves."""
    trials = [values]
    for other, weight in zip(members[1:], weights[1:], strict=True):
        size = (
            min(abs(values[members[0]]), abs(values[other] * weight)) or abs(values[members]).max()
        )
        for share in (-0.1, 0.1):
            trials.append(trial := values.copy())
            if powers:
                trial[[members[0], other]] *= np.exp([share, -share / weight])
            else:
                trial[[members[0], other]] += [share * size, -share * size / weight]
    fitted = objective.predictor(np.array(trials), objective.loss.points, slopes=False).fitted
    changes = np.abs(fitted[1:] - fitted[0]).max(1)
    possible = np.isfinite(changes)
    return bool(possible.any() and changes[possible].max() < 1e-6 * np.ptp(fitted[0]))

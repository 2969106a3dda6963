"""The posterior of a pooling prior's spread, with all other keys integrated out.

At each of some spreads σ, Laplace's method gives the integral (Rue, Martino and Chopin 2009):

    log p(σ | data) = −objective(mode, σ) − log det(curvature) / 2 + constant

The mode is sought on the model that is linearised at the optimum, so no run is needed. With several
spreads, each is taken at the medians of the others.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..model.posterior import Posterior
from .descent import Optima
from .linear_model import LinearModel

# A spread is laid out by the logit of its place between its bounds.
FIRST_LOGITS = np.array([-9.0, -6, -4, -2.5, -1.25, 0, 1.25, 2.5, 5, 9])
REFINEMENTS, FINE = 10, 2000
MOST_NEWTON_STEPS, MOST_HALVINGS = 12, 8
# In log-density.
CLOSE_ENOUGH = 1e-3
# A spread has settled if its posterior has less than this between it and the median.
SETTLED = 0.03
# The other keys' posterior is a mixture of so many Gaussians, at evenly spaced quantiles.
COMPONENTS = 24


class Conditional(NamedTuple):
    """The Gaussian of the other keys, at given spreads."""

    # From the optimum to its mode.
    step: np.ndarray
    # The Cholesky factor of its precision.
    root: np.ndarray
    log_evidence: float

    @property
    def deviations(self) -> np.ndarray:
        inverse = linalg.solve_triangular(self.root, np.eye(len(self.root)), lower=True)
        return np.linalg.norm(inverse, axis=0)


class _Integral:
    """Over all keys but the spreads, each on its own scale."""

    def __init__(self, posterior: Posterior, optima: Optima) -> None:
        self.posterior = posterior
        self.centre = posterior.space.on_scale(optima.values[0])
        self._scales = optima.scales[0]
        self._model = LinearModel.around(posterior, optima)
        space = posterior.space
        # A density of such a key's value is taken to its logarithm.
        self._needs_jacobian = space.is_log_scaled & ~space.has_prior_on_logs & ~space.is_spread

    def values(self, step: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """`spreads` are by key, and count where that is one."""
        space = self.posterior.space
        return np.where(space.is_spread, spreads, space.from_scale(self.centre + step))

    @np.errstate(all="ignore")
    def at(self, spreads: np.ndarray, step: np.ndarray) -> Conditional:
        """By Newton's method, from this `step` on."""
        space = self.posterior.space
        lower, upper = space.scaled_bounds - self.centre
        height = self._objective(step, spreads)
        root = np.eye(len(step))
        for _ in range(MOST_NEWTON_STEPS if np.isfinite(height) else 0):
            gradient, precision = self._slopes(step, spreads)
            root = np.linalg.cholesky(precision)
            is_blocked = ((step <= lower) & (gradient > 0)) | ((step >= upper) & (gradient < 0))
            moves = np.flatnonzero(~(is_blocked | space.is_spread))
            move = np.zeros(len(step))
            move[moves] = -np.linalg.solve(precision[np.ix_(moves, moves)], gradient[moves])
            if -gradient @ move < 2 * CLOSE_ENOUGH:
                break
            trials = [np.clip(step + move / 2**n, lower, upper) for n in range(MOST_HALVINGS)]
            better = next((x for x in trials if self._objective(x, spreads) < height), None)
            if better is None:
                break
            step = better
            height = self._objective(step, spreads)
        log_evidence = -height - np.log(np.diag(root))[~space.is_spread].sum()
        return Conditional(step, root, log_evidence if np.isfinite(log_evidence) else -np.inf)

    def _objective(self, step: np.ndarray, spreads: np.ndarray) -> float:
        space, likelihood = self.posterior.space, self.posterior.likelihood
        values = self.values(step, spreads)
        scales = likelihood.with_stated(values, self._scales)
        log_likelihood = likelihood.log_probs(self._model.expected_after(step), scales).sum()
        penalty = space.prior.penalty(values, space.centres) - step[self._needs_jacobian].sum()
        return float(penalty - log_likelihood)

    def _slopes(self, step: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient, and Fisher's information in place of its curvature."""
        posterior, model = self.posterior, self._model
        space = posterior.space
        values = self.values(step, spreads)
        unit = np.where(space.is_log_scaled, values, 1) * ~space.is_spread
        residuals, jacobian = posterior.objective.linearised(
            values,
            model.expected_after(step),
            model.slopes * model.stretch_after(step) / np.where(unit, unit, 1)[:, None],
            posterior.likelihood.with_stated(values, self._scales),
            posterior.targets(1).take(0),
        )
        jacobian = jacobian * unit[:, None]
        gradient = jacobian @ residuals - self._needs_jacobian
        return gradient, jacobian @ jacobian.T + np.diag(model.curvature_of_bounds)


class _Marginal(NamedTuple):
    """Of one spread."""

    # Rising values, and the chance of less than each.
    values: np.ndarray
    chances: np.ndarray

    def quantile(self, share: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(share, self.chances, self.values))


class Spreads(NamedTuple):
    integral: _Integral
    # By the place of each spread.
    marginals: dict[int, _Marginal]
    # By key: the spreads' medians, and the others' mode there.
    mode: np.ndarray
    is_settled: bool

    def with_own_ends(self, ends: np.ndarray, shares: list[float]) -> np.ndarray:
        """Intervals by end and key, in which each spread gets its quantiles at these `shares`."""
        ends = ends.copy()
        for place, marginal in self.marginals.items():
            ends[:, place] = marginal.quantile(np.array(shares))
        return ends

    def mixture(self, rng: np.random.Generator) -> "Mixture":
        spreads = np.tile(self.mode, (COMPONENTS, 1))
        shares = (np.arange(COMPONENTS) + 0.5) / COMPONENTS
        for place, marginal in self.marginals.items():
            spreads[:, place] = marginal.quantile(rng.permutation(shares))
        no_step = np.zeros(len(self.mode))
        return Mixture(
            spreads=spreads,
            components=[self.integral.at(own, no_step) for own in spreads],
            at_medians=self.integral.at(self.mode, no_step),
        )


class Mixture(NamedTuple):
    """The other keys' posterior, averaged over the spreads. Its Gaussians count alike."""

    # By component and key.
    spreads: np.ndarray
    components: list[Conditional]
    at_medians: Conditional

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Steps from the optimum, and the spreads that each was drawn under."""
        chosen = rng.integers(COMPONENTS, size=count)
        steps = rng.standard_normal((count, self.spreads.shape[1]))
        for number, (mode, root, _) in enumerate(self.components):
            noise = steps[chosen == number].T
            steps[chosen == number] = mode + linalg.solve_triangular(root.T, noise).T
        return steps, self.spreads[chosen]

    def quantiles(self, shares: list[float], deviations: np.ndarray) -> np.ndarray:
        """By share and key, as steps. `deviations` are the keys' own at the spreads' medians, which
        may allow for estimated noise and for bounds."""
        modes = np.array([own.step for own in self.components])
        widths = np.array([own.deviations for own in self.components])
        widths = widths * deviations / self.at_medians.deviations + 1e-300
        low = np.tile((modes - 10 * widths).min(0), (len(shares), 1))
        high = np.tile((modes + 10 * widths).max(0), (len(shares), 1))
        for _ in range(50):
            middle = (low + high) / 2
            is_low = special.ndtr((middle[:, None] - modes) / widths).mean(1) < np.c_[shares]
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return low


def marginalise(posterior: Posterior, optima: Optima) -> Spreads:
    integral = _Integral(posterior, optima)
    spreads = optima.values[0].copy()
    marginals = {}
    is_settled = True
    for place in np.flatnonzero(posterior.space.is_spread).tolist():
        marginal = marginals[place] = _marginal(integral, spreads, place)
        chance = np.interp(spreads[place], marginal.values, marginal.chances)
        is_settled &= abs(chance - 0.5) < SETTLED
        spreads[place] = marginal.quantile(0.5)
    step = integral.at(spreads, np.zeros(len(spreads))).step
    return Spreads(integral, marginals, integral.values(step, spreads), bool(is_settled))


def _marginal(integral: _Integral, spreads: np.ndarray, place: int) -> _Marginal:
    """Points are added where the most probability lies between two."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    space = integral.posterior.space
    box = space.box.of_keys(np.array([place]))
    steps = {}
    log_densities = {}

    def value_at(logit: np.ndarray) -> np.ndarray:
        return box.values(box.width * special.expit(logit))

    def add(logit: float) -> None:
        value = value_at(np.array([logit]))
        nearest = min(steps, key=lambda other: abs(other - logit), default=None)
        first = np.zeros(len(spreads)) if nearest is None else steps[nearest]
        own = integral.at(np.where(np.arange(len(spreads)) == place, value, spreads), first)
        jacobian = box.jacobian_diagonal(value) / (1 + np.cosh(logit))
        if space.has_prior_on_logs[place]:
            jacobian = jacobian / value
        steps[logit] = own.step
        log_densities[logit] = own.log_evidence + np.log(jacobian.item())

    now = special.logit(np.clip(box.coordinates(spreads[[place]]) / box.width, 1e-4, 1 - 1e-4))
    for logit in sorted(FIRST_LOGITS.tolist(), key=lambda x: abs(x - now.item())):
        add(logit)
    for _ in range(REFINEMENTS):
        logits, heights = np.array(sorted(log_densities.items())).T
        # A peak may hide between two points, so lower ones count for more than their height.
        promise = np.maximum(heights[:-1], heights[1:]) / 3 + 2 * np.log(np.diff(logits))
        add(float(logits[promise.argmax() :][:2].mean()))

    logits, heights = np.array(sorted(log_densities.items())).T
    if not np.isfinite(heights.max()):
        raise ArithmeticError(f"no value of {space.keys[place]} within its bounds gives a prior")
    fine = np.linspace(logits[0], logits[-1], FINE)
    heights = np.maximum(heights - heights.max(), -1e3)
    # A spline follows a peak best, but would swing beside the cliffs of its tails.
    log_density = PchipInterpolator(logits, heights)(fine)
    near = logits[heights > -8]
    if len(near) > 3 and np.all(heights[(logits >= near[0]) & (logits <= near[-1])] > -8):
        is_near = (fine >= near[0]) & (fine <= near[-1])
        log_density[is_near] = CubicSpline(near, heights[heights > -8])(fine[is_near])
    density = np.exp(log_density)
    return _Marginal(value_at(fine), (np.cumsum(density) - density / 2) / density.sum())

"""The posterior: the one path from the free keys' values to a density, which all methods take.

values ─ Simulator ─→ curves ─ ObservationModel ─→ expected ─ Likelihood, JointPrior ─→ density
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...engine.distributions.arrays import array_namespace
from ...engine.population.resolution import Resolution, locations_of, places_among
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Fit
from ..data.case_data import CaseData
from ..data.observations import Observations
from .likelihood import SCALE_STEPS, Likelihood
from .observation import ObservationModel
from .parameters import ParameterSpace
from .priors import JointPrior
from .simulator import Simulator

# A prior's remainder joins least squares as the residual WEIGHTLESS + remainder / WEIGHTLESS. Its
# square then has the remainder's gradient, and next to no curvature.
WEIGHTLESS = 1e6


class Targets(NamedTuple):
    """What each fit of a batch aims at. A bootstrap gives each its own."""

    # By observation, and by residual of the prior.
    observed: Any
    centres: Any

    def take(self, which: np.ndarray | int) -> Self:
        return self._make(part[which] for part in self)


class Objective(NamedTuple):
    """The negative log-posterior, given what the model expects. For NumPy and JAX arrays.

    Fitted scales are at their likeliest, and knots and log-normal priors count in the logarithm.
    """

    likelihood: Likelihood
    prior: JointPrior

    def value(self, values: Any, expected: Any, scales: Any, targets: Targets) -> tuple[Any, Any]:
        """Likelier scales, and the objective with them. It is infinite for a failed run.

        `scales` may be NaN where nothing is known of them yet.
        """
        xp = array_namespace(expected)
        likelihood = self.likelihood
        guessed = likelihood.guess_scales(targets.observed, expected)
        scales = likelihood.with_stated(values, xp.where(xp.isnan(scales), guessed, scales))
        scales, log_likelihood = likelihood.improve_scales(targets.observed, expected, scales)
        objective = self.prior.penalty(values, targets.centres) - log_likelihood
        return scales, xp.where(xp.isfinite(objective), objective, np.inf)

    def gradients(
        self, values: Any, expected: Any, scales: Any, targets: Targets
    ) -> tuple[Any, Any]:
        """Of one fit's objective: by what is expected of each observation, and by each key."""
        likelihood = self.likelihood
        residuals = likelihood.residuals(targets.observed, expected, scales)
        by_expected = likelihood.weights(expected, scales) * residuals
        by_key = (self.prior.residuals(values) - targets.centres) @ self.prior.jacobian(values)
        if self.prior.has_remainder:
            by_key += self.prior.remainder_gradient(values)
        if terms := likelihood.scale_terms(values, targets.observed, expected, scales):
            by_key += terms.jacobian @ terms.residuals
        return by_expected, by_key

    def linearised(
        self, values: Any, expected: Any, slopes: Any, scales: Any, targets: Targets
    ) -> tuple[Any, Any]:
        """Weighted residuals, and their Jacobian by key and residual.

        They are those of the observations, the prior, the stated scales and any remainder. Least
        squares on them is a step of Fisher scoring, whatever the loss.
        """
        xp = array_namespace(expected)
        likelihood = self.likelihood
        root_weights = xp.sqrt(likelihood.weights(expected, scales))
        residuals = [
            root_weights * likelihood.residuals(targets.observed, expected, scales),
            self.prior.residuals(values) - targets.centres,
        ]
        jacobians = [
            slopes * root_weights[..., None, :],
            self.prior.jacobian(values).swapaxes(-1, -2),
        ]
        if terms := likelihood.scale_terms(values, targets.observed, expected, scales):
            residuals.append(terms.residuals)
            jacobians.append(terms.jacobian)
        if self.prior.has_remainder:
            residuals.append(xp.full_like(values[..., :1], WEIGHTLESS))
            jacobians.append(self.prior.remainder_gradient(values)[..., None] / WEIGHTLESS)
        return xp.concatenate(residuals, -1), xp.concatenate(jacobians, -1)


@dataclass(frozen=True, eq=False)
class FitModel:
    """The model's side of a fit. It needs no case data, so a stored fit can be forecast by it."""

    scenario: Scenario
    day_zero: np.datetime64
    space: ParameterSpace
    simulator: Simulator
    observation: ObservationModel

    @property
    def resolutions(self) -> Mapping[str, Resolution]:
        """By series."""
        return self.simulator.problem.steering.resolutions

    @property
    def locations(self) -> list[str]:
        return locations_of(self.resolutions.values())

    def by_location(self, series: str, curves: np.ndarray) -> np.ndarray:
        """From a series by run, day and its own cells. Other series' locations hold 0."""
        by_cell = curves.reshape(*curves.shape[:2], -1)
        spread_out = np.zeros((*by_cell.shape[:2], len(self.locations) or 1))
        spread_out[..., places_among(self.resolutions[series], self.locations)] = by_cell
        return spread_out

    def dims_of(self, output: str) -> dict[str, list[str]]:
        """In a fit's store, with their labels. Any other output is as fine as some series is."""
        if output in self.resolutions:
            return self.resolutions[output].dims(output)
        problem = self.simulator.problem
        tree = self.scenario.model.observables.get(output, output)
        dims = problem.expansion.indexer.dims_of(tree)
        return problem.strata.axes.labels(set(dims).difference(problem.spec.output.sum_over))

    @property
    def fit(self) -> Fit:
        assert self.scenario.spec.fit
        return self.scenario.spec.fit

    def reported(self, outputs: dict[str, np.ndarray], values: np.ndarray) -> list[np.ndarray]:
        """The series among runs' `outputs`, after their delays and weekday patterns."""
        curves = [outputs[name] for name in self.observation.names]
        return self.observation.report_runs(curves, values)


class Prediction(NamedTuple):
    """By run. All is NaN where the values are impossible, or the run fails."""

    # By observation.
    expected: np.ndarray
    # By key and observation, if they were asked for.
    slopes: np.ndarray | None
    error_estimate: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model with its data. `values` are by run and key."""

    model: FitModel
    data: CaseData
    likelihood: Likelihood
    # For one of a batch of fits: the number of observations that all are padded to.
    padded_size: int = 0

    @property
    def fit(self) -> Fit:
        return self.model.fit

    @property
    def space(self) -> ParameterSpace:
        return self.model.space

    @property
    def simulator(self) -> Simulator:
        return self.model.simulator

    @property
    def observations(self) -> Observations:
        return self.likelihood.observations

    @property
    def objective(self) -> Objective:
        return Objective(self.likelihood, self.space.prior)

    def targets(self, count: int) -> Targets:
        """The real data and priors, for so many fits."""
        observed = self.observations.observed
        centres = self.space.centres
        return Targets(
            observed=np.broadcast_to(observed, (count, len(observed))),
            centres=np.broadcast_to(centres, (count, len(centres))),
        )

    def simulate(self, values: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray:
        """What is expected by run and observation, by any engine and to its tolerance."""
        return self.expected_from(self.simulator.run(values, runs), values)

    def expected_from(self, outputs: dict[str, np.ndarray], values: np.ndarray) -> np.ndarray:
        """The same from the runs' `outputs`."""
        return self.likelihood.expected_from(self.model.reported(outputs, values), values)

    def predict(self, values: np.ndarray, with_slopes: bool = False) -> Prediction:
        """The same for a model with derivatives, at the simulator's `substeps`."""
        observation = self.model.observation
        linear = self.simulator.linearise(values, with_slopes)
        slopes = None
        with np.errstate(all="ignore"):
            if with_slopes:
                curves, by_key = observation.report_runs_with_slopes(
                    linear.curves, linear.slopes, values
                )
                by_lane = [slope.reshape(-1, *slope.shape[2:]) for slope in by_key]
                slopes = self.observations.changes_in(by_lane).reshape(*values.shape, -1)
            else:
                curves = observation.report_runs(linear.curves, values)
            expected = self.likelihood.expected_from(curves, values)
            if with_slopes:
                slopes = self.likelihood.truncated_slopes(slopes, expected, values)
        return Prediction(
            expected=np.where(linear.ok[:, None], expected, np.nan),
            slopes=slopes,
            error_estimate=np.where(linear.ok, linear.error_estimate, np.nan),
        )

    def linearised(
        self, values: np.ndarray, scales: np.ndarray, targets: Targets
    ) -> tuple[np.ndarray, np.ndarray]:
        """By run: `Objective.linearised`."""
        expected, slopes, _ = self.predict(values, with_slopes=True)
        return self.objective.linearised(values, expected, slopes, scales, targets)

    def objective_at(self, values: np.ndarray, expected: np.ndarray, scales: Any) -> np.ndarray:
        """By run, on the real data. Fitted scales take one step from `scales`."""
        with np.errstate(all="ignore"):
            return self.objective.value(values, expected, scales, self.targets(len(values)))[1]

    def likeliest_scales(self, values: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """By run and scale."""
        likelihood = self.likelihood
        observed = self.observations.observed
        with np.errstate(all="ignore"):
            scales = likelihood.with_stated(values, likelihood.guess_scales(observed, expected))
            for _ in range(SCALE_STEPS):
                scales, _ = likelihood.improve_scales(observed, expected, scales)
        return scales

    def with_substeps(self, substeps: int) -> Self:
        simulator = replace(self.simulator, substeps=substeps)
        return replace(self, model=replace(self.model, simulator=simulator))

    def holding_scales(self, held: np.ndarray) -> Self:
        """With fitted scales kept at these values, where they are not NaN."""
        return replace(self, likelihood=replace(self.likelihood, held=held))

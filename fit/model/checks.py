"""What can be wrong with a model of the reports, before and after it is fitted."""

import numpy as np

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ...engine.expressions import expression
from ...engine.expressions.definitions import mentioned_in, with_what_they_read
from ...engine.scenario.scenario import Scenario
from ..data.observations import Observations
from .delays import GivenDelay
from .posterior import FitModel, Posterior

# The share of the first reports that may stem from before day 0 without a warning.
FROM_BEFORE = 0.1
# A share may pass 0 or 1 by this much without a warning.
ROUNDING = 1e-6


def can_be_reported(model: FitModel, values: np.ndarray) -> np.ndarray:
    """Which rows of `values` give every delay and scale a size above 0. Some must."""
    is_allowed = np.full(len(values), True)
    run_in = model.fit.run_in
    for series in model.observation.series:
        formulas = {}
        if series.delay:
            formulas = {f"delay.{key}": formula for key, formula in series.delay.formulas.items()}
        if series.truncation:
            formulas |= {f"truncation.{key}": x for key, x in series.truncation.formulas.items()}
        if series.stated_scale:
            formulas[str(series.noise.scale_key)] = series.stated_scale
        for key, formula in formulas.items():
            with np.errstate(all="ignore"):
                is_allowed &= ~np.isnan(formula(values))
            if not is_allowed.any():
                raise InputError(f"fit.observe.{series.name}.{key}: it must be above 0, and is not")
        if series.delay and run_in:
            days = series.delay.least_reach(values[is_allowed])
            if days > run_in:
                raise InputError(
                    f"fit.observe.{series.name}.delay: it takes {days:.3g} days, which is longer "
                    f"than the run-in of {run_in}. The first reports would stem from before day 0. "
                    "Raise fit.run_in."
                )
    return is_allowed


def run_in_warnings(model: FitModel, observations: Observations, values: np.ndarray) -> list[str]:
    """One for each delay that, at this vector of `values`, reaches back before day 0."""
    warnings = []
    for number, series in enumerate(model.observation.series):
        if not series.delay:
            continue
        past_days = int(observations.day[observations.series == number].min())
        if series.is_total and isinstance(series.delay, GivenDelay):
            # A total has its first rise on day 1.
            past_days -= 1
        share = series.delay.share_later_than(values, past_days)
        if share > FROM_BEFORE:
            warnings.append(
                f"The delay of {series.name} is longer than the run-in for {share:.0%} of the "
                "first reports, and the model has no events before day 0. Unless the outbreak "
                "began then, raise fit.run_in."
            )
    return warnings


def share_warnings(posterior: Posterior, expected: np.ndarray) -> list[str]:
    """One for each series of shares whose output, as `expected` of its reports, is no share."""
    is_share = posterior.likelihood.where_noise(lambda noise: noise.has_trials)
    excess = np.where(is_share, np.maximum(expected - 1, -expected), 0)
    warnings = []
    for number, name in enumerate(posterior.model.observation.names):
        own = np.where(posterior.observations.series == number, excess, 0)
        if own.max() > ROUNDING:
            warnings.append(
                f"The output of {name} must be a share from 0 to 1, and at the estimate it reaches "
                f"{expected[own.argmax()]:.4g}. Such reports say nothing of the keys. Should it be "
                "divided by N?"
            )
    return warnings


def hand_pooling_warnings(scenario: Scenario) -> list[str]:
    """One for each free spread that multiplies free deviations by place, as in exp(tau * z)."""
    assert scenario.spec.fit
    free = scenario.spec.fit.free
    deviations = {key for key, x in free.items() if x.by and x.prior and x.min < 0}
    spreads = {key for key, x in free.items() if not (x.by or x.every)}
    texts = [value for value in scenario.parameters.values() if isinstance(value, str)]
    trees = [*map(expression.parse, texts), *(flow.rate for flow in scenario.model.flows)]
    pairs = set()
    for call in (call for tree in trees for call in expression.calls_in(tree)):
        factors = {part for part in call.arguments if isinstance(part, str)}
        if call.function == "*" and factors & deviations and factors & spreads:
            pairs.add((min(factors & spreads), min(factors & deviations)))
    return [
        f"{spread} × {deviation} pools the places by hand. The estimate is then a joint optimum, "
        f"where {spread} can be several times too large. Free the value of each place, and name "
        'the spread in its prior, as in prior = { median = "typical", factor = "spread" }.'
        for spread, deviation in sorted(pairs)
    ]


def require_enough_data(model: FitModel, observations: Observations, in_batch: bool) -> None:
    """A key with a prior, or a knot that follows another, needs no observation of its own."""
    keys = max(len(model.space.keys) - len(model.space.centres), 1)
    if observations.size <= keys:
        raise InputError(
            f"{counted(observations.size, 'observation')} cannot determine "
            f"{counted(keys, 'free key')}"
        )
    for number, series in enumerate(model.observation.series):
        distinct = len(np.unique(observations.observed[observations.series == number]))
        if not distinct:
            raise InputError(f"there are no data on {series.name}")
        # In a quiet spell a count may well stay at 0, and its forecast is wanted all the same.
        may_stand_still = (in_batch and series.noise.is_count) or not model.fit.must_vary(
            series.name
        )
        if distinct == 1 and not may_stand_still:
            raise InputError(f"the data on {series.name} do not vary, so there is nothing to fit")


def require_spreads_in_priors_only(model: FitModel) -> None:
    """A spread is estimated with the keys under it integrated out, and the model as it is."""
    problem = model.simulator.problem
    dynamics = problem.dynamics
    trees = [*dynamics.flow_trees, *dynamics.start.trees, *dict(dynamics.computed).values()]
    read = dynamics.reported.union(*map(expression.names, trees))
    for name, tree in reversed(dynamics.definitions):
        read |= expression.names(tree) if name in read else set()
    of_reports = {x: y for x, y in model.fit.expressions.items() if x.startswith("fit.observe.")}
    read |= with_what_they_read(mentioned_in(of_reports.values()), model.scenario.parameters)
    for key in np.array(model.space.keys)[model.space.is_spread]:
        if problem.varied[key].split(".")[1] in read:
            raise InputError(
                f"fit.free.{key}: it is the spread of a prior, so the model and its reports cannot "
                "read it too. Give them a parameter of their own."
            )

"""What can be wrong with a model of the reports, before and after it is fitted."""

import numpy as np

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ..data.observations import Observations
from .delays import GivenDelay
from .posterior import FitModel

# The share of the first reports that may stem from before day 0 without a warning.
FROM_BEFORE = 0.1


def can_be_reported(model: FitModel, values: np.ndarray) -> np.ndarray:
    """Which rows of `values` give every delay and scale a size above 0. Some must."""
    is_allowed = np.full(len(values), True)
    run_in = model.fit.run_in
    for series in model.observation.series:
        formulas = {}
        if series.delay:
            formulas = {f"delay.{key}": formula for key, formula in series.delay.formulas.items()}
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
        may_stand_still = in_batch and series.noise.is_count
        if distinct == 1 and not may_stand_still:
            raise InputError(f"the data on {series.name} do not vary, so there is nothing to fit")

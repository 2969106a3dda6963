"""Where a search may begin: well-spread candidates, and the user's own `start_from`."""

from typing import NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located, require_known
from ...engine.common.formatting import listed
from ...engine.io.inputs import Inputs
from ...engine.problem import feasibility
from ...engine.store.attributes import StoreMetadata
from ...engine.store.read import open_results
from .checks import can_be_reported
from .posterior import FitModel

CANDIDATES_PER_START = 32


def spread_candidates(model: FitModel) -> np.ndarray:
    """By candidate and key: points within the bounds at which the model can be run."""
    simulator = model.simulator
    with located("fit.free"):
        count = CANDIDATES_PER_START * model.fit.starts
        points = model.space.spread(count, model.scenario.spec.seed)
        is_possible = simulator.is_possible(points)
        if not is_possible.any():
            with located("nothing within the bounds is possible"):
                feasibility.check(simulator.problem, simulator.columns(points))
    points = points[is_possible]
    return points[can_be_reported(model, points)]


class OwnStart(NamedTuple):
    """What `start_from` gives."""

    # By key, as a fit names it, or by entry of [fit.free].
    values: dict[str, float]
    # By parameter: the dates and the values of an earlier fit's knots.
    knots: dict[str, tuple[np.ndarray, np.ndarray]]

    def as_vector(self, model: FitModel) -> np.ndarray:
        """By key. NaN where it says nothing. A knot takes the earlier curve's value on its date."""
        space = model.space
        entries = list(model.fit.free)
        vector = np.full(len(space.keys), np.nan)
        for place, (key, entry) in enumerate(zip(space.keys, space.entry, strict=True)):
            if key in self.values:
                vector[place] = self.values[key]
            elif entry >= 0:
                vector[place] = self.values.get(entries[entry], np.nan)
        for name, knots in space.knots.items():
            if name in self.knots:
                dates, values = self.knots[name]
                days = (dates - model.day_zero).astype(int)
                vector[knots.places] = np.exp(np.interp(knots.days, days, np.log(values)))
        return vector

    def completed_by(self, model: FitModel, candidate: np.ndarray) -> np.ndarray:
        """A start within the bounds, which takes from `candidate` whatever this does not say."""
        vector = self.as_vector(model)
        vector = np.where(np.isnan(vector), candidate, vector)
        return np.clip(vector, model.space.lower, model.space.upper)


def read_own_start(model: FitModel, inputs: Inputs) -> tuple[OwnStart | None, list[str]]:
    """Also gives warnings."""
    given = model.fit.start_from
    if given is None:
        return None, []
    space = model.space
    with located("fit.start_from"):
        if isinstance(given, dict):
            require_known("free key", given, [*model.fit.free, *space.keys])
            own_start = OwnStart(given, {})
        else:
            own_start = _from_store(given, inputs)
        vector = own_start.as_vector(model)
        if np.isnan(vector).all():
            raise InputError("it has a value for none of this fit's free keys")
        keys = np.array(space.keys)
        outside = listed(keys[(vector < space.lower) | (vector > space.upper)])
        if outside and isinstance(given, dict):
            raise InputError(f"the value of {outside} lies outside its bounds")
    if outside:
        return own_start, [f"fit.start_from has {outside} outside the bounds, and starts on them."]
    return own_start, []


def _from_store(name: str, inputs: Inputs) -> OwnStart:
    with inputs.open(name) as source:
        fit = open_results(source.path)
        if fit.attrs["kind"] != "fit":
            raise InputError(f"this store holds a {fit.attrs['kind']}, not a fit")
        values = fit["estimate"].to_series().to_dict()
    day_zero = fit["curve_date"].values[0].astype("datetime64[D]")
    knots = {}
    for parameter, schedule in StoreMetadata(fit).schedules.items():
        kind = "factors" if "factors" in schedule else "values"
        keys = [f"schedules.{parameter}.{kind}.{knot}" for knot in range(len(schedule["days"]))]
        # The first of the factors is fixed at 1.
        curve = np.array([values.pop(key, 1.0) for key in keys])
        knots[parameter] = day_zero + np.array(schedule["days"]) * ONE_DAY, curve
    return OwnStart({str(key): value for key, value in values.items()}, knots)

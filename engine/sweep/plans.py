"""A stored plan, as the schedules that replay it."""

import numpy as np

from ..common.errors import InputError, located
from ..io.inputs import Inputs
from ..scenario.scenario import Scenario
from ..schema.interventions import ScheduleSpec
from ..schema.section import validate
from ..store.attributes import StoreMetadata


def changes_of_plan(
    name: str, scenario: Scenario, inputs: Inputs
) -> tuple[dict[str, ScheduleSpec], dict[str, float]]:
    """By key, a schedule for each control; and the numbers of those that are no parameters."""
    from ..store.read import open_results

    schedules, numbers = {}, {}
    with located("plan"), inputs.open(name) as source:
        plan = open_results(source.path)
        if plan.attrs["kind"] != "plan":
            raise InputError(f"this store holds a {plan.attrs['kind']}, not a plan")
        if "run" in plan.dims:
            raise InputError("it holds a plan for each point of a sweep, and a scenario takes one")
        start = plan["date"].values[0].astype("datetime64[D]").item() if "date" in plan else None
        if start and start != scenario.spec.day_zero:
            raise InputError(
                f"its day 0 is {start}, but this scenario's is {scenario.spec.day_zero}"
            )
        about = StoreMetadata(plan)
        for key, stored in zip(about.scenario["optimise"]["controls"], about.controls, strict=True):
            control = plan[f"control_{stored}"]
            key = key.removeprefix("parameters.")
            if "." in key:
                numbers[scenario.full_key(key)] = float(control[-1])
            elif control.ndim == 1:
                schedules[key] = _through(control.values)
            else:
                levels = control[control.dims[1]].values
                for level, by_day in zip(levels, control.values.T, strict=True):
                    schedules[f"{key}.{level}"] = _through(by_day)
    return schedules, numbers


def _through(by_day: np.ndarray) -> ScheduleSpec:
    """Straight lines between the days on which a control bends."""
    days = np.flatnonzero(np.isfinite(by_day))
    values = by_day[days]
    is_knot = np.r_[True, np.abs(np.diff(values, 2)) > 1e-9 * np.abs(values).max(), True]
    knots = {"days": days[is_knot].tolist(), "values": values[is_knot].tolist()}
    return validate(ScheduleSpec, knots | {"shape": "linear"})

"""A stored fit, as the source of a sweep's values."""

import numpy as np

from ..common.errors import InputError, located
from ..io.inputs import Inputs
from ..scenario.scenario import Scenario
from ..store.attributes import About


class Fitted:
    """`scenario` is the given one, with the fit's day 0 and the schedules of its knots."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        from ..store.read import open_results

        spec = scenario.spec
        with located("sweep.fit"), inputs.open(spec.sweep.fit or "") as source:
            fit = open_results(source.path)
            if fit.attrs["kind"] != "fit":
                raise InputError("this store holds a sweep, not a fit")
            rows = fit["estimate"].values[None]
            if wanted := spec.sweep.draws:
                if wanted > (stored := fit.sizes.get("draw", 0)):
                    raise InputError(
                        f"it holds {stored:,} draws, not {wanted:,}. Fit again with more fit.draws."
                    )
                rows = fit["draws"].values[:wanted]
            start = fit["curve_date"].values[0].astype("datetime64[D]").item()
            if spec.day_zero not in (None, start):
                raise InputError(f"its day 0 is {start}, but this scenario's is {spec.day_zero}")
            schedules = About(fit).schedules
            for name in schedules.keys() & spec.schedules.keys():
                raise InputError(
                    f"the fit gives {name} a schedule, so this scenario cannot. To change it from "
                    "some day on, schedule another parameter that multiplies it."
                )
            changes = {f"schedules.{name}": table for name, table in schedules.items()}
            self.scenario = scenario.replace(changes | {"start": start})
            _check_assumptions(About(fit).scenario, scenario)
        self.count = len(rows)
        self.values: dict[str, np.ndarray] = dict(
            zip(fit["parameter"].values.tolist(), rows.T, strict=True)
        )


def _check_assumptions(fitted: dict, scenario: Scenario) -> None:
    """Estimates made for a population or for stages mean something else without them."""
    free = fitted["fit"]["free"]
    for key in ("population", "stages"):
        if key not in free and fitted.get(key) and key not in scenario.spec.model_fields_set:
            raise InputError(f"the fit has {key} = {fitted[key]}, so set `{key}` here too")

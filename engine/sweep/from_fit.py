"""A stored fit, as the source of a sweep's values."""

from typing import Any

import numpy as np

from ..common.errors import InputError, located
from ..io.inputs import Inputs
from ..problem.dynamics import MOBILITY_SCALE
from ..scenario.definitions import mentioned_in
from ..scenario.expression import NAME
from ..scenario.scenario import Scenario
from ..schema.fit import Fit
from ..schema.section import validate
from ..store.attributes import About


class Fitted:
    """`scenario` is the given one, with the fit's day 0 and the schedules of its knots.

    If it `inherits`, it also has the fit's assumptions wherever it states none of its own.
    """

    def __init__(self, scenario: Scenario, inputs: Inputs, inherits: bool) -> None:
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
                # The draws of a chain resemble their neighbours.
                spaced = np.arange(wanted) * stored // wanted
                rows = fit["draws"].values[spaced if "chain" in fit.coords else slice(wanted)]
            start = fit["curve_date"].values[0].astype("datetime64[D]").item()
            if spec.day_zero not in (None, start):
                raise InputError(f"its day 0 is {start}, but this scenario's is {spec.day_zero}")
            schedules = About(fit).schedules
            for name in schedules.keys() & spec.schedules.keys():
                if (own := spec.schedules[name]).days or own.file:
                    raise InputError(
                        f"the fit gives {name} a schedule, so this scenario can only add an "
                        f'expression, such as "{name} * factor", and schedule that factor.'
                    )
                schedules[name]["expression"] = own.expression
            changes = {f"schedules.{name}": table for name, table in schedules.items()}
            assumed = _assumptions(About(fit), scenario, fit["parameter"].values.tolist())
            if assumed and not inherits:
                inputs.cautions.append(
                    f"This store was begun without the fit's {', '.join(assumed)}, and goes on "
                    "so. Run it again with --overwrite to take them."
                )
            self.scenario = scenario.replace(
                (assumed if inherits else {}) | changes | {"start": start}
            )
        self.count = len(rows)
        # Delays, dispersions and weekday patterns belong to the register, and not to the model.
        observing = validate(Fit, About(fit).scenario["fit"]).expressions.values()
        idle = {word for text in observing for word in NAME.findall(text)}
        idle -= {*self.scenario.parameters, *About(fit).model["parameters"]}
        self.values: dict[str, np.ndarray] = {
            key: column
            for key, column in zip(fit["parameter"].values.tolist(), rows.T, strict=True)
            if key.removeprefix("parameters.") not in idle
        }


def _assumptions(about: About, scenario: Scenario, free: list[str]) -> dict[str, Any]:
    """The fit's fixed values that `scenario` does not set. Estimates mean nothing without them."""
    fitted, spec, found = about.scenario, scenario.spec, {}
    for key in ("zones", "ages"):
        if fitted.get(key) and not getattr(spec, key):
            raise InputError(f"the fit has [{key}], so give that table here too")
    # What a schedule of the fit reads comes along with it.
    known = {*scenario.parameters, *fitted["parameters"].keys() - about.model["parameters"].keys()}
    known -= {MOBILITY_SCALE} - scenario.parameters.keys()
    for name, value in fitted["parameters"].items():
        if name in known - spec.parameters.keys() and value != scenario.parameters.get(name):
            found[f"parameters.{name}"] = value
    for table in ("initial", "stages", "schedules"):
        names = known if table == "schedules" else scenario.model.compartments
        given = {n: x for n, x in fitted.get(table, {}).items() if n not in getattr(spec, table)}
        found |= {
            f"{table}.{name}": x for name, x in given.items() if name.partition(".")[0] in names
        }
    if fitted.get("population") and not spec.population:
        found["population"] = fitted["population"]
    if fitted.get("pulses") and not spec.pulses:
        found["pulses"] = fitted["pulses"]
    # A parameter that is none of the model's must be read by something that was taken over.
    texts = [x.get("expression") if key.startswith("schedules.") else x for key, x in found.items()]
    read = mentioned_in(texts)
    unread = {f"parameters.{name}" for name in known - scenario.parameters.keys() - read}
    varied = {*spec.sweep.values, *free}
    varied |= {f"parameters.{key}" for key in varied if key in scenario.parameters}
    return {key: value for key, value in found.items() if key not in varied | unread}

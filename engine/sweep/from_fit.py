"""A stored fit, as the source of a sweep's values."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.errors import InputError, located
from ..expressions.expression import NAME, is_weighted_sum
from ..io.inputs import Inputs
from ..scenario.scenario import Scenario
from ..schema.fit import Fit
from ..schema.section import validate
from ..store.attributes import StoreMetadata
from . import fit_assumptions
from .fit_measures import FitMeasures
from .last_states import LastStates

if TYPE_CHECKING:
    import xarray as xr

# The keys that count people.
HEADCOUNTS = ("initial.", "population")


class Edition(IntEnum):
    """The rules that a sweep is planned by. A half-done store keeps those it began with."""

    FORMAT_1 = 1
    # Of format 2, and without seals.
    UNSEALED = 2
    CURRENT = 3

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Edition":
        """From a store's attributes, which are empty if there is none yet."""
        if stored.get("format_version") == 1:
            return cls.FORMAT_1
        return cls.UNSEALED if stored and "sealed" not in stored else cls.CURRENT


class Fitted:
    """A *what-if* scenario, joined with the fit that it names.

    `scenario` is the given one, with the fit's day 0, the schedules of its knots, and its
    assumptions wherever it states none of its own. `values` has a column of `count` draws for each
    fitted key. Named scenarios also get the fit's `past`, and any filter's `last_states`.
    """

    def __init__(
        self, scenario: Scenario, inputs: Inputs, edition: Edition = Edition.CURRENT
    ) -> None:
        from ..store.read import open_results

        spec = scenario.spec
        with located("sweep.fit"), inputs.open(spec.sweep.fit or "") as source:
            fit = open_results(source.path)
            if fit.attrs["kind"] != "fit":
                raise InputError(f"this store holds a {fit.attrs['kind']}, not a fit")
            about = StoreMetadata(fit)
            rows = _rows(fit, spec.sweep.draws)
            self.last_states = None
            if spec.scenarios and spec.traits.is_counted and "basis_state" in fit:
                if not spec.sweep.draws:
                    raise InputError(
                        "each draw goes on from its own last state, so set sweep.draws"
                    )
                self.last_states = LastStates.of(fit, spec.sweep.draws)
                rows = fit["draws"].values[self.last_states.draw]
            self.past = _past_of(fit, scenario) if spec.scenarios else {}
            start = fit["curve_date"].values[0].astype("datetime64[D]").item()
            if spec.day_zero not in (None, start):
                raise InputError(f"its day 0 is {start}, but this scenario's is {spec.day_zero}")
            free = fit["parameter"].values.tolist()
            measures = FitMeasures(about, scenario, free, start)
            assumed = fit_assumptions.taken_over(about, scenario, free)
            corrections = [*measures.continued, *measures.moved]
            if edition == Edition.FORMAT_1:
                corrections, assumed = [*assumed, *corrections], {}
            if edition == Edition.CURRENT:
                assumed |= measures.continued
            changes = assumed | measures.knots | {"start": start}
            if "series" in self.past:
                shown = spec.output.series
                if not any(spec.output.forms.values()):
                    shown = list(scenario.model.compartments)
                changes["output.series"] = list(dict.fromkeys([*shown, self.past["series"]]))
            self.scenario = scenario.with_stored_files(about.paths, about.objects).replace(changes)
        inputs.follow(self.scenario.find, self.scenario.spec.files)

        self._about = about
        self.knots = list(about.schedules)
        self.count = len(rows)
        self.values: dict[str, np.ndarray] = {}
        moved = measures.moved if edition == Edition.CURRENT else {}
        of_the_reports = _keys_of_the_reports(about, self.scenario)
        for key, column in zip(free, rows.T, strict=True):
            target = moved.get(key, key)
            if target and key.removeprefix("parameters.") not in of_the_reports:
                self.values[target] = column

        self._warnings = [
            *measures.warnings,
            *fit_assumptions.differences(about, scenario, self.scenario, list(self.values)),
        ]
        if spec.traits.is_counted:
            self._round_headcounts(assumed)
        if corrections and edition != Edition.CURRENT:
            self._warnings.append(
                f"This store was begun without the fit's {', '.join(corrections)} in their place, "
                "and goes on so. Run it again with --overwrite to take them."
            )

    def warnings(self, inputs: Inputs) -> list[str]:
        """All that either side loses. Ask once the scenario's files have been read."""
        return [*self._warnings, *fit_assumptions.changed_files(self._about, inputs)]

    def _round_headcounts(self, assumed: dict[str, Any]) -> None:
        """An ODE's fit gives parts of people, and this engine has only whole ones."""
        fixed = {key: x for key, x in assumed.items() if _counts_people(key)}
        self.scenario = self.scenario.replace({key: _rounded(x) for key, x in fixed.items()})
        for key in filter(_counts_people, self.values):
            whole = self.values[key].round()
            if np.any((whole == 0) & (self.values[key] > 0)):
                self._warnings.append(f"The fitted {key} is under half a person, so it becomes 0.")
            self.values[key] = whole


def _rows(fit: "xr.Dataset", wanted: int | None) -> np.ndarray:
    """The estimate, or so many draws."""
    if not wanted:
        return fit["estimate"].values[None]
    stored = fit.sizes.get("draw", 0)
    if wanted > stored:
        raise InputError(
            f"it holds {stored:,} draws, not {wanted:,}. Fit again with more fit.draws."
        )
    # The draws of a chain resemble their neighbours.
    spaced = np.arange(wanted) * stored // wanted
    return fit["draws"].values[spaced if "chain" in fit.coords else slice(wanted)]


def _past_of(fit: "xr.Dataset", scenario: Scenario) -> dict[str, Any]:
    """Its title, and the days of its first and last reports.

    Also, in total, the data of the first series that these runs give as it is reported. New counts
    are per day, and stand in the middle of their days.
    """
    about = StoreMetadata(fit)
    days = (fit["date"].values - fit["curve_date"].values[0]) / np.timedelta64(1, "D")
    past: dict[str, Any] = {
        "title": fit.attrs["title"],
        "first": int(days[0]),
        "today": int(days[-1]),
    }
    model = scenario.model
    for name, series in validate(Fit, about.scenario["fit"]).series.items():
        tree = model.observables.get(name, name)
        is_given = name in model.outputs and is_weighted_sum(tree, set(model.outputs))
        if not is_given or series.delay or series.kind == "cumulative" or name in about.groups:
            continue
        observed = fit[f"observed_{name}"].values.reshape(len(days), -1)
        lengths = np.ones(observed.shape)
        if series.is_count:
            lengths = fit[f"interval_{name}"].values.reshape(observed.shape)
        values = (observed / lengths).sum(1)
        is_known = np.isfinite(values)
        middles = days - (lengths.mean(1) - 1) / 2
        data = {"days": middles[is_known].tolist(), "values": values[is_known].tolist()}
        return past | data | {"series": name, "is_count": series.is_count}
    return past


def _keys_of_the_reports(about: StoreMetadata, scenario: Scenario) -> set[str]:
    """Delays, dispersions and weekday patterns belong to the case table, and not to the model."""
    texts = validate(Fit, about.scenario["fit"]).expressions.values()
    names = {word for text in texts for word in NAME.findall(text)}
    return names - {*scenario.parameters, *about.model["parameters"]}


def _counts_people(key: str) -> bool:
    return key.startswith(HEADCOUNTS) or (key.startswith("pulses.") and key.endswith(".count"))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {place: _rounded(number) for place, number in value.items()}
    return float(round(value)) if isinstance(value, float) else value

"""The attributes that every result carries."""

import json
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Protocol

FORMAT = "epibatch"
FORMAT_VERSION = 2
# Those whose versions a result records.
LIBRARIES = ("epibatch", "jax", "jaxlib", "diffrax", "optax", "numpy", "zarr")


class Described(Protocol):
    """A dataset, or a sweep that will make one."""

    @property
    def attrs(self) -> Mapping[Any, Any]: ...


class StoreMetadata:
    """The one reader of a result's attributes. Lists and tables are stored as JSON text."""

    def __init__(self, results: Described) -> None:
        self._attrs = results.attrs

    def _parsed(self, name: str, absent: str) -> Any:
        return json.loads(self._attrs.get(name, absent))

    @property
    def scenario(self) -> dict[str, Any]:
        """The scenario's keys, with the defaults filled in."""
        return self._parsed("scenario", "{}")

    @property
    def model(self) -> dict[str, Any]:
        return self._parsed("model", "{}")

    @property
    def inputs(self) -> dict[str, str]:
        """The SHA-256 of each input file, by the name under which the scenario asks for it."""
        return self._parsed("inputs", "{}")

    @property
    def paths(self) -> dict[str, str]:
        """Where a fit's input files were."""
        return self._parsed("paths", "{}")

    @property
    def objects(self) -> dict[str, list[str]]:
        """Of a fit: each table from Python that a forecast needs, as a file's name and its text."""
        return self._parsed("objects", "{}")

    @property
    def schedules(self) -> dict[str, dict[str, Any]]:
        """The tables of [schedules] that a fit's knots make."""
        return self._parsed("schedules", "{}")

    @property
    def groups(self) -> dict[str, dict[str, dict[str, list[str]]]]:
        """Of a fit, by series and axis: the levels under each label that is coarser than they."""
        return self._parsed("groups", "{}")

    @property
    def scenarios(self) -> dict[str, str]:
        """The titles of a sweep's named scenarios, by name. The first is the baseline."""
        tables = self.scenario.get("scenarios", {}) if self._attrs.get("kind") != "fit" else {}
        return {name: str(table.get("title") or name) for name, table in tables.items()}

    @property
    def past(self) -> dict[str, Any]:
        """Of scenarios from a fit: its last day as `today`, and any one `series` with its data."""
        return self._parsed("past", "{}")

    @property
    def swept(self) -> list[str]:
        return self._parsed("swept", "[]")

    @property
    def results(self) -> list[str]:
        """A sweep's variables, in the order in which the scenario asked."""
        return self._parsed("results", "[]")

    @property
    def arrays(self) -> list[str]:
        """Those that the store is known to have."""
        known = [*self.results, *self.swept, "status"] if self.results else []
        return self._parsed("arrays", json.dumps(known))

    @property
    def writers(self) -> list[dict[str, Any]]:
        """Each distinct `versions`, `device`, `method` and `backend` that has written results."""
        first = {"versions": self._parsed("versions", "{}"), "device": self._attrs.get("device")}
        return self._parsed(
            "writers", json.dumps([first | {"method": "as in format 1", "backend": "xla"}])
        )

    @property
    def observed(self) -> list[str]:
        return self._parsed("observed", "[]")

    @property
    def controls(self) -> list[str]:
        return self._parsed("controls", "[]")

    @property
    def limits(self) -> list[str]:
        """The outputs that a plan keeps within a limit."""
        return self._parsed("limits", "[]")

    @property
    def rivals(self) -> list[str]:
        """The models of a backtest whose forecasts were read from a table."""
        return self._parsed("rivals", "[]")

    @property
    def hub(self) -> dict[str, Any]:
        """Of forecasts for a hub: what that hub asks of a submission."""
        return self._parsed("hub", "{}")

    @property
    def notes(self) -> list[str]:
        """What every report of the results must say, such as that an input is generated."""
        return self._parsed("notes", "[]")

    @property
    def warnings(self) -> list[str]:
        return self._parsed("warnings", "[]")


def as_attributes(**tables: Any) -> dict[str, str]:
    """Lists and tables as JSON text, so that they survive a conversion to netCDF."""
    return {name: json.dumps(table, ensure_ascii=False) for name, table in tables.items()}


def titled(results: Described, addition: str = "") -> str:
    """The title, above the notes that must go with the results."""
    return "\n".join([results.attrs["title"] + addition, *StoreMetadata(results).notes])


def parameter_labels(fit: Any) -> list[str]:
    """A fit's keys, with each knot named by its date."""
    labels, schedules = fit["parameter"].values.tolist(), StoreMetadata(fit).schedules
    for index, key in enumerate(labels):
        if key.startswith("schedules.") and (table := schedules.get(name := key.split(".")[1])):
            day = table["days"][int(key.rpartition(".")[2])]
            date = fit["curve_date"].values[0].astype("datetime64[D]").item() + timedelta(day)
            labels[index] = f"{name}{' factor' * ('factors' in table)} on {date}"
    return labels

"""Forecasts from past origins, each made from the data that were known on its day, and scored."""

from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located, unknown
from ...engine.common.progress import reporting
from ...engine.io.inputs import Inputs
from ...engine.scenario.scenario import Scenario, as_scenario
from ...engine.schema.forecast import Forecast
from ...engine.store import publish
from ...engine.store.attributes import as_attributes
from ...engine.store.provenance import provenance
from ...engine.store.read import open_results
from ..inference.multistart import Progress
from ..likelihood.problem import checked_register
from ..observed.observations import Observations, last_reports
from ..observed.register import Register
from ..storing.shards import Parts
from ..storing.whole import finished
from . import quantiles, rivals, scores
from .batch import Batch, Made
from .origins import by_date, origins_of, truth_of
from .targets import TOTAL, Outlook, check_horizon


def backtest(
    scenario: Scenario | str | Path,
    first: date | str,
    last: date | str | None = None,
    *,
    horizon: int = 14,
    every: int = 7,
    progress: Progress | bool | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Forecast from past dates, beside two baselines, and score the forecasts.

    The scenario is fitted anew at each origin, to the data that were known then. Unless the table
    has versions, an origin moves back to the last date with a report.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of its file.
        first: The first origin.
        last: The last origin; by default, the end of the data.
        horizon: The days ahead.
        every: The days between two origins.
        progress: `True` shows a bar. A function is called with the name of each stage and origin.
        out: A store for the result. If it holds this very backtest already, it is only opened.
        overwrite: Whether to replace an earlier store at `out`.

    Returns:
        What `forecast` gives, with `truth`, `wis`, its parts, the coverages and `relative_wis`.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> ill = [round(500 * 0.9**day) for day in range(30)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> keys = {"population": 500, "initial": {"I": 500}, "fit": fit}
        >>> scenario = Scenario(model="sir", **keys)
        >>> scores = backtest(scenario, "2030-01-20", horizon=3)["wis"]
        >>> bool(scores.sel(model="sir").mean() < scores.sel(model="flat").mean())
        True
    """
    plan = Backtest(as_scenario(scenario), first, last, horizon, every)
    if out is not None and publish.can_reuse(Path(out), plan.fingerprint, overwrite):
        return open_results(out).load()
    with reporting(progress) as report:
        made = plan.batch.made(np.arange(len(plan.batch.origins)), report)
    return plan.concluded(made, out, overwrite)


class Backtest:
    """Fully checked, with all its files read, before anything is computed."""

    def __init__(
        self,
        scenario: Scenario,
        first: date | str,
        last: date | str | None,
        horizon: int,
        every: int,
    ) -> None:
        check_horizon(horizon)
        self._spec = spec = scenario.spec.forecast or Forecast()
        with located(scenario.origin):
            register = checked_register(scenario)
            self._data = register.read(whole=True)
        assert scenario.spec.fit
        self._fit, self.inputs = scenario.spec.fit, register.inputs
        outlook = Outlook.of(self._fit, spec, horizon, self._data.dates, is_scored=True)
        origins, notes = origins_of(self._data, register.versions, (first, last), every, horizon)
        self.batch = Batch(scenario, register, outlook, origins, is_past=True)
        self._notes = [*self._data.warnings, *self.batch.notes, *notes]
        with located("forecast.truth"):
            self._data = _later(scenario, register, spec.truth) if spec.truth else self._data
        cells = rivals.Cells(outlook, origins, self.batch.locations or [quantiles.EVERYWHERE])
        self._truth = truth_of(self._data, self._fit, outlook, origins)
        self._read_rivals(self.inputs, cells)
        about = [str(x) for x in (*origins, outlook.periods)]
        notes = self.batch.setup.problem.strata.notes
        self._attrs: dict[str, Any] = provenance("backtest", scenario, self.inputs, notes, about)
        self.fingerprint: str = self._attrs["fingerprint"]

    def _earlier_counts(self) -> np.ndarray:
        """What lifts each origin's running totals of new counts to those of the table that scores
        them. A window or a version begins its own count elsewhere."""
        batch, names = self.batch, list(self._fit.series)
        found = np.zeros((len(batch.origins), len(batch.outlook.targets), self._truth.shape[-1]))
        for row, origin, own in zip(found, batch.origins, batch.data, strict=True):
            for target, (name, form) in zip(row, batch.outlook.targets, strict=True):
                is_summed = form == TOTAL and self._fit.series[name].kind == "new"
                if is_summed and isinstance(own, Observations):
                    number, day = names.index(name), int((origin - own.day_zero).astype(int))
                    last = last_reports(own, day)
                    for zone, report in enumerate(own.day_zero + last["day"][number] * ONE_DAY):
                        then = last_reports(
                            self._data, int((report - self._data.day_zero).astype(int))
                        )
                        target[zone] = then["value"][number, zone] - last["value"][number, zone]
        return found[:, None, :, None, :, None]

    def _read_rivals(self, inputs: Inputs, cells: rivals.Cells) -> None:
        spec, self._rivals, self._given = self._spec, [], None
        if spec.against:
            with located("forecast.against"), inputs.open(spec.against) as source:
                names, self._given, notes = rivals.read_forecasts(source.table(), cells)
            self._rivals = [f"{x} (given)" if x in self.batch.models else x for x in names]
            self._notes += [f"{spec.against}: {note}." for note in notes]
        if spec.baseline not in (known := [*self.batch.models, *self._rivals]):
            raise InputError(f"forecast.baseline: {unknown('model', spec.baseline, known)}")
        if spec.unscored:
            with located("forecast.unscored"), inputs.open(spec.unscored) as source:
                self._truth[rivals.read_unscored(source.table(), cells)] = np.nan

    def shard(self, out: Path, shard: tuple[int, int], report: Progress) -> xr.Dataset | None:
        """Forecast from a share of the origins. The shard that finds the others done concludes."""
        if publish.can_reuse(out, self.fingerprint, overwrite=False):
            return open_results(out).load()
        (index, shards), rows = shard, np.arange(len(self.batch.origins))
        parts, shares = Parts(out, self.fingerprint, shards), np.array_split(rows, shards)
        if index in parts.missing():
            parts.save(index, *self.batch.made(shares[index], report))
        return None if parts.missing() else self.concluded(Made(*parts.joined()), out, False)

    def concluded(self, made: Made, out: str | Path | None, overwrite: bool) -> xr.Dataset:
        batch, values = self.batch, (made.values + self._earlier_counts()).swapaxes(0, 1)
        if self._given is not None:
            paths = [*[(0, 0)] * 5, (0, self._spec.samples)]
            values = np.r_[values, np.pad(self._given, paths, constant_values=np.nan)]
        found = quantiles.as_dataset(
            "backtest",
            values,
            batch.outlook,
            ([*batch.models, *self._rivals], batch.origins, batch.locations),
            (self._data.dates, by_date(self._data, self._fit, batch.outlook)),
            self._attrs,
            [*self.inputs.warnings, *self._notes, *batch.on_troubles(made.troubles)],
        )
        found.attrs = self._attrs | found.attrs | as_attributes(rivals=self._rivals)
        found.attrs["baseline"] = self._spec.baseline
        method = f"{batch.setup.optimiser.name}, {self._fit.intervals}"
        return finished(scores.scored(found, self._truth), method, batch.backend, out, overwrite)


def _later(scenario: Scenario, register: Register, name: str) -> Observations:
    """The table `name`, read as the fit's own is, but without versions or an end."""
    fit = scenario.spec.fit and scenario.spec.fit.model_copy(
        update={"data": name, "as_of": None, "last": None}
    )
    spec = scenario.spec.model_copy(update={"fit": fit})
    return Register(spec, register.inputs, register.places).read(whole=True)

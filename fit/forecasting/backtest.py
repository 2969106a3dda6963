"""Forecasts from past origins, each made from the data that were known on its day, and scored."""

from collections.abc import Callable
from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError, located, require_known
from ...engine.jobs.runner import SHARED, Runner
from ...engine.jobs.whole import Computed, WholeJob
from ...engine.population.resolution import EVERYWHERE
from ...engine.scenario.scenario import Scenario, as_scenario
from ...engine.schema.forecast import Forecast
from ...engine.store.attributes import as_attributes
from ...engine.store.provenance import provenance
from ..data.case_data import CaseData
from ..data.case_table import CaseTable, open_case_table, parse_case_table
from ..methods.registry import backend_of, method_name, search_name
from . import quantiles, rivals, scores
from .batch import BatchForecast, build_batch, require_forecastable
from .hubs import read_tasks
from .origins import by_date, origins_of, truth_of
from .targets import TOTAL, build_targets, check_horizon


def backtest(
    scenario: Scenario | str | Path,
    first: date | str,
    last: date | str | None = None,
    *,
    horizon: int = 14,
    every: int = 7,
    progress: Callable[[str], object] | bool | None = None,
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
        progress: `True` shows a bar. A function is called with each stage and its progress.
        out: A store for the result. If it holds this very backtest already, it is only opened. A
            backtest that was stopped goes on from the origins that it had finished.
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
    job = BacktestJob(as_scenario(scenario), first, last, horizon, every, out, overwrite)
    return job.result(progress)


class BacktestJob(WholeJob):
    def __init__(
        self,
        scenario: Scenario,
        first: date | str,
        last: date | str | None,
        horizon: int,
        every: int,
        out: str | Path | None,
        overwrite: bool,
    ) -> None:
        super().__init__(out, overwrite)
        check_horizon(horizon)
        spec = scenario.spec.forecast or Forecast()
        with located(scenario.origin):
            require_forecastable(scenario)
            table = open_case_table(scenario)
            data = table.read(whole=True)
            self._tasks = read_tasks(spec.hub, table.inputs)
        levels = self._tasks and self._tasks.levels
        targets = build_targets(table.fit, spec, horizon, data.leading_dates, True, levels)
        origins, origin_warnings = origins_of(data, first, last, every, horizon)
        self.batch = build_batch(scenario, table, targets, origins, is_past=True)
        self._fit = table.fit
        self._warnings = [*data.warnings, *self.batch.warnings, *origin_warnings]

        # The table that forecasts are scored against.
        self._final_data = data
        if spec.truth:
            with located("forecast.truth"):
                self._final_data = _read_like(table, spec.truth)
        self._truth = truth_of(self._final_data, table.fit, targets, origins)
        cells = rivals.Cells(targets, origins, self.batch.locations or [EVERYWHERE], spec.hub)
        self._rivals: list[str] = []
        self._rivals_values = None
        if spec.against:
            with located("forecast.against"), table.inputs.open(spec.against) as source:
                names, self._rivals_values, warnings = rivals.read_forecasts(source, cells)
            self._rivals = [f"{x} (given)" if x in self.batch.models else x for x in names]
            self._warnings += [f"{spec.against}: {warning}." for warning in warnings]
        with located("forecast.baseline"):
            require_known("model", [spec.baseline], [*self.batch.models, *self._rivals])
        if spec.unscored:
            with located("forecast.unscored"), table.inputs.open(spec.unscored) as source:
                self._truth[rivals.read_unscored(source.table(), cells)] = np.nan

        notes = self.batch.problem.posterior.simulator.problem.strata.notes
        identity = [*map(str, origins), str(targets.periods)]
        self._attrs = provenance("backtest", scenario, table.inputs, notes, identity)
        span = f"{first}:{last}" if last else str(first)
        self.command = [
            "forecast",
            f"--backtest={span}",
            f"--horizon={horizon}",
            f"--every={every}",
        ]
        self.fingerprint = self._attrs["fingerprint"]
        self.files = table.inputs.paths | scenario.own_files
        self.shared_units = len(origins)
        self.unit_name = "origins of the backtest"

    def compute(self, runner: Runner) -> Computed:
        batch = self.batch
        stage = runner.stage(SHARED, "fitting and forecasting at each origin")
        stage.adopt_released(len(batch.origins), lambda *parts: BatchForecast(*parts)._asdict())
        forecasts = batch.forecast(stage)

        runner.announce("scoring")
        values = (forecasts.values + self._earlier_counts()).swapaxes(0, 1)
        if self._rivals_values is not None:
            room_for_samples = [(0, 0)] * 5 + [(0, batch.spec.samples)]
            values = np.r_[
                values, np.pad(self._rivals_values, room_for_samples, constant_values=np.nan)
            ]
        failures = batch.failure_warnings(forecasts.failures)
        result = quantiles.as_dataset(
            "backtest",
            values,
            batch.targets,
            models=[*batch.models, *self._rivals],
            origins=batch.origins,
            locations=batch.locations,
            history_dates=self._final_data.dates,
            history=by_date(self._final_data, self._fit, batch.targets),
            fit_attrs=self._attrs,
            warnings=[*batch.problem.input_warnings, *self._warnings, *failures],
            tasks=self._tasks,
        )
        result.attrs = self._attrs | result.attrs | as_attributes(rivals=self._rivals)
        result.attrs["baseline"] = batch.spec.baseline
        search = batch.problem.search
        method = f"{search_name(search)}, {method_name(batch.problem.declared.spec)}"
        backend = backend_of(search)
        return Computed(scores.scored(result, self._truth), method, backend)

    def _earlier_counts(self) -> np.ndarray:
        """What lifts each origin's running totals of new counts to those of the table that scores
        them. A window or a version begins its own count elsewhere."""
        batch = self.batch
        final = self._final_data
        lifts = np.zeros((len(batch.origins), len(batch.targets.targets), self._truth.shape[-1]))
        for by_target, origin, data in zip(lifts, batch.origins, batch.data, strict=True):
            if not isinstance(data, CaseData):
                continue
            last = data.last_reports(data.day_of(origin))
            for by_zone, (name, form) in zip(by_target, batch.targets.targets, strict=True):
                if form != TOTAL or self._fit.series[name].kind != "new":
                    continue
                series = list(self._fit.series).index(name)
                for zone, day in enumerate(last.day[series]):
                    then = final.last_reports(final.day_of(data.date_of(day)))
                    by_zone[zone] = then.value[series, zone] - last.value[series, zone]
        return lifts[:, None, :, None, :, None]


def _read_like(table: CaseTable, name: str) -> CaseData:
    """With the file `name` for `fit.data`, and without versions or an end."""
    fit = table.fit
    if not fit.data:
        raise InputError("it stands in for fit.data, and here each series has a table of its own")
    endless = {"as_of": None, "triangle": None, "last": None}
    complete = endless | {"truncation": None}
    series = {
        x: own if own.data else own.model_copy(update=complete) for x, own in fit.series.items()
    }
    fit = fit.model_copy(update={"data": name, "observe": series, **endless})
    final = parse_case_table(table.spec, fit, table.inputs, table.strata)
    if final.resolutions != table.resolutions:
        raise InputError("its zones or bands of age are not those of fit.data")
    return final.read(whole=True)

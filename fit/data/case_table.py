"""A fit's table of cases, as it stands today or as it stood on some day."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.io.cases import COLUMNS, Cases
from ...engine.io.inputs import Inputs
from ...engine.io.notation.bands import bands_of
from ...engine.io.table import Table
from ...engine.population.strata import Strata
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Fit, Observed
from ...engine.schema.scenario import MAX_DAYS, ScenarioSpec
from ...engine.store.places import joined
from . import series as one_series
from .case_data import CaseData
from .observations import Observations
from .pooling import Correction, correction_warnings, pool
from .series import Rows


class _Column(NamedTuple):
    """One series' part of a `CaseData`."""

    observations: Observations
    reported: np.ndarray
    unpooled: Observations
    corrections: list[Correction]


@dataclass(frozen=True)
class CaseTable:
    """The file that `fit.data` names. It is parsed once, and can then be read for any origin."""

    spec: ScenarioSpec
    fit: Fit
    inputs: Inputs
    # The labels of each dimension that the data tell apart.
    places: dict[str, list[str]]
    table: Table

    def read(self, known_on: np.datetime64 | None = None, whole: bool = False) -> CaseData:
        """Day 0 is the scenario's `start`, or else `run_in` days before the window.

        The `whole` past has no window, and is read to be scored and not to be fitted.
        """
        fit = self.fit
        with self.inputs.open(fit.data):
            cases = self._cases(None if whole else fit.window, known_on)
            day_zero = self._day_zero(cases)
            rows = Rows(
                day_zero=day_zero,
                days=(cases.dates - day_zero).astype(int),
                is_in_window=cases.dates >= cases.first,
                first_counts=bool(fit.run_in) or self.spec.traits.is_random,
            )
            columns = [
                self._column(cases, rows, number, is_fitted=not whole, must_vary=known_on is None)
                for number in range(len(fit.observe))
            ]
        if day_zero > cases.first:
            raise InputError(
                f"fit.from ({cases.first}) lies before the scenario's start ({self.spec.start})"
            )
        span = int((cases.last - day_zero).astype(int))
        if span > MAX_DAYS:
            raise InputError(f"the fit covers {span:,} days; the limit is {MAX_DAYS:,}")
        corrections = [correction for column in columns for correction in column.corrections]
        warnings = list(cases.warnings)
        if not whole:
            warnings += correction_warnings(corrections)
        return CaseData(
            day_zero=day_zero,
            span=span,
            dates=cases.dates[rows.is_in_window],
            places=self.places,
            observations=Observations.joined([column.observations for column in columns]),
            reported=np.array([column.reported for column in columns]),
            unpooled=Observations.joined([column.unpooled for column in columns]),
            corrections=corrections,
            versions=cases.versions,
            warnings=[f"{fit.data}: {warning}." for warning in warnings],
        )

    def _day_zero(self, cases: Cases) -> np.datetime64:
        run_in_begins = cases.first - (self.fit.run_in or 0) * ONE_DAY
        day_zero = np.datetime64(str(self.spec.start or run_in_begins), "D")
        if self.fit.run_in is not None and day_zero != run_in_begins:
            raise InputError(
                f"fit.run_in puts day 0 on {run_in_begins}, but `start` is {self.spec.start}. "
                "Give only one of them."
            )
        return day_zero

    def _column(
        self, cases: Cases, rows: Rows, number: int, is_fitted: bool, must_vary: bool
    ) -> _Column:
        series = list(self.fit.series.values())[number]
        name = series.column or ""
        is_running_total = series.kind in ("cumulative", "increments")
        counts = cases.counts(name, is_running_total, corrected=bool(series.negative))
        with located(f"from {cases.first} to {cases.last}, column {name!r}"):
            if series.kind == "new" and not series.gaps:
                cases.warnings += one_series.gap_warnings(counts, name, rows)
            unpooled = one_series.observations_of(counts, series, number, rows)
            observations, corrections = self._pooled(unpooled, series, rows, cases.zones)
            if is_fitted:
                one_series.require_possible(observations, series, rows)
            if is_fitted and must_vary:
                one_series.require_varying(observations, counts.values[rows.is_in_window])
        reported = one_series.running_total(counts) if series.kind == "new" else counts.values
        return _Column(observations, reported[rows.is_in_window], unpooled, corrections)

    def _pooled(
        self, counts: Observations, series: Observed, rows: Rows, zones: Sequence[str]
    ) -> tuple[Observations, list[Correction]]:
        if not (series.is_count and counts.size and (self.fit.pool or series.negative)):
            return counts, []
        pooled, is_left_out = pool(counts, self.fit.pool or 1, series)
        if not series.negative:
            return pooled, []
        corrections = [
            Correction(
                column=series.column or "",
                date=rows.date_of(counts.day[row]),
                zone=zones[int(counts.zone[row])],
                is_left_out=bool(is_left_out[row]),
            )
            for row in np.flatnonzero(counts.observed < 0)
        ]
        return pooled, corrections

    def _cases(self, window: int | None, known_on: np.datetime64 | None) -> Cases:
        spec = self.spec
        fit = self.fit
        every_series = fit.series.values()
        bands = None
        if list(self.places) == ["age"]:
            with suppress(InputError):
                bands = bands_of((spec.ages and spec.ages.groups) or self.places["age"])
        place_column = fit.zone or fit.age
        if fit.zone and fit.age:
            patterns = [name if "{" in name else f"{{{name}}}" for name in (fit.zone, fit.age)]
            place_column = ".".join(patterns)
        cases = Cases(
            self.table.copy(),
            fit.model_copy(update={"zone": place_column}),
            joined(self.places) or None,
            None if fit.run_in else spec.start,
            self._earliest_row(window),
            next((series.dated for series in every_series if series.dated), None),
            any(series.gaps == "accumulate" for series in every_series),
            fit.numbered,
            spec.start,
            " and ".join(self.places),
            window,
            known_on,
            bands,
        )
        if len(every_series) > 1 and (cases.is_wide or place_column == COLUMNS):
            raise InputError("a wide table holds one series, so observe only one")
        return cases

    def _earliest_row(self, window: int | None) -> date | None:
        """A row before the window tells when the first interval of new counts began."""
        fit = self.fit
        has_new_counts = any(series.kind == "new" for series in fit.series.values())
        if fit.run_in and not has_new_counts:
            return None
        if window:
            has_a_past = fit.run_in or self.spec.start
            return date.min if has_new_counts and has_a_past else None
        return self.spec.start or (fit.first and fit.first - timedelta(fit.run_in or 0))


def open_case_table(scenario: Scenario) -> CaseTable:
    """Its `inputs` then serve for all the other files of the scenario."""
    spec = scenario.spec
    if spec.fit is None:
        raise InputError("there is no [fit] table, which names the data and what is free")
    if spec.precision != "float64":
        raise InputError("precision: a fit needs float64")
    inputs = Inputs(scenario.find, spec.files)
    labels = Strata(scenario, inputs).labels
    with located("fit.data"):
        scenario.find(spec.fit.data)
    return parse_case_table(spec, spec.fit, inputs, labels)


def parse_case_table(
    spec: ScenarioSpec, fit: Fit, inputs: Inputs, labels: Mapping[str, Sequence[str]]
) -> CaseTable:
    """`labels` are those of the model's zones and ages."""
    columns = {dim: column for dim, column in (("zone", fit.zone), ("age", fit.age)) if column}
    for dim in columns:
        if dim not in labels:
            raise InputError(f"fit.{dim}: data by {dim} need a scenario with [{dim}s]")
    if len(columns) == 2 and COLUMNS in columns.values():
        raise InputError("data by both zone and age need a column that names each")
    with inputs.open(fit.data) as source:
        table = source.table(fit.where, header=None)
    places = {dim: list(labels[dim]) for dim in columns}
    return CaseTable(spec=spec, fit=fit, inputs=inputs, places=places, table=table)

"""A fit's tables of cases, as they stand today or as they stood on some day."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.io.case_tables.cases import COLUMNS, Cases
from ...engine.io.case_tables.triangles import KNOWN, VERSION, as_versions
from ...engine.io.inputs import Inputs
from ...engine.io.inputs import Source as File
from ...engine.io.notation.bands import Band
from ...engine.io.table import Table
from ...engine.population.resolution import Resolution, locations_of, places_among
from ...engine.population.strata import Strata
from ...engine.scenario.axes import AGE, ZONE
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Fit
from ...engine.schema.observed import FROM_VERSIONS, Observed, TableSpec
from ...engine.schema.scenario import MAX_DAYS, ScenarioSpec
from . import series as one_series
from .case_data import CaseData
from .groups import coarse_groups
from .observations import Observations
from .pooling import Correction, correction_warnings, pool
from .revisions import Revisions
from .series import Rows

# With these, two rows of one date are more likely a mistake than two measurements.
LOSSES_WITHOUT_REPEATS = ("squares", "poisson", "negative_binomial")


class Source(NamedTuple):
    """One table, parsed, with the series that are read from it."""

    spec: TableSpec
    series: dict[str, Observed]
    resolution: Resolution
    table: Table
    # The model's ages, into which finer ones are gathered.
    bands: dict[str, Band] | None
    # By series, once they have been asked for.
    revisions: dict[str, Revisions]

    def column_of(self, name: str) -> str:
        return KNOWN if self.spec.triangle else self.series[name].column or ""


class _Column(NamedTuple):
    """One series' part of a `CaseData`."""

    observations: Observations
    # By its own dates within the window, and its own cells.
    dates: np.ndarray
    reported: np.ndarray
    unpooled: Observations
    corrections: list[Correction]


@dataclass(frozen=True)
class CaseTable:
    """The files of a fit's data. They are parsed once, and can then be read for any origin."""

    spec: ScenarioSpec
    fit: Fit
    inputs: Inputs
    strata: Strata
    sources: list[Source]
    # The places among the zones of those whose rows are passed over.
    dropped: tuple[int, ...] = ()

    @property
    def resolutions(self) -> dict[str, Resolution]:
        """By series, in the order of [fit.observe]."""
        by_name = {name: source.resolution for source in self.sources for name in source.series}
        return {name: by_name[name] for name in self.fit.observe}

    def read(self, known_on: np.datetime64 | None = None, whole: bool = False) -> CaseData:
        """Day 0 is the scenario's `start`, or else `run_in` days before the window.

        The `whole` past has no window, and is read to be scored and not to be fitted.
        """
        every_cases = self._every_cases(None if whole else self.fit.window, known_on)
        first = min(cases.first for cases in every_cases)
        day_zero = self._day_zero(first)
        by_name = {}
        warnings = []
        for source, cases in zip(self.sources, every_cases, strict=True):
            rows = Rows(
                day_zero=day_zero,
                days=(cases.dates - day_zero).astype(int),
                is_in_window=cases.dates >= cases.first,
                first_counts=bool(self.fit.run_in) or self.spec.traits.is_random,
                published=int((cases.published - day_zero).astype(int)),
            )
            for name in source.series:
                with _reading(self.fit, self.inputs, source.spec, [name]):
                    by_name[name] = self._column(source, name, cases, rows, whole, known_on)
            warnings += [f"{source.spec.data}: {warning}." for warning in cases.warnings]
        if day_zero > first:
            raise InputError(
                f"fit.from ({first}) lies before the scenario's start ({self.spec.start})"
            )
        span = int((max(cases.last for cases in every_cases) - day_zero).astype(int))
        if span > MAX_DAYS:
            raise InputError(f"the fit covers {span:,} days; the limit is {MAX_DAYS:,}")

        columns = [by_name[name] for name in self.fit.observe]
        corrections = [correction for column in columns for correction in column.corrections]
        if not whole:
            warnings += correction_warnings(corrections)
        resolutions = self.resolutions
        locations = locations_of(resolutions.values())
        dates = np.unique(np.concatenate([column.dates for column in columns]))
        reported = np.full((len(columns), len(dates), len(locations) or 1), np.nan)
        observations, unpooled = [], []
        for number, (column, own) in enumerate(zip(columns, resolutions.values(), strict=True)):
            places = places_among(own, locations)
            reported[number][np.ix_(np.searchsorted(dates, column.dates), places)] = column.reported
            observations.append(
                column.observations._replace(location=places[column.observations.cell])
            )
            unpooled.append(column.unpooled._replace(location=places[column.unpooled.cell]))
        return CaseData(
            day_zero=day_zero,
            span=span,
            dates=dates,
            resolutions=resolutions,
            observations=Observations.joined(observations),
            reported=reported,
            unpooled=Observations.joined(unpooled),
            corrections=corrections,
            versions=np.unique(np.concatenate([cases.versions for cases in every_cases])),
            warnings=warnings,
        )

    def _every_cases(self, window: int | None, known_on: np.datetime64 | None) -> list[Cases]:
        """A `window` ends with the table that goes on longest."""

        def read(source: Source, first: date | None = None) -> Cases:
            with _reading(self.fit, self.inputs, source.spec, list(source.series)):
                return self._cases(source, window, known_on, first)

        every_cases = [read(source) for source in self.sources]
        if not window or len(every_cases) == 1:
            return every_cases
        last = max(cases.last for cases in every_cases)
        opens = date.fromisoformat(str(last - (window - 1) * ONE_DAY))
        return [read(source, opens) for source in self.sources]

    def _day_zero(self, first: np.datetime64) -> np.datetime64:
        run_in_begins = first - (self.fit.run_in or 0) * ONE_DAY
        day_zero = np.datetime64(str(self.spec.start or run_in_begins), "D")
        if self.fit.run_in is not None and day_zero != run_in_begins:
            raise InputError(
                f"fit.run_in puts day 0 on {run_in_begins}, but `start` is {self.spec.start}. "
                "Give only one of them."
            )
        return day_zero

    def _column(
        self,
        source: Source,
        name: str,
        cases: Cases,
        rows: Rows,
        whole: bool,
        known_on: np.datetime64 | None,
    ) -> _Column:
        series = source.series[name]
        column = series.column or ""
        skips_errors = whole and not source.spec.allow_falls
        measured = one_series.measured(cases, series, source.column_of(name), skips_errors)
        counts = measured.counts
        cells = len(source.resolution.locations) or 1
        with located(f"from {cases.first} to {cases.last}, column {column!r}"):
            is_unsaid = series.kind == "new" and not series.gaps
            if is_unsaid and whole and one_series.seems_to_lose_rows(counts, rows):
                # Only the origins that see the gap are refused.
                series = series.model_copy(update={"gaps": "missing"})
            elif is_unsaid:
                cases.warnings += one_series.gap_warnings(counts, column, rows)
            number = list(self.fit.observe).index(name)
            unpooled = measured.describing(
                one_series.observations_of(counts, series, number, rows), rows
            )
            # Repeated measurements have come as further sets of cells.
            unpooled = unpooled._replace(cell=unpooled.cell % cells)
            unpooled = unpooled.take(np.lexsort((unpooled.day, unpooled.cell)))
            unpooled = self._with_completeness(source, name, cases, unpooled, rows, known_on)
            observations, corrections = self._pooled(unpooled, source, series, rows, cases.zones)
            if not whole:
                one_series.require_possible(observations, series, rows)
            if not whole and known_on is None and self.fit.must_vary(name):
                one_series.require_varying(observations, counts.values[rows.is_in_window])
        reported = one_series.running_total(counts) if series.kind == "new" else counts.values
        reported = _mean_of_repeats(reported, cells)[rows.is_in_window]
        cases.warnings += _double_count_warnings(source, column, counts.values[:, :cells])
        return _Column(
            observations, cases.dates[rows.is_in_window], reported, unpooled, corrections
        )

    def _with_completeness(
        self,
        source: Source,
        name: str,
        cases: Cases,
        counts: Observations,
        rows: Rows,
        known_on: np.datetime64 | None,
    ) -> Observations:
        """As the versions teach it. Without `truncation`, they can only give a warning."""
        series = source.series[name]
        is_learnt = series.truncation == FROM_VERSIONS
        may_warn = source.spec.has_versions and not series.truncation and known_on is None
        if not (series.is_count and counts.size and (is_learnt or may_warn)):
            return counts
        found = None
        # Old versions that cannot be read are no reason to refuse a fit that does not use them.
        with nullcontext() if is_learnt else suppress(InputError):
            found = self._revisions(source, name).completeness(cases.published, cases.dates)
        if found is None and is_learnt:
            raise InputError(
                f"there is no version before {cases.published} to learn `truncation` from"
            )
        if found is None:
            return counts
        place = np.searchsorted(rows.days, counts.day), counts.cell
        learnt = counts._replace(completeness=found.share[place], doubt=found.doubt[place])
        if is_learnt:
            return learnt
        cases.warnings += one_series.truncation_warnings(learnt, series)
        return counts

    def _revisions(self, source: Source, name: str) -> Revisions:
        if name not in source.revisions:
            cases = replace(self, dropped=())._cases(source, None, None, None, every_version=True)
            versions, values = cases.by_version(source.column_of(name))
            revisions = Revisions(versions, cases.dates, values)
            is_total = source.series[name].kind == "increments"
            source.revisions[name] = revisions.of_increments() if is_total else revisions
        return source.revisions[name]

    def _pooled(
        self,
        counts: Observations,
        source: Source,
        series: Observed,
        rows: Rows,
        zones: Sequence[str],
    ) -> tuple[Observations, list[Correction]]:
        if not (series.is_count and counts.size and (self.fit.pool or series.negative)):
            return counts, []
        pooled, is_left_out = pool(counts, self.fit.pool or 1, series)
        if not series.negative:
            return pooled, []
        corrections = [
            Correction(
                file=source.spec.data or "",
                column=series.column or "",
                date=rows.date_of(counts.day[row]),
                zone=zones[int(counts.cell[row])],
                is_left_out=bool(is_left_out[row]),
            )
            for row in np.flatnonzero(counts.observed < 0)
        ]
        return pooled, corrections

    def _cases(
        self,
        source: Source,
        window: int | None,
        known_on: np.datetime64 | None,
        opens: date | None,
        every_version: bool = False,
    ) -> Cases:
        spec = source.spec
        every_series = source.series.values()
        columns = [spec.columns[axis] for axis in source.resolution.labels]
        place_column = columns[0] if columns else None
        if len(columns) > 1:
            place_column = ".".join(name if "{" in name else f"{{{name}}}" for name in columns)
        first = max(filter(None, [spec.first, opens]), default=None)
        may_repeat = all(
            series.kind == "level" and series.loss not in LOSSES_WITHOUT_REPEATS
            for series in every_series
        )
        changes: dict[str, Any] = {"zone": place_column, "first": first}
        if spec.triangle:
            changes["as_of"] = VERSION
        if every_version:
            changes |= {"first": None, "last": None}
        has_a_start = not (self.fit.run_in or every_version)
        cases = Cases(
            source.table.copy(),
            spec.model_copy(update=changes),
            zones=source.resolution.locations or None,
            first=self.spec.start if has_a_start else None,
            earlier=self._earliest_row(source, window),
            dated=next((series.dated for series in every_series if series.dated), None),
            accumulate=any(series.gaps == "accumulate" for series in every_series),
            numbered=spec.numbered,
            day_zero=self.spec.start,
            place=" and ".join(source.resolution.labels),
            window=window,
            known_on=known_on,
            bands=source.bands,
            totals=source.resolution.locations if source.resolution.coarse else (),
            repeats=may_repeat,
            every_version=every_version,
            dropped=self.dropped,
        )
        if len(every_series) > 1 and (cases.is_wide or place_column == COLUMNS):
            raise InputError("a wide table holds one series, so observe only one")
        return cases

    def _earliest_row(self, source: Source, window: int | None) -> date | None:
        """A row before the window tells when the first interval of new counts began."""
        fit = self.fit
        has_new_counts = any(series.kind == "new" for series in source.series.values())
        if fit.run_in and not has_new_counts:
            return None
        if window:
            has_a_past = fit.run_in or self.spec.start
            return date.min if has_new_counts and has_a_past else None
        first = source.spec.first
        return self.spec.start or (first and first - timedelta(fit.run_in or 0))


def open_case_table(scenario: Scenario) -> CaseTable:
    """Its `inputs` then serve for all the other files of the scenario."""
    spec = scenario.spec
    if spec.fit is None:
        raise InputError("there is no [fit] table, which names the data and what is free")
    if spec.precision != "float64":
        raise InputError("precision: a fit needs float64")
    inputs = Inputs(scenario.find, spec.files)
    strata = Strata(scenario, inputs)
    for name, series in spec.fit.series.items():
        with located(f"fit.observe.{name}.data" if series.data else "fit.data"):
            scenario.find(spec.fit.table_of(name).data or "")
    return parse_case_table(spec, spec.fit, inputs, strata)


def parse_case_table(spec: ScenarioSpec, fit: Fit, inputs: Inputs, strata: Strata) -> CaseTable:
    sources = []
    for table_spec, names in fit.tables:
        owner = "fit" if table_spec.columns == fit.columns else f"fit.observe.{names[0]}"
        for axis in table_spec.columns:
            if axis in (ZONE, AGE) and axis not in strata.axes:
                raise InputError(f"{owner}.{axis}: data by {axis} need a scenario with [{axis}s]")
            strata.axes.require(f"{owner}.axes", axis)
        if len(table_spec.columns) > 1 and COLUMNS in table_spec.columns.values():
            raise InputError(
                f"data by both {' and '.join(table_spec.columns)} need a column that names each"
            )
        with _reading(fit, inputs, table_spec, names) as file:
            table = file.table(table_spec.where, header=None)
            if table_spec.triangle:
                is_dated_by_start = fit.series[names[0]].dated == "start"
                table = as_versions(table, table_spec.triangle, table_spec.date, is_dated_by_start)
            coarse = {} if fit.separately else coarse_groups(table, table_spec, strata)
        resolution = Resolution.of(strata.axes, table_spec.columns, coarse)
        bands = strata.ages.bands if strata.ages and list(resolution.labels) == [AGE] else None
        series = {name: fit.series[name] for name in names}
        sources.append(Source(table_spec, series, resolution, table, bands or None, {}))
    return CaseTable(spec=spec, fit=fit, inputs=inputs, strata=strata, sources=sources)


@contextmanager
def _reading(fit: Fit, inputs: Inputs, spec: TableSpec, names: list[str]) -> Iterator[File]:
    """An error names the file, and the series too unless all share one table of plain counts."""
    is_plain = len(fit.tables) == 1 and not any(
        fit.series[x].data or fit.series[x].out_of for x in names
    )
    naming = nullcontext() if is_plain else located(f"fit.observe.{', '.join(names)}")
    with naming, inputs.open(spec.data or "") as file:
        yield file


def _mean_of_repeats(values: np.ndarray, cells: int) -> np.ndarray:
    """By date and cell."""
    by_set = values.reshape(len(values), -1, cells)
    with np.errstate(invalid="ignore"):
        return np.nansum(by_set, 1) / np.isfinite(by_set).sum(1)


def _double_count_warnings(source: Source, column: str, values: np.ndarray) -> list[str]:
    """A row that is only the sum of others says the same twice. `values` are by date and cell."""
    resolution = source.resolution
    by_cell = values.reshape(len(values), *resolution.shape)
    warnings = []
    for position, (axis, labels) in enumerate(resolution.labels.items(), 1):
        groups = resolution.coarse.get(axis, {})
        by_label = dict(zip(labels, np.moveaxis(by_cell, position, 0), strict=True))
        for label, levels in groups.items():
            parts = [x for x, own in groups.items() if x != label and {*own} <= {*levels}]
            if not parts:
                continue
            differences = by_label[label] - sum(by_label[part] for part in parts)
            is_known = np.isfinite(differences) & (by_label[label] > 0)
            if is_known.any() and np.mean(differences[is_known] == 0) > 0.5:
                warnings.append(
                    f"in {column}, {label!r} is the sum of the other rows, so its people count "
                    f'twice and the intervals are too narrow. Set exclude_zones = ["{label}"]'
                )
    return warnings

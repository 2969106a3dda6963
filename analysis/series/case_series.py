"""The series that an analysis takes from a case table."""

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ...engine.io.case_tables.cases import Cases
from ...engine.io.inputs import Inputs
from ...engine.schema.files import CasesSpec, FileSpec
from ...engine.schema.section import Document, assign, plain, validate
from ...fit.forecasting.autoregression import every_day


class SeriesSpec(CasesSpec, FileSpec):
    counts: Literal["cumulative", "new", "level"] = "cumulative"
    smooth: bool = True
    order: int | None = Field(default=None, ge=1, le=28)
    horizon: int = Field(default=10, ge=1, le=365)
    regions: int | None = Field(default=None, ge=2)


class CaseSeries(NamedTuple):
    spec: SeriesSpec
    title: str
    dates: np.ndarray
    # By date and zone, as reported.
    values: np.ndarray
    first: np.datetime64
    warnings: list[str]

    def daily(self) -> tuple[np.ndarray, np.ndarray]:
        """Each date of the window, and its new count or its level."""
        if self.values.shape[1] > 1:
            raise InputError("this takes one series: pick a zone with `where`, or set sum_rows")
        values, kind = self.values[:, 0], self.spec.counts
        known = np.flatnonzero(np.isfinite(values))
        if len(known) < 2:
            raise InputError("there are fewer than two values")
        days = (self.dates - self.dates[0]).astype(int)
        if kind == "new":
            # A report covers the days since the row before it; the first, like the second.
            lengths = np.diff(days, prepend=2 * days[0] - days[1])
            daily = np.repeat(values / lengths, lengths)
            daily = every_day(np.arange(len(daily)), daily, running=False)
        else:
            daily = every_day(days, values, running=kind == "cumulative")
        dates = self.dates[known[-1]] - np.arange(len(daily))[::-1] * ONE_DAY
        inside = dates >= self.first
        if not (daily[inside] > 0).any():
            raise InputError(f"there are no cases from {self.first} to {dates[-1]}")
        if gaps := int(np.sum(~np.isin(dates[inside], self.dates[known]))):
            self.warnings.append(
                f"{counted(gaps, 'day')} without a report of its own: interpolated."
            )
        return dates[inside], daily[inside]


def read_series(
    path: Path, column: str | None, settings: Mapping[str, Any], only_onsets: bool
) -> CaseSeries:
    """With `only_onsets` the size of the counts does not matter, and is not checked."""
    document: Document = {}
    for key, value in plain(settings).items():
        assign(document, key, value)
    if document.get("count_rows"):
        document.setdefault("counts", "new")
    spec = validate(SeriesSpec, document)
    inputs = Inputs(lambda name: path, {str(path): spec}, lambda name: "--set ")
    with inputs.open(str(path)) as source:
        # The first day's new count needs the total before it.
        cases = Cases(
            source.table(header=None), spec, earlier=spec.first and spec.first - timedelta(31)
        )
        if column is None and len(cases.measures) != 1:
            raise InputError(f"choose a column with --show: {', '.join(cases.measures)!s:.200}")
        column = column or cases.measures[0]
        try:
            values = cases.counts(column, spec.counts == "cumulative", not only_onsets).values
        except InputError as error:
            falls = "allow_falls" in str(error) and "counts" not in spec.model_fields_set
            hint = ' If these are no running totals, set counts = "new" or "level".'
            raise InputError(f"{error}{hint * falls}") from None
    places = [text for texts in spec.where.values() for text in texts]
    title = f"{', '.join([*places, column])} in {path.name}, {cases.first} to {cases.dates[-1]}"
    warnings = [*inputs.warnings, *(f"{note}." for note in cases.warnings)]
    return CaseSeries(spec, title, cases.dates, values, cases.first, warnings)

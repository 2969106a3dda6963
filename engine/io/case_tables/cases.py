"""Case tables, long or wide, as counts by date and zone."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...common.days import ONE_DAY, ONE_MONTH
from ...common.errors import InputError, unknown
from ...schema.files import CasesSpec
from ..dating import Numbered, dates_of, dating_columns
from ..header import is_total
from ..notation.bands import Band, groups_of, in_whole_years
from ..notation.calendars import MONTH, label_of
from ..notation.dates import is_date
from ..notation.numerals import MISSING
from ..notation.spelling import all_spelt_as
from ..table import Table
from . import periods
from .outliers import faults_of
from .summed_rows import Counted, check_totals

# As `zone`, this says that each zone has a column of its own.
COLUMNS = "columns"
MAX_CELLS = 50_000_000
MOST_WARNINGS = 3
# Days before a window in which to look for the report that tells when its first one began.
LONGEST_REPORT = 31
NOMINAL_START = "2000-01-01"


class Counts(NamedTuple):
    """By date and zone. NaN marks a gap."""

    values: np.ndarray
    # Whether the table has a row there, even one with an empty cell.
    reported: np.ndarray
    # By date: whether the user has left it out.
    excluded: np.ndarray
    # Whether there was a count that its publisher has kept back.
    suppressed: np.ndarray


class Cases:
    """The rows within a window. Without `zone` there is one zone, whose name is empty.

    `zones` are the names to expect, in their order. `earlier` keeps the dates before the window
    from this one on, which tell when the first interval began. If rows are `dated` by their
    "start", each gets the date on which it ends: with `accumulate`, the day before the next.
    Rows that are `numbered`, in days or weeks, count from `day_zero`. `place` is what messages call
    a zone, and finer ages are taken to their `bands`. `window` keeps only so many days, up to the
    last. Of a table with versions, each date and zone has its newest rows among those of the day
    `known_on` or before. `totals` are expected names that stand for several zones.

    With `repeats`, rows of one date and zone stay apart: the second of each is in a second set of
    zones, and so on. With `every_version` all of them stay, for `by_version`. The rows of `dropped`
    zones are passed over.
    """

    def __init__(
        self,
        table: Table,
        spec: CasesSpec,
        zones: Sequence[str] | None = None,
        first: object = None,
        earlier: object = None,
        dated: str | None = None,
        accumulate: bool = False,
        numbered: str | None = None,
        day_zero: object = None,
        place: str = "zone",
        window: int | None = None,
        known_on: np.datetime64 | None = None,
        bands: Mapping[str, Band] | None = None,
        totals: Sequence[str] = (),
        repeats: bool = False,
        every_version: bool = False,
        dropped: Sequence[int] = (),
    ) -> None:
        self._dropped = dropped
        self._totals = totals
        self._table, self._spec, self._place, self._bands = table, spec, place, bands
        self.warnings: list[str] = []
        # Whether some date and zone has several rows, which are added up.
        self._has_sums = False
        # Johns Hopkins' tables have a column for each date.
        self._days = [i for i, name in enumerate(table.header) if is_date(name)]
        self._days = self._days or [i for i, name in enumerate(table.header) if label_of(name)]
        self.is_wide = len(self._days) > 1 and spec.date is None
        self._dating = [] if self.is_wide else dating_columns(table, spec.date, spec.as_of)
        if spec.count_rows:
            self._keep_dated_rows()
        self.zones, self._zone_of = self._zones(zones)
        if dropped and spec.zone != COLUMNS:
            is_kept = ~np.isin(self._zone_of, dropped)
            if not is_kept.any():
                raise InputError("it has no rows on this place")
            table.keep(is_kept)
            self._zone_of = self._zone_of[is_kept]
        dates = written = self._all_dates(numbered, day_zero)
        excluded = np.array(spec.exclude, "datetime64[D]")
        # The days on which the table was published.
        self.versions = np.zeros(0, "datetime64[D]")
        if spec.as_of and not every_version:
            dates = written = self._newest(dates, known_on)
        distinct, places = np.unique(written, return_inverse=True)
        if table.calendar:
            dated = "end"
        if dated == "start":
            dates = periods.last_days(distinct, accumulate)[places]
        elif not (dated or self.is_wide) and periods.usual_length(distinct.astype(int)) > 1:
            heading = self._dating[0]
            if periods.STARTS.search(heading):
                self.warnings.append(
                    f"the column {heading!r} seems to date each row by its first day, but is read "
                    'as its last. Say which in [fit.observe], with dated = "start" or "end"'
                )
        earlier_versions = self.versions[self.versions <= known_on] if known_on else self.versions
        # The day on which these rows were known. Without versions, that of the table's last row.
        self.published = earlier_versions[-1] if len(earlier_versions) else dates.max()
        # In a line list, a day without a row has had no case.
        listed = _every_period(distinct, table.calendar) if spec.count_rows else dates[:0]
        absent = np.setdiff1d(excluded, np.r_[written, dates, listed])
        if len(absent) and known_on is None:
            raise InputError(f"exclude: the table has no date {absent[0]}")
        gone = dates[np.isin(dates, excluded) | np.isin(written, excluded)]
        excluded = np.union1d(gone, np.intersect1d(excluded, listed))
        self.first = np.datetime64(str(spec.first or first or dates.min()), "D")
        self.last = np.datetime64(str(spec.last or dates.max()), "D")
        if known_on is not None:
            self.last = min(self.last, known_on) if spec.last else known_on
        if window:
            self.first = max(self.first, self.last - (window - 1) * ONE_DAY)
        inside = (dates <= self.last) & ~np.isin(dates, excluded)
        if not (inside & (dates >= self.first)).any():
            raise InputError(
                f"no date lies between {self.first} and {self.last}; "
                f"the data run from {dates.min()} to {dates.max()}"
            )
        begin = min(self.first, np.datetime64(str(earlier))) if earlier else self.first
        begin = max(begin, self.first - LONGEST_REPORT * ONE_DAY) if window else begin
        inside &= dates >= begin
        if self.is_wide:
            self._days = np.array(self._days)[inside].tolist()
        else:
            table.keep(inside)
            self._zone_of = self._zone_of[inside]
        # An excluded date stays as a gap, so that no later report seems to cover its days.
        self._gaps = excluded[(excluded >= begin) & (excluded <= self.last)]
        listed = listed[(listed >= begin) & (listed <= self.last)]
        self.dates = np.union1d(dates[inside], np.r_[self._gaps, listed])
        self._date_of = np.searchsorted(self.dates, dates[inside])
        if (cells := len(self.dates) * len(self.zones)) > MAX_CELLS:
            raise InputError(f"dates × zones come to {cells:,}; the limit is {MAX_CELLS:,}")
        if repeats and not (spec.sum_rows or self.is_wide or spec.zone == COLUMNS):
            self._set_repeats_apart()
        if not (spec.count_rows or every_version):
            self._check_repeats()

    @property
    def measures(self) -> list[str]:
        """The columns that could be counts."""
        table = self._table
        if self.is_wide or self._spec.zone == COLUMNS or self._spec.count_rows:
            return ["cases"]
        places = (place for place, x in enumerate(table.header) if x and x not in self._dating)
        return [table.header[place] for place in places if table.has_numbers(place)]

    def counts(
        self,
        column: str,
        running: bool,
        checked: bool = True,
        corrected: bool = False,
        limit: float | None = None,
    ) -> Counts:
        """A `running` total must not fall, nor a count be negative, unless the caller knows what to
        do with `corrected` ones. A wide table has one measure, whatever its name.

        With a detection `limit`, lower numbers and cells such as "<50" are read as that limit.
        """
        table, shape = self._table, (len(self.dates), len(self.zones))
        excluded = np.isin(self.dates, self._gaps)
        if self._spec.count_rows:
            places = np.ravel_multi_index((self._date_of, self._zone_of), shape)
            rows = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
            everywhere = np.ones(shape, bool)
            return Counts(
                np.where(excluded[:, None], np.nan, rows), everywhere, excluded, ~everywhere
            )
        parts = self._parts(column)
        values, (reported, suppressed), marks = np.zeros(shape), np.zeros((2, *shape), bool), []
        # For each date and zone, the row and the column that messages name.
        origins = np.zeros((*shape, 2), np.int32)
        cells = []
        for name, date, zone in parts:
            numbers = table.numbers(name, gaps=True)
            hidden = table.suppressed(name)
            if limit is not None:
                is_below = hidden & np.char.startswith(np.asarray(table.text(name), str), "<")
                numbers = np.where(is_below, limit, np.maximum(numbers, limit))
                hidden = hidden & ~is_below
            place = tuple(np.broadcast_to(index, numbers.shape) for index in (date, zone))
            if checked and (running or not (self._spec.allow_falls or corrected)):
                table.require(~(numbers < 0), name, f"is negative. {self._advice(not running)}")
            np.add.at(values, place, numbers)
            if self._has_sums:
                cells.append((np.arange(len(numbers)), np.ravel_multi_index(place, shape), numbers))
            reported[place] = True
            if hidden.any():
                np.logical_or.at(suppressed, place, hidden)
                marks.append(table.cell(int(hidden.argmax()), name))
            origins[(*place, 0)] = np.arange(len(numbers))
            origins[(*place, 1)] = table.position(name)
        if cells:
            counted = Counted(*map(np.concatenate, zip(*cells, strict=True)))
            self.warnings += check_totals(table, self._label_columns(parts), counted)
        values[~reported] = np.nan
        reported[excluded] = True
        if marks:
            self.warnings.append(
                f"{marks[0]} is a suppressed count. All {suppressed.sum():,} such are left out as "
                "unknown. If they are the smallest, the rest overstate those days"
            )
        if checked:
            self._inspect(values, origins, running, corrected)
        return Counts(values, reported, excluded, suppressed)

    def by_version(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The days of the versions; and by those, date and zone, what each of them lists."""
        versions, version_of = np.unique(
            self._table.dates(self._spec.as_of or ""), return_inverse=True
        )
        shape = len(versions), len(self.dates), len(self.zones)
        if (cells := math.prod(shape)) > MAX_CELLS:
            raise InputError(
                f"versions × dates × zones come to {cells:,}; the limit is {MAX_CELLS:,}"
            )
        values = np.zeros(shape)
        is_listed = np.zeros(shape, bool)
        for name, date, zone in self._parts(column):
            np.add.at(values, (version_of, date, zone), self._table.numbers(name, gaps=True))
            is_listed[version_of, date, zone] = True
        return versions, np.where(is_listed, values, np.nan)

    def _parts(self, column: str) -> list[tuple[Any, Any, Any]]:
        """Each column that holds counts, with the date and the zone of its rows."""
        if self.is_wide:
            return [(c, d, self._zone_of) for c, d in zip(self._days, self._date_of, strict=True)]
        if self._spec.zone != COLUMNS:
            return [(column, self._date_of, self._zone_of)]
        kept = [(x, zone) for zone, x in enumerate(self.zones) if zone not in self._dropped]
        return [(name, self._date_of, zone) for name, zone in kept if self._table.has(name)]

    def require(self, holds: np.ndarray, column: str, complaint: str) -> None:
        """Refuse the first row of a long table for which something does not hold."""
        self._table.require(holds, column, complaint)

    def by_row(self, column: str) -> np.ndarray:
        """A column of a long table, with NaN for a gap."""
        if self.is_wide or self._spec.zone == COLUMNS:
            raise InputError(f"{column!r} goes with each row's measurement, and this table is wide")
        return self._table.numbers(column, gaps=True)

    def _set_repeats_apart(self) -> None:
        keys = pd.Series(self._zone_of + self._date_of * len(self.zones))
        occurrence = keys.groupby(keys).cumcount().to_numpy()
        sets = int(occurrence.max(initial=0)) + 1
        if sets == 1:
            return
        if len(self.dates) * len(self.zones) * sets > MAX_CELLS:
            raise InputError(f"one date has {sets:,} measurements, which is too many")
        table = self._table
        later = int(occurrence.argmax())
        first = int(np.argmax(keys == keys[later]))
        labels = [x for x in self._label_columns([]) if not table.has_numbers(x)]
        differing = [x for x in labels if table.peek(x)[first] != table.peek(x)[later]]
        if differing:
            self.warnings.append(
                f"rows {table.rows[first]} and {table.rows[later]} differ in "
                f"{table.header[differing[0]]!r}, and count as repeated measurements of one "
                "date. If they are of different things, pick rows with `where`"
            )
        self._zone_of = self._zone_of + occurrence * len(self.zones)
        self.zones = self.zones * sets

    def _label_columns(self, parts: Sequence[tuple[Any, ...]]) -> list[int]:
        """Those that may tell apart the rows of one sum, but for any that `where` picks from."""
        table, spec = self._table, self._spec
        picked = [*spec.where, *table.spec.where]
        others = [*(part[0] for part in parts), *self._dating, *picked, *filter(None, [spec.as_of])]
        taken = {table.position(name) for name in others}
        return [
            place
            for place, heading in enumerate(table.header)
            if place not in taken and not (self.is_wide and (is_date(heading) or label_of(heading)))
        ]

    def _zones(self, expected: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
        table, spec = self._table, self._spec
        nowhere = np.zeros(len(table.rows), int)
        if spec.zone is None:
            return [""], nowhere
        names = names_in(table, spec.zone, [*self._dating, spec.as_of])
        if expected:
            names = np.array(all_spelt_as(names, [*expected, *spec.exclude_zones]), dtype=object)
        if self._bands and spec.zone != COLUMNS:
            codes, labels = pd.factorize(names)
            pairs = zip(labels, groups_of(map(in_whole_years, labels), self._bands), strict=True)
            kept = [*self._bands, *spec.exclude_zones]
            names = np.array([x if x in kept else group or x for x, group in pairs], object)[codes]
        if spec.count_rows:
            names = self._keep_placed_rows(names, [*(expected or ()), *spec.exclude_zones])
        distinct = pd.unique(names).tolist()
        for name in spec.exclude_zones:
            if name not in distinct:
                raise InputError(f"exclude_zones: {unknown('zone', name, distinct)}")
        kept = [name for name in distinct if name not in spec.exclude_zones]
        known = set(expected or filter(None, kept))
        strangers = [
            name
            for name in kept
            if name not in known or (is_total(name) and name not in self._totals)
        ]
        if strangers:
            place = (
                "header"
                if spec.zone == COLUMNS
                else f"row {table.rows[np.argmax(names == strangers[0])]}"
            )
            cause = unknown(self._place, strangers[0], expected) if expected else "this is a total."
            cause = cause if strangers[0] else "the zone has no name."
            listed = ", ".join(f'"{name}"' for name in strangers[:12])
            raise InputError(f"{place}: {cause} To do without, set exclude_zones = [{listed}]")
        if not kept:
            raise InputError("exclude_zones leaves no zone")
        if absent := [name for name in expected or () if name not in kept]:
            self.warnings.append(f"there are no data on {', '.join(absent)!s:.200}")
        zones = list(expected or kept)
        if spec.zone == COLUMNS:
            return zones, nowhere
        codes = pd.Index(zones).get_indexer(pd.Index(names))
        wanted = ~pd.Index(names).isin(spec.exclude_zones)
        table.keep(wanted)
        return zones, codes[wanted]

    def _keep_dated_rows(self) -> None:
        table = self._table
        if self.is_wide or self._spec.zone == COLUMNS:
            raise InputError("count_rows is for a list with a row for each case, and this is wide")
        codes, cells = pd.factorize(table.text(self._dating[-1]))
        if (undated := np.array([x.casefold() in MISSING for x in cells])[codes]).any():
            table.require(np.full(len(codes), not undated.all()), self._dating[-1], "is no date")
            self.warnings.append(
                f"{undated.sum():,} of {len(codes):,} rows have no {self._dating[-1]} and are not "
                f"counted, such as row {table.rows[undated.argmax()]}"
            )
            table.keep(~undated)

    def _keep_placed_rows(self, names: np.ndarray, meant: Sequence[str]) -> np.ndarray:
        """Of a line list, whose rows have these zones or ages. Gives those of the rows kept.

        A name that is `meant` is no blank, even if it reads NA.
        """
        codes, labels = pd.factorize(names)
        unplaced = np.array([x.casefold() in MISSING and x not in meant for x in labels])[codes]
        if unplaced.all() or not unplaced.any():
            return names
        self.warnings.append(
            f"{unplaced.sum():,} of {len(codes):,} rows have no {self._place} and are not counted, "
            f"such as row {self._table.rows[unplaced.argmax()]}"
        )
        self._table.keep(~unplaced)
        return names[~unplaced]

    def _all_dates(self, numbered: str | None, day_zero: object) -> np.ndarray:
        table = self._table
        if not self.is_wide:
            if not isinstance(found := dates_of(table, self._dating, numbered), Numbered):
                return found
            if not day_zero:
                self.warnings.append(
                    f"its rows have numbers and no dates, so number 0 is shown as {NOMINAL_START}. "
                    "For real dates, give the scenario a `start`"
                )
            return np.datetime64(str(day_zero or NOMINAL_START), "D") + found.days * ONE_DAY
        dates = table.as_dates(titles := [table.header[index] for index in self._days])
        is_unusable = np.isnat(dates) | pd.Index(dates).duplicated()
        if is_unusable.any():
            index = int(is_unusable.argmax())
            raise InputError(
                f"header: {titles[index]!r} repeats a date, or has its parts in another order"
            )
        return dates

    def _newest(self, dates: np.ndarray, known_on: np.datetime64 | None) -> np.ndarray:
        """Narrow the table to one version of each date and zone, and return its dates."""
        versions = self._table.dates(self._spec.as_of or "")
        self.versions = np.unique(versions)
        known = versions <= (self.versions[-1] if known_on is None else known_on)
        if not known.any():
            raise InputError(f"its first version is that of {self.versions[0]}")
        keys = self._zone_of + (0 if self.is_wide else dates.astype(int) * len(self.zones))
        numbers = np.where(known, versions.astype(int), np.iinfo(int).min)
        kept = known & (numbers == pd.Series(numbers).groupby(keys).transform("max").to_numpy())
        self._table.keep(kept)
        self._zone_of = self._zone_of[kept]
        return dates if self.is_wide else dates[kept]

    def _check_repeats(self) -> None:
        table, spec = self._table, self._spec
        keys = self._zone_of + (0 if self.is_wide else self._date_of * len(self.zones))
        if not len(repeats := np.flatnonzero(pd.Index(keys).duplicated())):
            return
        if spec.sum_rows:
            self._has_sums = True
            return
        earlier, later = np.flatnonzero(keys == keys[repeats[0]])[:2]
        what = "place" if self.is_wide else f"date {str(self.dates[self._date_of[later]])!r}"
        raise InputError(
            f"row {table.rows[later]} repeats the {what} of row {table.rows[earlier]}. Pick rows "
            "with `where`, tell them apart with `zone`, or add them up with sum_rows = true. If "
            "each row is one case, set count_rows = true."
        )

    def _advice(self, may_fall: bool, date: object = "DATE") -> str:
        other = ", or accept it with allow_falls = true" if may_fall else ""
        return f"Leave the date out with exclude = [{date}]{other}."

    def _inspect(
        self, values: np.ndarray, origins: np.ndarray, running: bool, corrected: bool
    ) -> None:
        found = []
        for zone, series in enumerate(values.T):
            faults = faults_of(series, self.dates, running, corrected)
            is_refused = faults.has_falls and not self._spec.allow_falls
            for at, fault in faults.by_date:
                row, column = origins[at, zone].tolist()
                where = f"{self._table.cell(row, column)} on {self.dates[at]}"
                where += f" (in the sum for it, {series[at]:,.10g})" if self._spec.sum_rows else ""
                if is_refused:
                    raise InputError(f"{where} {fault}. {self._advice(True, self.dates[at])}")
                if len(found) < MOST_WARNINGS:
                    found.append(f"{where} {fault}. {self._advice(False, self.dates[at])[:-1]}")
                else:
                    found.append("")
        more = len(found) - MOST_WARNINGS
        self.warnings += found[:MOST_WARNINGS]
        self.warnings += [f"{more:,} more values are spikes or falls"] if more > 0 else []


def names_in(table: Table, column: str, dating: Sequence[str | None]) -> np.ndarray:
    """By row, the place that `column` names; or the headings of COLUMNS, but for those `dating`."""
    if column == COLUMNS:
        dated = [table.position(name) for name in dating if name]
        return np.array([x for place, x in enumerate(table.header) if place not in dated], object)
    # A pattern such as "{fips}000" builds the name from columns and fixed text.
    pieces = re.split(r"\{(.*?)\}", column) if "{" in column else ["", column]
    texts = [
        table.text(piece) if number % 2 else np.full(len(table.rows), piece, object)
        for number, piece in enumerate(pieces)
    ]
    return np.sum(texts, 0)


def _every_period(dates: np.ndarray, calendar: str | None) -> np.ndarray:
    """From the first of these rising dates to the last."""
    if calendar == MONTH:
        first, last = dates[[0, -1]].astype("datetime64[M]")
        return (np.arange(first, last + ONE_MONTH, ONE_MONTH) + ONE_MONTH).astype(
            "datetime64[D]"
        ) - ONE_DAY
    if (span := int((dates[-1] - dates[0]).astype(int))) > MAX_CELLS // 500:
        raise InputError(f"its dates span {span:,} days, from {dates[0]} to {dates[-1]}")
    return np.arange(dates[0], dates[-1] + ONE_DAY, (7 if calendar else 1) * ONE_DAY)

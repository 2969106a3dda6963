"""A reporting triangle, as the versions of a table that it stands for."""

import re

import numpy as np

from ...common.days import ONE_DAY
from ...common.errors import InputError
from ..dating import Numbered, dates_of, dating_columns
from ..table import Table

# The columns that the table gains.
VERSION, KNOWN = "version of the triangle", "sum of the triangle"


def as_versions(
    table: Table, pattern: str, dating: str | list[str] | None, is_dated_by_start: bool
) -> Table:
    """A row for each date and delay, with all that had been added by then.

    In `pattern`, "{}w" stands for a number of weeks, and "{}d" for days. A last column such as
    "value_>10w" counts as one period later than the one before it.
    """
    before, _, after = pattern.partition("{}")
    period = 7 if after.startswith("w") else 1
    heading = re.compile(rf"{re.escape(before)}(>?)(\d+){re.escape(after)}", re.IGNORECASE)
    matches = filter(None, map(heading.fullmatch, table.header))
    columns = sorted((int(match[2]) + bool(match[1]), match[0]) for match in matches)
    if not columns:
        raise InputError(f"triangle: no column is named like {pattern.replace('{}', '0')!r}")
    for wanted, (delay, _) in enumerate(columns):
        if delay != wanted:
            raise InputError(f"triangle: the delay {min(wanted, delay)} must have just one column")
    dates = dates_of(table, dating_columns(table, dating))
    if isinstance(dates, Numbered):
        raise InputError("triangle: its rows need dates, and not numbers")
    last_days = dates + (period - 1) * is_dated_by_start * ONE_DAY

    added = np.column_stack([table.numbers(name, gaps=True) for _, name in columns])
    # An empty cell adds nothing. Where it lies in the future, there is no such version yet.
    rows, delays = np.nonzero(np.isfinite(added))
    known = np.nancumsum(added, 1)[rows, delays]
    versions = last_days[rows] + delays * period * ONE_DAY
    mark = table.spec.decimal or ("," if "," in "".join(table.text(columns[0][1])) else ".")
    texts = [f"{count:.15g}".replace(".", mark) for count in known]
    return table.stacked(rows, {VERSION: versions.astype(str).tolist(), KNOWN: texts})

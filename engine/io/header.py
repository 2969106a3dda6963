"""Finding a table's header and its data among titles, totals and footnotes."""

import itertools
import re
from collections import Counter

import numpy as np

from ..common.errors import InputError, Undecided
from .dates import is_date
from .numerals import is_number
from .rows import SAMPLE, Records

TOTAL = re.compile(
    r"(grand )?totals?|sum|(всього|усього|разом|загалом|итого|всего)( по .*)?|сума|підсумок",
    re.IGNORECASE,
)
FOOTNOTE = re.compile(r"[#*]|(sources?|notes?|джерело|примітк[аи])\b", re.IGNORECASE)


def is_total(cell: str) -> bool:
    return bool(TOTAL.fullmatch(cell.rstrip(": ")))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _reach(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max(index for index, cell in enumerate(cells, 1) if cell)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


class Frame:
    def __init__(self, records: Records, header: bool, header_row: int | None) -> None:
        self.left_out: list[str] = []
        head = list(itertools.islice(records, SAMPLE + (header_row or 0)))
        if not head:
            raise InputError("the file is empty")
        first = _first_row(head, header_row)
        for row, cells in head[:first]:
            self._leave_out(row, cells, "a title")
        self._row, cells = head[first]
        self._has_header = header
        # A delimiter at the end of every line adds no column.
        width = max([_reach(cells), *(_reach(x) for _, x in head[first:] if len(x) <= len(cells))])
        self.header = cells[:width] if header else [str(index + 1) for index in range(width)]
        self._records = itertools.chain(head[first + header :], records)

    def body(self, filters: list[tuple[int, set[str]]]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rows that pass the filters, and their cells."""
        width, rows, flat, ragged = len(self.header), [], [], []
        for row, cells in self._records:
            if len(cells) != width:
                if len(cells) < width or any(cells[width:]):
                    ragged.append((row, cells))
                    continue
                cells = cells[:width]
            if ragged:
                raise self._ragged(*ragged[0])
            # One flat list holds nothing for the garbage collector to walk through.
            if not filters or all(cells[position] in texts for position, texts in filters):
                rows.append(row)
                flat += cells
        cells = np.array(flat, dtype=object).reshape(-1, width)
        start, end = 0, len(rows)
        while end and self._is_closing(
            rows[end - 1], cells[end - 1].tolist(), rows[: end - 1][-1:]
        ):
            end -= 1
        for row, loose in ragged:
            if not self._is_closing(row, loose, rows[-1:]):
                raise self._ragged(row, loose)
        if end > 1 and self._has_header and is_total(_filled(cells[0].tolist())[0]):
            self._leave_out(rows[0], cells[0].tolist(), "a totals row")
            start = 1
        return np.array(rows[start:end], int), cells[start:end]

    def _is_closing(self, row: int, cells: list[str], previous: list[int]) -> bool:
        """Whether a row at the end is a totals row or a footnote. If so, it is noted."""
        first, *others = _filled(cells)
        if is_total(first) and all(map(is_number, others)) and len(self.header) > 1:
            return self._leave_out(row, cells, "a totals row")
        apart = bool(previous) and row > previous[0] + 1 and not others and len(self.header) > 1
        worded = " " in first and not _is_value(first)
        if (FOOTNOTE.match(first) and not any(map(_is_value, others))) or (apart and worded):
            return self._leave_out(row, cells, "a footnote")
        return False

    def _leave_out(self, row: int, cells: list[str], what: str) -> bool:
        self.left_out.append(f"row {row} ({_filled(cells)[0]!r:.40}) is left out as {what}")
        return True

    def _ragged(self, row: int, cells: list[str]) -> InputError:
        cause = f"row {row} has {len(cells)} cells, but row {self._row} has {len(self.header)}"
        if len(self.header) == 1 and is_number(",".join(cells)):
            return Undecided(f"{cause}. It may be one number with a comma", "delimiter", ";")
        return InputError(cause)


def _first_row(head: list[tuple[int, list[str]]], header_row: int | None) -> int:
    """The place in `head` of the first row that is not a title."""
    if header_row is not None:
        for index, (row, _) in enumerate(head):
            if row == header_row:
                return index
        raise InputError(f"header_row: row {header_row} is empty")
    usual = Counter(_reach(cells) for _, cells in head[::-1]).most_common(1)[0][0]
    for index, (_, cells) in enumerate(head[:-1]):
        filled, following = _filled(cells), _filled(head[index + 1][1])
        sparse = len(filled) == 1 < usual or 2 * len(filled) <= usual - 1
        remark = filled[0].startswith("# ") and not all(map(_is_value, following[1:]))
        short = len(filled) < usual and len(cells) != len(head[-1][1])
        # A title stands above names; what stands right above values is their header.
        above_values = index + 2 >= len(head) or any(map(is_number, following[1:]))
        names_below = not head[index + 1][1][0] or len(following) > 2 or not is_number(following[0])
        if is_number(filled[0]) or (len(filled) == 1 and not names_below):
            return index
        if not (sparse or remark or (short and not above_values)):
            return index
    return len(head) - 1 if len(head) == 1 else 0

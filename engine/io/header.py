"""Finding a table's header and its data among titles, totals and footnotes."""

import itertools
import re
from collections import Counter

import numpy as np

from ..common.errors import InputError, Undecided
from ..schema.files import FileSpec
from .notation.calendars import label_of
from .notation.dates import is_date
from .notation.numerals import MISSING, SUPPRESSED, is_number
from .rows import SAMPLE, Records

TOTAL = re.compile(
    r"(grand )?totals?|sum|(всього|усього|разом|загалом|итого|всего)( по .*)?|сума|підсумок",
    re.IGNORECASE,
)
UNITS = re.compile(r"[(\[#].*|units?|names?|text|code|id|-|одиниц.*", re.IGNORECASE)
REMEMBERED = 100_000
FOOTNOTE = re.compile(r"[#*]|(sources?|notes?|джерело|примітк[аи])\b", re.IGNORECASE)


def is_total(cell: str) -> bool:
    return bool(TOTAL.fullmatch(cell.rstrip(": ")))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _reach(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max(index for index, cell in enumerate(cells, 1) if cell)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or bool(label_of(cell))


class Frame:
    """If `header` is None, there is one unless the first row is data like the next."""

    def __init__(self, records: Records, header: bool | None, spec: FileSpec) -> None:
        self.left_out: list[str] = []
        # By column: the other names that two rows of headings give it.
        self.aliases: list[list[str]] = []
        head = list(itertools.islice(records, SAMPLE + (spec.header_row or 0)))
        if not head:
            raise InputError("the file is empty")
        head = _with_row_names(head)
        first = _first_row(head, spec.header_row or None)
        if header is None:
            header = bool(spec.header_row) or not _is_data(*(x for _, x in head[first : first + 2]))
        self.has_header = header = header and spec.header_row != 0
        is_double = header and spec.header_rows == 2 and first + 1 < len(head)
        if header and not spec.header_rows:
            is_double = _has_subtitles(head[first:])
            if (
                not (is_double or spec.header_row)
                and first
                and _spans(*head[first - 1 : first + 1])
            ):
                first, is_double = first - 1, True
        for row, cells in head[:first]:
            self._leave_out(row, cells, "a title")
        self._row, cells = head[first]
        if is_double:
            cells = cells + [""] * (len(head[first + 1][1]) - len(cells))
        # A delimiter at the end of every line adds no column.
        width = max([_reach(cells), *(_reach(x) for _, x in head[first:] if len(x) <= len(cells))])
        self.header = cells[:width] if header else [str(index + 1) for index in range(width)]
        if is_double:
            self._join(*head[first + 1])
        self._records = itertools.chain(head[first + header + is_double :], records)

    def _join(self, row: int, below: list[str]) -> None:
        """A heading that is merged over several columns stands only above the first."""
        above, below = self.header, (below + [""] * len(self.header))[: len(self.header)]
        spread = list(itertools.accumulate(above, lambda last, cell: cell or last))
        both = [
            f"{a} {b}".strip() if b else own for own, a, b in zip(above, spread, below, strict=True)
        ]
        self.aliases = [list(names) for names in zip(both, above, below, strict=True)]
        if all(above) and len(set(above)) == len(above):
            self._leave_out(row, below, "a row of units or of further headings")
        else:
            self.header = both

    def body(self, filters: list[tuple[int, set[str]]]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rows that pass the filters, and their cells."""
        width, rows, flat, ragged = len(self.header), [], [], []
        seen: dict[str, str] = {}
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
                # Most cells repeat one of the last rows', and so need no memory of their own.
                flat += map(seen.setdefault, cells, cells)
                seen = seen if len(seen) < REMEMBERED else {}
        cells = np.array(flat, dtype=object).reshape(-1, width)
        start, end = 0, len(rows)
        while end and self._is_closing(
            rows[end - 1], cells[end - 1].tolist(), rows[: end - 1][-1:]
        ):
            end -= 1
        for row, loose in ragged:
            if not self._is_closing(row, loose, rows[-1:]):
                raise self._ragged(row, loose)
        if end > 1 and self.has_header and is_total(_filled(cells[0].tolist())[0]):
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


def _with_row_names(head: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """R gives its column of row names no heading, and gnuplot's header begins with a #."""
    (row, cells), rows = head[0], [cells for _, cells in head[1:]]
    if rows and all(len(x) == len(cells) + 1 and x[-1] for x in rows):
        names = [x[0] for x in rows]
        if names in ([str(n + 1) for n in range(len(rows))], cells):
            return [(row, ["", *cells]), *head[1:]]
    if rows and cells[0] == "#" and all(len(x) == len(cells) - 1 for x in rows):
        return [(row, cells[1:]), *head[1:]]
    return head


def _is_data(cells: list[str], following: list[str] | None = None) -> bool:
    """A row of dates above one of numbers is the header of a wide table."""
    dates = [index for index, cell in enumerate(cells) if is_date(cell) or label_of(cell)]
    if not (dates and following):
        return all(map(is_number, cells))
    return all(is_date(x) or label_of(x) for i, x in enumerate(following) if i in dates)


def _has_subtitles(head: list[tuple[int, list[str]]]) -> bool:
    """Whether the second row has words above all the values, and no name above the names."""
    if len(head) < 3 or any(_is_value(cell) or is_total(cell) for cell in head[1][1][:1]):
        return False
    (_, above), (_, second), (_, third), words = *head[:3], 0
    for heading, cell, value in zip(above, second, third, strict=False):
        if _is_value(cell):
            return False
        if cell.casefold() in MISSING or SUPPRESSED.fullmatch(cell):
            continue
        if _is_value(value):
            words += 1
        elif heading and not (UNITS.fullmatch(cell) or cell == heading):
            return False
    return words > 0


def _spans(above: tuple[int, list[str]], header: tuple[int, list[str]]) -> bool:
    """Whether a row that looked like a title tells apart the columns of the header below it."""
    names = _filled(header[1])
    is_unclear = len(set(names)) < len(names) or (not header[1][0] and bool(above[1][0]))
    return is_unclear and above[0] + 1 == header[0] and any(above[1][1:])


def _heads_named_rows(cells: list[str], following: list[str]) -> bool:
    """Whether a row has no heading above the names, and one above each number, as pandas writes."""
    if cells[0] or len(cells) != len(following) or not following[0]:
        return False
    return all(cells[1:]) and all(map(is_number, following[1:]))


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
        if _heads_named_rows(cells, head[index + 1][1]):
            return index
        sparse = len(filled) == 1 < usual or 2 * len(filled) <= usual - 1
        remark = filled[0].startswith("# ") and not all(map(_is_value, following[1:]))
        short = len(filled) < usual and len(cells) != len(head[-1][1])
        # A title stands above names; what stands right above values is their header.
        above_values = index + 2 >= len(head) or any(map(is_number, following[1:]))
        names_below = not head[index + 1][1][0] or len(following) > 2 or not is_number(following[0])
        if is_number(filled[0]) or (len(filled) == 1 and not names_below):
            return index
        # Where spaces part the cells, a title may have as many words as there are columns.
        words = len(following) >= usual and not any(map(_is_value, filled + following))
        apart = (
            words
            and head[index + 1][0] > head[index][0] + 1
            and _has_subtitles(head[index : index + 2] + head[-1:])
        )
        if not (
            sparse
            or remark
            or (apart and not any(map(UNITS.fullmatch, following)))
            or (short and not above_values)
        ):
            return index
    return len(head) - 1 if len(head) == 1 else 0

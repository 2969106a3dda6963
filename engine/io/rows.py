"""The rows of a delimited text, a workbook or a Parquet file, as lists of texts."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import date
from typing import Any

from ..common.errors import InputError, Undecided, unknown
from ..common.files import MAX_BYTES, too_large
from .archives import check_workbook
from .notation.calendars import label_of
from .notation.dates import is_date
from .notation.numerals import is_number

# In order of preference: commas also occur inside numbers, and semicolons inside names.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
SAMPLE = 60
PIECE = 1 << 20
COMMENT = re.compile(r"^[ \t]*[#%].*", re.MULTILINE)

# The number of a row as a spreadsheet shows it, and its cells. Blank rows are left out.
Records = Iterator[tuple[int, list[str]]]


def from_text(text: str, delimiter: str | None, loose: bool) -> tuple[Records, str]:
    """The records and the delimiter. A `loose` text may have comments, and spaces as delimiters."""
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    if loose:
        text = COMMENT.sub("", text)
    delimiter = delimiter or _delimiter(text) or (" " if loose or _is_spaced(text) else ",")
    if delimiter == " ":
        lines = enumerate(map(_words, _lines(text)), 1)
        return ((row, cells) for row, cells in lines if cells), delimiter
    return _split(text, delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, since StringIO takes four bytes for each letter."""
    first = 0
    while first < len(text):
        end = text.find("\n", first + PIECE) + 1 or len(text)
        yield from io.StringIO(text[first:end], newline="")
        first = end


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def _is_spaced(text: str) -> bool:
    """Whether most lines have equally many words with a value among them, and are no one value."""
    lines = list(itertools.islice(filter(str.strip, text[:PIECE].splitlines()), SAMPLE))
    rows = [
        x
        for x in map(_words, lines)
        if len(x) > 1 and any(is_number(w) or is_date(w) or label_of(w) for w in x)
    ]
    usual = max(Counter(map(len, rows)).values(), default=0)
    whole = sum(bool(is_number(x) or is_date(x) or label_of(x)) for x in map(str.strip, lines))
    return 2 * usual >= len(lines) > 0 and whole < usual


def _delimiter(text: str) -> str | None:
    """The first that cuts most lines into equally many cells."""
    unquoted = re.sub(r'"[^"]*"', "x", text[: 1 << 20])
    lines = list(itertools.islice(filter(str.strip, unquoted.splitlines()), SAMPLE))

    def regular(delimiter: str) -> int:
        counts = Counter(line.strip(" ").rstrip(delimiter).count(delimiter) for line in lines)
        present = sum(delimiter in line.strip() for line in lines)
        return present if any(count for count in counts) else 0

    scores = {delimiter: regular(delimiter) for delimiter in DELIMITERS}
    best = max(scores.values())
    enough = max(1, best * 0.7, (len(lines) + 1) // 2 if len(lines) > 8 else 0)
    return next((delimiter for delimiter, score in scores.items() if score >= enough), None)


def _split(text: str, delimiter: str) -> Records:
    if re.search(r'" +[,;\t\r\n]', text[: 1 << 16]):
        text = re.sub(rf'("[^"]*") *(?=[{re.escape(delimiter)}\r\n]|$)', r"\1", text)
    row = 0
    try:
        reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        for row, cells in enumerate(reader, 1):
            if any(trimmed := [cell.strip() for cell in cells]):
                yield row, trimmed
    except (csv.Error, ValueError) as error:
        raise InputError(f"row {row + 1} is not valid CSV: {error}") from None


def from_parquet(content: bytes) -> Records:
    """Its first row holds the names of its columns."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs the package pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        # As text, each cell would take two bytes at least.
        if (size := 2 * file.metadata.num_rows * file.metadata.num_columns) > MAX_BYTES:
            raise too_large(size, MAX_BYTES, unpacked=True)
        names = file.schema_arrow.names
        yield 1, ["" if name.startswith("__index_level_") else name for name in names]
        rows = itertools.count(2)
        for batch in file.iter_batches():
            columns = [[*map(_plain_text, column.to_pylist())] for column in batch.columns]
            for cells, row in zip(zip(*columns, strict=True), rows, strict=False):
                if any(cells):
                    yield row, list(cells)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a readable Parquet file: {error}") from None


def _plain_text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value).strip()


def from_workbook(content: bytes, sheet: str | None) -> tuple[Records, str]:
    """The records, and the name of their sheet."""
    check_workbook(content)
    try:
        # openpyxl warns of styles and extensions that it does not know, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            sheet, rows = _sheet_rows(content, sheet)
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook can raise nearly anything from within the XML reader.
        raise InputError(f"not a readable workbook: {error}") from None
    used = [[index for index, cell in enumerate(cells) if cell] for cells in rows]
    width = max((filled[-1] + 1 for filled in used if filled), default=0)
    margin = min((filled[0] for filled in used if filled), default=0)
    padded = ((cells + [""] * width)[margin:width] for cells in rows)
    return ((row, cells) for row, cells in enumerate(padded, 1) if any(cells)), sheet


def _sheet_rows(content: bytes, name: str | None) -> tuple[str, list[list[str]]]:
    import openpyxl

    def sheets(values: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for sheet in book.worksheets:
            # The size that a sheet declares is often wrong.
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        return {sheet.title: sheet for sheet in book.worksheets}

    written = sheets(values=False)
    if name is None:
        # A sheet of notes has one cell to a row.
        widths = {
            title: _width(sheet)
            for title, sheet in written.items()
            if sheet.sheet_state == "visible"
        }
        filled = [title for title, width in widths.items() if width == max(widths.values()) > 0]
        if len(filled) > 1:
            raise Undecided(f"the sheets {', '.join(filled)} all hold data", "sheet", filled[0])
        name = [*filled, *written][0]
    if name not in written:
        raise unknown("sheet", name, written)
    rows, formulas = [], {}
    for row, cells in enumerate(written[name].iter_rows()):
        rows.append([_as_text(cell) for cell in cells])
        if columns := [index for index, cell in enumerate(cells) if cell.data_type == "f"]:
            formulas[row] = columns
    results = {
        (row, column): cells[column]
        for row, cells in enumerate(sheets(values=True)[name].iter_rows() if formulas else ())
        for column in formulas.get(row, ())
    }
    # A program that cannot calculate writes 0 for every result, and asks the spreadsheet to.
    if (
        results
        and not any(cell.value for cell in results.values())
        and _awaits_calculation(content)
    ):
        return name, rows
    for (row, column), cell in results.items():
        # Without its result the formula stays, and is refused if its cell is needed.
        if not (cell.value is None and cell.data_type == "n"):
            rows[row][column] = _as_text(cell)
    return name, rows


def _awaits_calculation(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(x)) for x in books)


def _width(sheet: Any) -> int:
    """0 if the sheet is empty, 2 if it has cells side by side or a number, and otherwise 1."""
    width = 0
    for row in sheet.iter_rows(values_only=True):
        cells = [cell for cell in row if cell is not None]
        if len(cells) > 1 or any(not isinstance(cell, str) for cell in cells):
            return 2
        width = max(width, len(cells))
    return width


def _as_text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and value % 1 == 0 and abs(value) < 1e15:
        # Codes such as 01000 are numbers with a format of zeros.
        padding = len(cell.number_format) if set(cell.number_format) == {"0"} else 1
        return f"{int(value):0{padding}d}"
    return _plain_text(value)

"""Tables and arrays from Python. Each becomes a private file, and is then read as any file is."""

import atexit
import hashlib
import io
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.files import drafted

TABLE, ARRAY = "table.object.csv", "array.object.csv"


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    """It goes when the process ends."""
    folder = tempfile.TemporaryDirectory(prefix="epibatch-", ignore_cleanup_errors=True)
    atexit.register(folder.cleanup)
    return folder


def kept(content: bytes, name: str) -> Path:
    path = Path(_folder().name, hashlib.sha256(content).hexdigest()[:24], name)
    if not path.exists():
        with drafted(path) as draft:
            draft.write_bytes(content)
    return path


def is_object(path: Path) -> bool:
    return path.name in (TABLE, ARRAY)


def is_array(path: Path) -> bool:
    return path.name == ARRAY


def form_of(path: Path) -> dict[str, Any]:
    """The settings that are known of an object's file, and need not be found out."""
    if not is_object(path):
        return {}
    form = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "header_rows": 1}
    return form | ({"header_row": 0} if is_array(path) else {})


def as_file(value: Any) -> Path:
    """A table, a series, a list of rows, or a dataset that a function here has made."""
    import pandas as pd

    if hasattr(value, "data_vars"):
        return _as_store(value)
    if isinstance(value, list):
        if not (
            value and all(isinstance(row, list) and len(row) == len(value[0]) for row in value)
        ):
            raise InputError("an array needs rows of equal length")
        return kept(pd.DataFrame(value).to_csv(index=False, header=False).encode(), ARRAY)
    table = pd.DataFrame(value.to_pandas() if hasattr(value, "to_pandas") else value)
    if isinstance(value, pd.Series) and value.name is None:
        table.columns = ["value"]
    table.columns = [
        " ".join(filter(None, map(str, x))) if isinstance(x, tuple) else x for x in table
    ]
    index = table.index
    # Plain row numbers say nothing, unless the columns have the same.
    is_numbering = (
        index.name is None and index.dtype.kind in "iu" and not index.equals(table.columns)
    )
    for place, (_, column) in enumerate(table.items()):
        # One gap makes floats of whole numbers, which may be codes.
        if (
            column.dtype.kind == "f"
            and ((column % 1 == 0) & (column.abs() < 2**53) | column.isna()).all()
        ):
            table.isetitem(place, column.astype("Int64").array)
    is_dates = index.name is None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    text = io.StringIO()
    table.to_csv(
        text, index=not is_numbering, index_label="date" if is_dates else None, lineterminator="\n"
    )
    return kept(text.getvalue().encode(), TABLE)


def _as_store(results: Any) -> Path:
    if "fingerprint" not in results.attrs:
        raise InputError("this dataset was not made by epibatch, or has lost its attributes")
    # Its fingerprint would not show that a user has changed or narrowed it.
    numbers = (x.values.tobytes() for x in results.data_vars.values() if x.dtype.kind != "O")
    path = kept(hashlib.sha256(b"".join(numbers)).digest(), "mark").with_name("results.zarr")
    if not path.exists():
        options = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
        results.drop_encoding().to_zarr(path, **options)
    return path

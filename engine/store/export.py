"""Results as tables, a piece at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..common.errors import InputError, require_known
from ..common.files import drafted
from .attributes import StoreMetadata

ROWS_AT_ONCE = 1 << 18


def export(results: xr.Dataset, out: Path, show: Sequence[str], overwrite: bool) -> int:
    """Write a row per run, and per day, zone and age where they apply. Returns their number."""
    require_room(out, overwrite)
    pieces = (
        _sweep_pieces(results, show)
        if results.attrs["kind"] == "sweep"
        else _fit_pieces(results, show)
    )
    return write_table(pieces, out)


def require_room(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: the name must end in .csv or .parquet")
    if out.exists() and not (overwrite and out.is_file()):
        raise InputError(f"{out} exists already. Replace a file with --overwrite.")


def write_table(pieces: Iterable[pd.DataFrame], out: Path) -> int:
    with drafted(out) as draft:
        write = _write_parquet if out.suffix.lower() == ".parquet" else _write_csv
        return write(pieces, draft)


def _sweep_pieces(results: xr.Dataset, show: Sequence[str]) -> Iterator[pd.DataFrame]:
    stored = StoreMetadata(results).results
    require_known("result", show, stored)
    ordinary = [name for name in stored if not {"wave", "snapshot_day"} & {*results[name].dims}]
    names = (
        list(dict.fromkeys(show))
        or [n for n in ordinary if "time" not in results[n].dims]
        or ordinary
    )
    dims = results[max(names, key=lambda name: results[name].ndim)].dims
    for name in names:
        if not {*results[name].dims} <= {*dims}:
            raise InputError(f"{name} has other dimensions than the rest; export it alone")
    labels = [
        *StoreMetadata(results).swept,
        *(["draw"] if "draw" in results.coords else []),
        "replicate",
        *(["date"] if "time" in dims and "date" in results else []),
    ]
    wanted = results.reset_coords()[[*dict.fromkeys(labels), "status", *names]]
    step = max(1, ROWS_AT_ONCE // math.prod(results.sizes[dim] for dim in dims[1:]))
    for first in range(0, results.sizes["run"], step):
        yield wanted.isel(run=slice(first, first + step)).to_dataframe(dims).reset_index()


def _fit_pieces(result: xr.Dataset, show: Sequence[str]) -> Iterator[pd.DataFrame]:
    if result.attrs["kind"] == "backtest" and not show:
        raise InputError(
            "for a backtest's table of quantiles, use: epibatch forecast STORE -o FILE"
        )
    if result.attrs["kind"] == "plan":
        names = list(show) or [f"control_{name}" for name in StoreMetadata(result).controls]
        require_known("result", names, map(str, result.data_vars))
        table = result[names].to_dataframe().reset_index()
        # Before its first day a control has no value.
        yield table.dropna(how="all", subset=names)
        return
    names = list(show) or ["estimate", "lower", "upper", "on_bound"]
    require_known("result", names, map(str, result.data_vars))
    if len({result[name].dims for name in names}) > 1 or not result[names[0]].ndim:
        raise InputError(
            "export results of a fit that share their dimension, such as fitted_U and observed_U"
        )
    yield result[names].to_dataframe().reset_index()


def _write_csv(pieces: Iterable[pd.DataFrame], path: Path) -> int:
    rows = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        for piece in pieces:
            texts = [name for name in piece if piece[name].dtype.kind not in "biufM"]
            guarded = piece.assign(**{str(name): piece[name].map(_as_text) for name in texts})
            guarded.rename(columns=_as_text).to_csv(file, header=not rows, index=False)
            rows += len(piece)
    return rows


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else cell
    )


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> int:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs the package pyarrow: pip install pyarrow") from None
    tables = (pa.table({str(name): np.asarray(piece[name]) for name in piece}) for piece in pieces)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        rows = len(first)
        for table in tables:
            writer.write_table(table)
            rows += len(table)
    return rows

"""What named scenarios avert, in words."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.formatting import number_text
from ...engine.common.printing import say, say_table
from ...engine.store.attributes import StoreMetadata
from ..sweeps.averted import PAIRED, summary_table

Rows = list[tuple[str, ...]]


def burden_text(found: xr.Dataset, name: str) -> str:
    """Such as "D (dead), in all"."""
    form, _, output = name.partition("_")
    meaning = StoreMetadata(found).model.get("meanings", {}).get(output)
    text = f"{output} ({meaning})" if meaning else output
    since = f" since {found.attrs['since']}" if found.attrs["since"] else ""
    return f"peak of {text}{since}" if form == "peak" else f"{text}{since or ' by the end'}"


def pair_count(found: xr.Dataset) -> int:
    return int(np.prod([found.sizes.get(dim, 1) for dim in PAIRED]))


def rounded(value: float) -> str:
    """To three digits, which is all that such an estimate bears."""
    return number_text(float(f"{value:.3g}") + 0.0)


def tables_of(found: xr.Dataset) -> dict[str, Rows]:
    """By a heading for each burden: its rows, with their header first."""
    titles = StoreMetadata(found).scenarios
    is_uncertain = pair_count(found) > 1
    per = found.attrs["per"]

    def cell(row: dict[Any, Any], name: str, unit: str = "") -> str:
        if np.isnan(row[name]):
            return "none"
        middle, low, high = (rounded(row[name + end]) for end in ("", "_lower", "_upper"))
        return f"{middle}{unit} ({low} to {high})" if is_uncertain else f"{middle}{unit}"

    tables = {}
    for name, table in summary_table(found).groupby("burden", sort=False):
        own_dims = found[f"averted_{name}"].dims
        labels = [str(dim) for dim in own_dims if dim not in ("scenario", *PAIRED)]
        header = ["scenario", *labels, "baseline", "averted", "of the baseline"]
        header += [f"for each of {per}"] * bool(per) + ["chance that it helps"] * is_uncertain
        rows = [tuple(header)]
        for row in table.reset_index().to_dict("records"):
            cells = [titles[row["scenario"]], *(str(row[label]) for label in labels)]
            cells += [rounded(row["baseline"]), cell(row, "averted"), cell(row, "percent", "%")]
            if per:
                cells.append(cell(row, "per"))
            if is_uncertain:
                cells.append(f"{row['chance_better']:.0%}")
            rows.append(tuple(cells))
        tables[burden_text(found, str(name))] = rows
    return tables


def method_text(found: xr.Dataset) -> str:
    baseline = next(iter(StoreMetadata(found).scenarios.values()))
    text = f"Averted, beside “{baseline}”"
    if pair_count(found) == 1:
        return text
    return f"{text}: medians and 90% intervals of {pair_count(found):,} paired runs"


def averted(found: xr.Dataset) -> pd.DataFrame:
    say(method_text(found))
    for heading, rows in tables_of(found).items():
        say(f"\n{heading}")
        say_table(rows)
    return summary_table(found)

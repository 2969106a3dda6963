"""The figure of partial pooling: each place's value beside the law that all of them share."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....engine.common.errors import InputError, require_known
from ....engine.store.attributes import StoreMetadata, titled
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS
from ..wording import explained


def beside_their_law(result: xr.Dataset, view: View) -> Figure:
    if "law_median" not in result:
        raise InputError("this fit pools nothing: none of its priors names another free key")
    pooled = result["parameter"].values[np.isfinite(result["law_median"].values)]
    members = {}
    for name in StoreMetadata(result).scenario["fit"]["free"]:
        if keys := [key for key in pooled if f"{key}.".startswith(f"{name}.")]:
            members[name] = keys
    require_known("pooled key", view.show, members)
    names = view.show or list(members)
    panels = [partial(_forest, result.sel(parameter=members[name]), name) for name in names]
    rows = min(max(len(members[name]) for name in names), style.MOST_TICKS)
    return style.panel_figure(titled(result), panels, (4.6, 1.6 + 0.17 * rows))


def _forest(pooled: xr.Dataset, name: str, axes: Axes) -> dict[str, Any]:
    pooled = pooled[
        ["estimate", "lower", "upper", "law_median", "law_lower", "law_upper"]
    ].assign_attrs(pooled.attrs)
    pooled = pooled.sortby("estimate")
    rows = np.arange(pooled.sizes["parameter"])
    median, low, high = (float(pooled[f"law_{x}"][0]) for x in ("median", "lower", "upper"))
    law = axes.axvspan(low, high, color=COLOURS[1], alpha=0.15, lw=0)
    centre = axes.axvline(median, color=COLOURS[1], lw=1.2)
    axes.hlines(rows, pooled["lower"], pooled["upper"], color=COLOURS[0], lw=1.2)
    dots = style.line(axes, pooled["estimate"], rows, ls="", marker="o", ms=3.5, c=COLOURS[0])
    labels = [key.removeprefix(f"{name}.") for key in pooled["parameter"].values]
    style.name_ticks(axes.yaxis, labels)
    axes.set_xlabel(explained(pooled, name))
    axes.locator_params("x", nbins=5)
    style.plain_ticks(axes.xaxis)
    level = f"{100 * pooled['lower'].attrs['level']:.4g}%"
    return {
        f"estimate and {level} interval": dots,
        f"their common law: median and middle {level}": (law, centre),
    }

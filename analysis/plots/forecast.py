"""Figures of forecasts and backtests."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.errors import unknown
from ...engine.store.attributes import titled
from ..sweeps.selection import View
from . import style
from .style import COLOURS, DOTS

MOST_ZONES = 6


def fans(found: xr.Dataset, view: View) -> Figure:
    """For a backtest, the scores stand beside the fans."""
    targets = [
        x for x in found["target"].values.tolist() if found["history"].sel(target=x).notnull().any()
    ]
    places = found["location"].values.tolist()
    for names, known, kind in (
        (view.show, targets, "target"),
        ([view.zone], [*places, None], "zone"),
    ):
        for name in (name for name in names if name not in known):
            raise unknown(kind, str(name), filter(None, known))
    title = titled(found)
    if len(places) > MOST_ZONES and not view.zone:
        title += f"\nThe first {MOST_ZONES} of {len(places)} zones"
    panels = []
    for target in view.show or targets:
        for place in [view.zone] if view.zone else places[:MOST_ZONES]:
            one = found.sel(target=target, location=place)
            label = f"{target}, {place}" if len(places) > 1 else target
            panels += [
                partial(_fans, one, label),
                *([partial(_scores, one)] if "wis" in found else []),
            ]
    return style.panel_figure(title, panels, (5.2, 3.2) if len(panels) > 1 else (7.5, 3.8))


def _fans(found: xr.Dataset, label: str, axes: Axes) -> dict[str, Any]:
    dates, history, keys = found["date"].values, found["history"].values, {}
    for origin in found["origin"].values:
        value = found["value"].isel(model=0).sel(origin=origin)
        ahead = origin + found["horizon"].values.astype("timedelta64[D]")
        for name, ends, alpha in (("90%", [0.05, 0.95], 0.18), ("50%", [0.25, 0.75], 0.4)):
            low, high = value.sel(quantile=ends).values.T
            keys[f"{name} interval"] = style.band(axes, ahead, low, high, COLOURS[0], alpha)
        median = value.sel(quantile=0.5).values
        keys[found["model"].values[0]] = style.line(axes, ahead, median, c=COLOURS[0], lw=1.2)
    keys["data"] = style.line(axes, dates, history, **DOTS | {"ms": 2})
    if found.sizes["origin"] > 1:
        # One wild fan must not flatten all the others.
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.6 * np.nanmax(history)), bottom=0)
    axes.set_title(label)
    style.time_axis(axes, dates)
    style.plain_ticks(axes.yaxis)
    return keys


def _scores(found: xr.Dataset, axes: Axes) -> dict[str, Any]:
    origins, scores = found["origin"].values, found["wis"].mean("horizon")
    keys = {
        model: style.line(axes, origins, row, c=colour, marker=".", lw=1.2)
        for model, row, colour in zip(found["model"].values, scores.values, COLOURS, strict=False)
    }
    axes.set(title="weighted interval score, by origin (lower is better)", ylim=(0, None))
    style.time_axis(axes, origins)
    style.plain_ticks(axes.yaxis)
    return keys

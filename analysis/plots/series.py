"""Figures of what `analyse` finds in a case table."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.store.attributes import titled
from ..sweeps.selection import View
from . import style
from .style import COLOURS, DOTS

SIZE = (7, 3.4)


def critical_count(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict:
        counts, top = found["count"].values, float(found["critical_count"])
        keys = {
            "1 / density": style.line(axes, counts, found["state"].values, c="0.5"),
            "polynomial": style.line(axes, counts, found["polynomial"].values, c=COLOURS[0]),
        }
        if top > 0:
            keys[f"critical count, {top:,.0f}"] = axes.axvline(top, c=COLOURS[1], ls="--")
        axes.set_xscale("symlog", linthresh=1)
        axes.set(xlabel="daily count", ylabel="state function F", xlim=counts[[0, -1]])
        style.plain_ticks(axes.xaxis)
        return keys

    return style.panel_figure(titled(found), [draw], SIZE)


def spread(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict:
        dates, label = found["date"].values, f"falling by {float(found['rate']):.3f} a day"
        line = found["line"].where((found["line"] >= 0) & (found["line"] <= 1))
        axes.set(ylabel="(share of regions without a case)²")
        style.time_axis(axes, dates)
        return {
            "data": style.line(axes, dates, found["w_squared"].values, **DOTS),
            label: style.line(axes, dates, line.values, c=COLOURS[0]),
        }

    return style.panel_figure(titled(found), [draw], SIZE)


def partial_autocorrelation(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict:
        limit = float(found["limit"])
        band = axes.axhspan(-limit, limit, color="0.9")
        axes.bar(found["lag"].values, found["pacf"].values)
        axes.set(xlabel="lag in days", ylabel="partial autocorrelation", xticks=found["lag"].values)
        return {"what white noise gives 95% of the time": band}

    return style.panel_figure(titled(found), [draw], SIZE)


def curve(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict:
        dates = found["date"].values
        label = f"{found.attrs['kind'].replace('_', ' ')}: R² = {float(found['r2']):.3f}"
        keys: dict[str, Any] = {
            found.attrs.get("data", "data"): style.line(
                axes, dates, found["observed"].values, **DOTS
            ),
            label: style.line(axes, dates, found["fitted"].values, c=COLOURS[0]),
        }
        if "forecast" in found:
            ahead, (low, middle, high) = found["forecast_date"].values, found["forecast"].values
            shade = style.band(axes, ahead, low, high, COLOURS[1])
            keys["forecast, with 90% interval"] = (
                shade,
                style.line(axes, ahead, middle, c=COLOURS[1]),
            )
            axes.set_yscale("log")
        axes.set_ylabel("daily count")
        style.time_axis(axes, dates)
        style.plain_ticks(axes.yaxis)
        return keys

    return style.panel_figure(titled(found), [draw], SIZE)

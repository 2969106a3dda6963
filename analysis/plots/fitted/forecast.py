"""Figures of forecasts and backtests."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....engine.common.errors import unknown
from ....engine.store.attributes import StoreMetadata, titled
from ....fit.forecasting.baselines import BASELINES
from ....fit.forecasting.scores import PARTS, summary
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS, DOTS

MOST_ZONES, MOST_BARS = 6, 30
FORMS = {"inc": "new {} a {}", "cum": "{} so far"}


def _chosen(found: xr.Dataset, view: View) -> tuple[list[str], list[str]]:
    """The targets and the locations to draw."""
    targets, places = (found[dim].values.tolist() for dim in ("target", "location"))
    for names, known, kind in (
        (view.show, targets, "target"),
        ([view.zone], [*places, None], "zone"),
    ):
        for name in names:
            if name not in known:
                raise unknown(kind, str(name), filter(None, known))
    with_data = [x for x in targets if found["history"].sel(target=x).notnull().any()]
    return list(view.show) or with_data or targets, [view.zone] if view.zone else places


def _own_models(found: xr.Dataset) -> list[str]:
    others = {*BASELINES, *StoreMetadata(found).rivals}
    return [name for name in found["model"].values.tolist() if name not in others]


def _unit(found: xr.Dataset) -> str:
    form, _, series = found["target"].item().rpartition(" ")
    return FORMS.get(form, "{}").format(series, found.attrs["period"])


def fans(found: xr.Dataset, view: View) -> Figure:
    """Of the blend if there is one. For a backtest of one place, the scores stand beside them."""
    (targets, places), title, panels = _chosen(found, view), titled(found), []
    if len(places) > MOST_ZONES:
        title += f"\nThe first {MOST_ZONES} of {len(places)} zones"
    for target in targets:
        for place in places[:MOST_ZONES]:
            one = found.sel(target=target, location=place)
            panels.append(partial(_fans, one, place if found.sizes["location"] > 1 else ""))
            panels += [partial(_by_origin, one)] * ("wis" in found and len(places) == 1)
    return style.panel_figure(title, panels, (4.8, 3) if len(panels) > 1 else (7.5, 3.8))


def _fans(found: xr.Dataset, label: str, axes: Axes) -> dict[str, Any]:
    model, history, keys = _own_models(found)[-1], found["history"].values, {}
    for origin in found["origin"].values:
        value = found["value"].sel(model=model, origin=origin)
        ahead = value["target_end_date"].values
        for name, ends, alpha in (("90%", [0.05, 0.95], 0.15), ("50%", [0.25, 0.75], 0.35)):
            low, high = value.sel(quantile=ends).values.T
            keys[f"{name} interval"] = style.band(axes, ahead, low, high, COLOURS[0], alpha)
        median = value.sel(quantile=0.5).values
        keys[model] = style.line(axes, ahead, median, c=COLOURS[0], lw=1.2)
    dates, ends = found["date"].values, found["target_end_date"].values
    shown = np.full(len(dates), True)
    if found.attrs["period"] == "week":
        shown = (dates - ends.flat[0]) % np.timedelta64(7, "D") == np.timedelta64(0, "D")
        shown |= not shown.any()
    if found.sizes["origin"] > 1:
        margin = np.ptp(ends) / 5
        shown &= (dates > ends.min() - margin) & (dates <= ends.max())
    has_nowcast = found["horizon"].values[0] < 1 and found.sizes["origin"] == 1
    keys["reported so far" if has_nowcast else "data"] = style.line(
        axes, dates[shown], history[shown], **DOTS | {"ms": 2}
    )
    if found.sizes["origin"] > 1 and (top := np.nanmax(history[shown], initial=0)):
        # One wild fan must not flatten all the others.
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.6 * top), bottom=0)
    axes.set(title=label, ylabel=_unit(found))
    style.time_axis(axes, dates)
    style.plain_ticks(axes.yaxis)
    return keys


def _by_origin(found: xr.Dataset, axes: Axes) -> dict[str, Any]:
    origins, scores = found["origin"].values, found["wis"].mean("horizon")
    models = _own_models(found)[::-1]
    models += [name for name in found["model"].values if name not in models]
    keys = {
        model: style.line(axes, origins, scores.sel(model=model), c=colour, marker=".", lw=1.2)
        for model, colour in zip(models, COLOURS, strict=False)
    }
    axes.set(title="by origin", ylabel="weighted interval score (low is good)", ylim=(0, None))
    style.time_axis(axes, origins)
    style.plain_ticks(axes.yaxis)
    return keys


def scores(found: xr.Dataset, view: View) -> Figure:
    """Where the last of our models loses to the baseline, and by which part of its score."""
    (targets, places), model = _chosen(found, view), _own_models(found)[-1]
    dims = ["origin", "horizon", *["location"] * (len(places) > 1)]
    panels = [
        partial(_parts, found.sel(target=target, location=places), model, dim)
        for target in targets
        for dim in dims
    ]
    title = titled(found, f"\nThe score of {model}; above 1 it loses to {found.attrs['baseline']}")
    return style.panel_figure(title, panels, (4.4, 3), len(dims))


def _parts(found: xr.Dataset, model: str, dim: str, axes: Axes) -> dict[str, Any]:
    own, title = summary(found, [dim]).sel(model=model), f"{_unit(found)}, by {dim}"
    if dim == "location":
        title += f": the worst {MOST_BARS}" * (own.sizes[dim] > MOST_BARS)
        own = own.sortby(-own["relative"].fillna(0))[{dim: slice(MOST_BARS)}]
    places, keys, bottom = own[dim].values, {}, 0
    width = 0.8 * np.diff(places).min() if dim == "origin" and len(places) > 1 else 0.8
    at = np.arange(len(places)) if dim == "location" else places
    for part, colour in zip(PARTS, ("0.7", COLOURS[1], COLOURS[0]), strict=True):
        height = (own["relative"] * own[part] / own["wis"]).fillna(0).values
        keys[part.replace("_", " ")] = axes.bar(at, height, width, bottom, color=colour)
        bottom = bottom + height
    axes.axhline(1, c="0.2", lw=0.8)
    axes.set(title=title, ylabel=f"WIS ÷ that of {found.attrs['baseline']}")
    if dim == "origin":
        style.time_axis(axes, places)
    elif dim == "location":
        style.name_ticks(axes.xaxis, places)
    else:
        axes.set_xlabel(f"{found.attrs['period']}s ahead")
        axes.locator_params("x", integer=True)
    return keys

"""Figures of plans: the measures above their outcome, and what each limit costs."""

from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....engine.common.errors import InputError, require_known
from ....engine.common.formatting import number_text, settings_text
from ....engine.store.attributes import StoreMetadata, titled
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS
from ..wording import explained, unit_of

MOST_POINTS, MOST_LINES = 6, 8
LIMIT: Any = {"c": "0.2", "ls": "--", "lw": 1}


def plan(found: xr.Dataset, view: View) -> Figure:
    """Of a sweep, a few of its points; or one, if a control is given by place."""
    about, title = StoreMetadata(found), titled(found)
    curves = [str(x).removeprefix("curve_") for x in found if str(x).startswith("curve_")]
    require_known("output", view.show, curves)
    plans = _points(found, view)
    if len(plans) == 1:
        ((label, only),) = plans.items()
        title += f"\n{label + '; ' if label else ''}the cost is {number_text(only['cost'].item())}"
        title += "" if only["feasible"] else ", and the limits are not met"
    panels = [partial(_control, plans, name) for name in about.controls]
    # Without a limit on an output, the outcome is all of them.
    moving = [
        x for x in about.limits if found[f"curve_{x}"].long_name not in about.scenario["parameters"]
    ]
    shown = view.show or (about.limits if moving else curves)
    panels += [partial(_outcome, plans, name) for name in shown]
    return style.panel_figure(
        title,
        panels,
        (7, 3 if _is_by_level(found) else 2.3),
        1 if len(panels) <= 3 else 2,
    )


def _points(found: xr.Dataset, view: View) -> dict[str, xr.Dataset]:
    count = found.sizes.get("run", 1)
    if not 0 <= (view.run or 0) < count:
        raise InputError(f"there is no run {view.run}: this plan has runs 0 to {count - 1}")
    if "run" not in found.dims:
        return {"": found}
    runs = np.unique(np.linspace(0, count - 1, MOST_POINTS).round().astype(int))
    if view.run is not None or _is_by_level(found):
        runs = [view.run or 0]
    points = (found.isel(run=run) for run in runs)
    return {
        settings_text({_short(x): one[x].item() for x in StoreMetadata(found).swept}): one
        for one in points
    }


def _is_by_level(found: xr.Dataset) -> bool:
    """Whether a control differs by zone, age or another axis."""
    controls = [found[f"control_{name}"] for name in StoreMetadata(found).controls]
    return any({*control.dims} - {"run", "time"} for control in controls)


def _short(key: str) -> str:
    return key.replace("optimise.limits.", "limit of ")


def _times(one: xr.Dataset) -> np.ndarray:
    return one["date" if "date" in one.coords else "time"].values


def _control(plans: dict[str, xr.Dataset], name: str, axes: Axes) -> dict[str, Any]:
    keys = {}
    for (label, one), colour in zip(plans.items(), COLOURS, strict=False):
        control, times = one[f"control_{name}"], _times(one)
        if control.ndim == 1:
            keys[label] = style.line(axes, times, control, c=colour)
        elif len(places := control[control.dims[1]].values) <= MOST_LINES:
            lines = zip(places, control.values.T, COLOURS, strict=False)
            keys |= {style.shortened(x): style.line(axes, times, y, c=c) for x, y, c in lines}
        else:
            colours = mpl.colormaps["viridis"]
            image = axes.pcolormesh(times, np.arange(len(places)), control.values.T, cmap=colours)
            style.plain_ticks(axes.figure.colorbar(image, pad=0.01, label=name).ax.yaxis)
            style.name_ticks(axes.yaxis, places)
        axes.set_xlim(times[0], times[-1])
        style.time_axis(axes, times)
        axes.set_title(f"the plan: {explained(one, name, 80)}")
    if keys:
        style.plain_ticks(axes.yaxis)
    return {label: line for label, line in keys.items() if label and len(keys) > 1}


def _outcome(plans: dict[str, xr.Dataset], name: str, axes: Axes) -> dict[str, Any]:
    keys = {}
    for one, colour in zip(plans.values(), COLOURS, strict=False):
        times, curve = _times(one), one[f"curve_{name}"]
        if f"lower_curve_{name}" in one:
            ends = one[f"lower_curve_{name}"], one[f"upper_curve_{name}"]
            keys["middle 90% of the draws"] = style.band(axes, times, *ends, colour)
        style.line(axes, times, curve, c=colour)
        if f"limit_{name}" in one:
            keys["limit"] = axes.axhline(one[f"limit_{name}"].item(), **LIMIT)
        axes.set(
            title=f"the outcome: {explained(one, curve.long_name, 80)}",
            ylabel=unit_of(one, name),
            xlim=times[[0, -1]],
        )
        style.time_axis(axes, times)
    axes.set_ylim(
        bottom=min(0, axes.get_ylim()[0])
        * any(x[f"curve_{name}"].min() < 0 for x in plans.values())
    )
    style.plain_ticks(axes.yaxis)
    return keys


def tradeoff(found: xr.Dataset, view: View) -> Figure:
    """The least cost over the last swept key, with a line for each value of the others."""
    if "run" not in found.dims:
        raise InputError("a trade-off needs a [sweep], such as one of a limit")
    *others, key = StoreMetadata(found).swept
    table = found[["cost", "feasible"]].to_dataframe().sort_values(key)
    groups = list(table.groupby(others)) if others else [((), table)]

    def draw(axes: Axes) -> dict[str, Any]:
        keys, is_joined = {}, len(groups) <= MOST_LINES
        for (values, rows), colour in zip(
            groups if is_joined else [((), table)], COLOURS, strict=False
        ):
            met, missed = rows[rows["feasible"]], rows[~rows["feasible"]]
            line = style.line(axes, met[key], met["cost"], c=colour, marker=".", ls="-" * is_joined)
            keys[settings_text(dict(zip(map(_short, others), values, strict=False)))] = line
            if len(missed):
                keys["limits not met"] = style.line(
                    axes, missed[key], missed["cost"], c="0.4", marker="x", ls=""
                )
        axes.set(xlabel=_short(key), ylabel="least cost")
        style.plain_ticks(axes.yaxis)
        style.plain_ticks(axes.xaxis)
        return {label: line for label, line in keys.items() if label}

    return style.panel_figure(titled(found), [draw], (6.4, 3.6))

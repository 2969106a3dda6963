"""Figures of what `analyse` finds in a scenario."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.formatting import number_text
from ...engine.store.attributes import titled
from ..scenarios import first_peak
from ..sweeps import selection
from ..sweeps.selection import View
from . import style
from .wording import explained

# Errors beyond this many per cent take the end colours.
ERROR_RANGE = 30


def elasticities(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> None:
        values = found["elasticity"].values
        order = np.argsort(np.abs(values))
        colours = np.where(values[order] > 0, style.COLOURS[1], style.COLOURS[0])
        axes.barh(range(len(order)), values[order], color=colours)
        axes.set_yticks(
            range(len(order)), [explained(found, x, 60) for x in found["parameter"].values[order]]
        )
        axes.axvline(0, color="0.3", lw=0.8)
        axes.set(
            title=f"R0 = {number_text(float(found['R0']))}",
            xlabel="% change in R0 for 1% more of the parameter",
        )

    height = max(2.5, 0.3 * found.sizes["parameter"])
    return style.panel_figure(titled(found), [draw], size=(7.5, height))


def reproduction(found: xr.Dataset, view: View) -> Figure:
    figure, times = style.new_figure(titled(found), 7.5, 5), selection.times(found)
    above, below = figure.subplots(2, sharex=True)
    above.axhline(1, color="0.6", lw=0.8)
    (whole,) = above.plot(times, found["Rt"].values)
    if "strain" in found.dims:
        lines = above.plot(times, found["strain_Rt"].values, ls="--", lw=1)
        style.legend(above, [whole, *lines], ["all the infected", *found["strain"].values])
    above.set(ylabel="reproduction number, Rt", ylim=(0, None))
    below.plot(times, found["infected"].values, c=style.COLOURS[1])
    below.set(ylabel=f"infected ({found.attrs['infected']:.30})", ylim=(0, None))
    measures = [str(name) for name in found.data_vars if str(name).startswith("under_")]
    for axes in (below, above):
        shade = partial(
            axes.fill_between, times, 0, 1, transform=axes.get_xaxis_transform(), alpha=0.15, lw=0
        )
        spans = [
            shade(where=found[name].values, color=c)
            for name, c in zip(measures, style.COLOURS[2:] * 9, strict=False)
        ]
        if measures and axes is above:
            style.legend(
                figure,
                spans,
                [name.replace("_", " ", 1) for name in measures],
                loc="outside lower center",
            )
    style.time_axis(below, times)
    style.plain_ticks(below.yaxis)
    return figure


def first_peak_errors(found: xr.Dataset, view: View) -> Figure:
    found = found.sortby(["beta", "alpha"])
    setting = f"omega = {found.attrs['omega']:g}, E(0) = {found.attrs['seed']:g}"
    figure = style.new_figure(f"{found.attrs['title']}\n{setting}. Grey: no wave.", 8.4, 6.6)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    colours = {"cmap": style.colour_map("RdBu_r"), "vmin": -ERROR_RANGE, "vmax": ERROR_RANGE}
    meshes = []
    for axes, name in zip(panels.flat, first_peak.QUANTITIES, strict=True):
        errors = 100 * found[f"error_{name}"].values.T
        meshes.append(
            axes.pcolormesh(found["beta"].values, found["alpha"].values, errors, **colours)
        )
        axes.set(
            title=name.replace("_", " of the peak of "),
            xlabel="beta (transmission rate, per day)",
            ylabel="alpha (identification rate, per day)",
        )
        axes.label_outer()
    figure.colorbar(
        meshes[0], ax=panels, shrink=0.7, extend="both", label="error of the estimate, %"
    )
    return figure

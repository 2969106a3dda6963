"""Figures of one run over zones: maps, peaks, lags and loops."""

import textwrap
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...engine.common.errors import InputError
from ...engine.store.attributes import StoreMetadata
from ..sweeps import selection, zone_statistics
from ..sweeps.selection import View
from ..sweeps.zone_curves import ZoneCurves, zone_curves
from . import style
from .style import name_ticks
from .wording import explained
from .zone_map import MOST_NAMED_ON_A_MAP, ZoneMap

MAP_ROWS, MAP_COLUMNS = 2, 4
MOST_LOOPS = 6


def maps(results: xr.Dataset, view: View) -> Figure:
    """Small multiples on one colour scale, over the days on which there is something to see."""
    curves = zone_curves(results, view)
    if not ZoneMap.possible(results):
        raise InputError("a map needs outlines or coordinates, and the zones' table has neither")
    zone_map, highest = ZoneMap(results), curves.shares.max(1)
    visible = np.flatnonzero(highest >= 0.1 * highest.max())
    days = np.unique(
        np.linspace(visible[0], visible[-1], MAP_ROWS * MAP_COLUMNS).round().astype(int)
    )
    figure = style.new_figure(curves.title, 11, 0.7 + MAP_ROWS * (0.3 + 2.45 * zone_map.proportion))
    panels = [figure.add_subplot(MAP_ROWS, MAP_COLUMNS, index + 1) for index in range(len(days))]
    scale, drawn = Normalize(0, 100 * highest.max() or 1), []
    for axes, day in zip(panels, days, strict=True):
        shares = np.where(curves.inhabited, 100 * curves.shares[day], np.nan)
        drawn.append(zone_map.draw(axes, shares, norm=scale, cmap="YlOrRd"))
        when = selection.times(results)[day]
        axes.set_title(
            f"day {when}" if when.dtype.kind == "i" else str(when.astype("datetime64[D]")),
            loc="center",
        )
    if len(curves.names) <= MOST_NAMED_ON_A_MAP:
        # Names would collide on so small a map.
        numbers = [str(number + 1) for number in range(len(curves.names))]
        zone_map.label(panels[0], numbers)
        key = [
            f"{n}\xa0{style.shortened(name, 40).replace(' ', chr(0xA0))}"
            for n, name in zip(numbers, curves.names, strict=True)
        ]
        figure.supxlabel(textwrap.fill("     ".join(key), 160), size=8)
    figure.colorbar(
        drawn[0],
        ax=panels,
        shrink=0.7,
        label=f"{explained(results, curves.name)}, % of the zone's people",
    )
    return figure


def peaks(results: xr.Dataset, view: View) -> Figure:
    curves = zone_curves(results, view)
    found = zone_statistics.compare(curves)
    quantities = {
        explained(results, f"peak_day_{curves.name}"): found["peak_day"].values,
        explained(results, f"peak_{curves.name}") + ", % of the zone's people": 100
        * found["peak_share"].values,
    }
    order = np.argsort(found["peak_day"].values)

    def draw(label: str, values: np.ndarray, axes: Axes) -> None:
        values = np.where(curves.inhabited, values, np.nan)
        if ZoneMap.possible(results):
            cmap = "viridis_r" if label.startswith("day") else "YlOrRd"
            axes.figure.colorbar(
                ZoneMap(results).draw(axes, values, True, cmap=cmap), ax=axes, shrink=0.8
            )
        else:
            axes.plot(values[order], range(len(order)), "o", ms=4)
            name_ticks(axes.yaxis, [curves.names[index] for index in order], "zones")
            axes.yaxis.set_inverted(True)
            axes.grid(axis="y", color="0.92")
        axes.set_title(label)

    return style.panel_figure(
        curves.title, [partial(draw, *item) for item in quantities.items()], size=(5, 4.2)
    )


def lags(results: xr.Dataset, view: View) -> Figure:
    curves = zone_curves(results, view)
    return comparison(zone_statistics.compare(curves), view)


def comparison(found: xr.Dataset, view: View) -> Figure:
    """Correlation and lag between the zones, ordered by the day of their peaks."""
    order = found["zone"].values[np.argsort(found["peak_day"].values, kind="stable")]
    found = found.sel(zone=order, other=order if found.sizes["other"] > 1 else found["other"])
    reach = max(1.0, float(abs(found["lag"]).fillna(0).max()))

    def draw(name: str, title: str, colours: dict, axes: Axes) -> None:
        image = axes.imshow(found[name].values, aspect="auto", interpolation="nearest", **colours)
        axes.figure.colorbar(image, ax=axes, shrink=0.8)
        for axis, dim in ((axes.yaxis, "zone"), (axes.xaxis, "other")):
            name_ticks(axis, list(map(str, found[dim].values)), "zones, by day of peak")
        axes.set_title(title)

    diverging = {"cmap": style.colour_map("RdBu_r"), "vmin": -reach, "vmax": reach}
    panels = [
        partial(
            draw,
            "correlation",
            f"correlation of {found.attrs['series']}",
            {"cmap": style.colour_map("viridis")},
        ),
        partial(draw, "lag", "days by which the row follows the column", diverging),
    ]
    return style.panel_figure(found.attrs["title"], panels, size=(5.4, 4.4))


def loops(results: xr.Dataset, view: View) -> Figure:
    """Each zone's share against three others (Ilnytskyi et al. 2021, chapter 4).

    Zones that keep in step trace a line, and the wider a loop, the greater the lag.
    """
    curves = zone_curves(results, view)
    mean, reference = curves.overall, curves.names[curves.reference]
    across = {f"{curves.name} in all zones, %": mean}
    first = StoreMetadata(results).model["compartments"][0]
    if first in results and first != curves.name:
        across[f"{first} in all zones, %"] = zone_curves(
            results, view._replace(show=[first])
        ).overall
    across[f"{curves.name} in {style.shortened(reference)}, %"] = curves.shares[:, curves.reference]
    by_peak = [
        zone
        for zone in np.argsort(curves.shares.argmax(0), kind="stable")
        if curves.inhabited[zone]
    ]
    chosen = [
        by_peak[i]
        for i in np.unique(np.linspace(0, len(by_peak) - 1, MOST_LOOPS).round().astype(int))
    ]
    panels = [partial(_loop, curves, chosen, label, x) for label, x in across.items()]
    return style.panel_figure(curves.title, panels, size=(3.9, 3.8))


def _loop(
    curves: ZoneCurves, chosen: list[int], label: str, across: np.ndarray, axes: Axes
) -> dict[str, Any]:
    for zone in chosen:
        x, y = 100 * across, 100 * curves.shares[:, zone]
        colour = style.line(axes, x, y, lw=1.2).get_color()
        # An arrow on the way up shows the direction of time.
        if (day := int(np.argmax(y >= 0.6 * y.max()))) > 0:
            arrow = {"arrowstyle": "-|>", "color": colour, "lw": 0, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (x[day], y[day]), (x[day - 1], y[day - 1]), arrowprops=arrow, size=12)
    axes.plot(100 * across, 100 * curves.overall, c="black", ls="--", lw=1)
    axes.set(xlabel=label, ylabel=f"{curves.name} in the zone, %")
    return dict(
        zip([*(curves.names[zone] for zone in chosen), "all zones"], axes.lines, strict=True)
    )

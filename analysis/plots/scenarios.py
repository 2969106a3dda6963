"""The figure of named scenarios: the past, each one's course, and what each averts."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.errors import InputError
from ...engine.common.formatting import settings_text
from ...engine.store.attributes import StoreMetadata, titled
from ..reports.scenarios import burden_text, method_text, pair_count, rounded
from ..sweeps import selection
from ..sweeps.averted import ENDS, PAIRED, averted, burdens
from ..sweeps.selection import View
from . import style
from .style import COLOURS, DOTS
from .wording import explained, unit_of

MOST_BURDENS, MOST_BAND_RUNS = 3, 2000
BASELINE_COLOUR = "0.35"


def compared(results: xr.Dataset, view: View) -> Figure:
    """With a grid, it shows the point of the chosen run, or else the first."""
    about = StoreMetadata(results)
    if len(about.scenarios) < 2:
        raise InputError("this figure compares two or more [scenarios]")
    found = averted(results, View([]))
    is_shown = np.full(results.sizes["run"], True)
    keys = [key for key in selection.varied_keys(results) if key != "scenario"]
    title = titled(results)
    if keys:
        selection.narrowed(results, view)
        chosen = {key: results[key].values[view.run or 0] for key in keys}
        is_shown = np.all([results[key].values == x for key, x in chosen.items()], 0)
        found = found.sel(point=settings_text(chosen))
        title = titled(results, f" ({found['point'].item()}; choose with --run)")
    series = [x for x in selection.variables(results, view.show) if "time" in results[x].dims]
    if not view.show and about.past.get("series") in series:
        series = [about.past["series"]]
    series = [name for name in series if selection.adds_up(results, name)][:1]

    names = burdens(found)[:MOST_BURDENS]
    height = max(4.4, len(names) * (0.9 + 0.36 * len(about.scenarios)))
    figure = style.new_figure(title, 11.5 if series else 6.4, height + 0.6)
    grid = figure.add_gridspec(
        len(names), 1 + len(series), width_ratios=[1.9, 1][-1 - len(series) :]
    )
    for name in series:
        _courses(results, name, is_shown, figure.add_subplot(grid[:, 0]))
    for row, name in enumerate(names):
        _bars(found, name, figure.add_subplot(grid[row, -1]))
    figure.supxlabel(method_text(found), fontsize=8.5)
    return figure


def bars(found: xr.Dataset, view: View) -> Figure:
    """What `analyse` has found. Any axis or point gets a panel for each of its labels."""
    panels = []
    for name in burdens(found):
        others = [x for x in found[f"averted_{name}"].dims if x not in ("scenario", *PAIRED)]
        for place in np.ndindex(*(found.sizes[dim] for dim in others)):
            one = found.isel(dict(zip(others, place, strict=True)))
            label = ", ".join(str(one[dim].item()) for dim in others)
            panels.append(lambda axes, one=one, name=name, x=label: _bars(one, name, axes, x))
    some = f" (the first {style.MOST_TICKS} panels)" * (len(panels) > style.MOST_TICKS)
    size = 5.2, 1.2 + 0.36 * found.sizes["scenario"]
    title = titled(found, f"{some}\n{method_text(found)}")
    return style.panel_figure(title, panels[: style.MOST_TICKS], size)


def _colour(number: int) -> str:
    return COLOURS[(number - 1) % len(COLOURS)] if number else BASELINE_COLOUR


def _courses(results: xr.Dataset, name: str, is_shown: np.ndarray, axes: Axes) -> None:
    about = StoreMetadata(results)
    past = about.past
    has_data = past.get("series") == name
    is_count = has_data and past["is_count"]
    times = selection.times(results)
    good = selection.good_runs(results)
    good = good[is_shown[good]]
    # A run-in has no data, and so says little.
    first = max(int(past.get("first", 0) - results["time"].values[0]), 0)
    keys: dict[str, Any] = {}
    for number, (scenario, title) in enumerate(about.scenarios.items()):
        runs = good[results["scenario"].values[good] == scenario][:MOST_BAND_RUNS]
        if not len(runs):
            continue
        curves = selection.totals(results, name, runs)
        if is_count:
            curves = np.diff(curves, prepend=np.nan)
        low, median, high = np.quantile(curves[:, first:], [ENDS[0], 0.5, ENDS[1]], axis=0)
        band = style.band(axes, times[first:], low, high, _colour(number), 0.17)
        # The baseline lies on top, where all share their past.
        line = style.line(
            axes, times[first:], median, c=_colour(number), lw=1.8, zorder=3 - bool(number)
        )
        keys[title] = band, line

    def time_of(day: Any) -> Any:
        hours = np.round(24 * (np.asarray(day) - results["time"].values[0]))
        return times[0] + hours.astype("timedelta64[h]")

    if has_data:
        dots = DOTS | {"zorder": 4}
        keys["reported"] = style.line(axes, time_of(past["days"]), past["values"], **dots)
    if past and past["today"] < results["time"].values[-1] - 1:
        keys["last report"] = axes.axvline(time_of(past["today"]), c="0.5", lw=0.9, ls=":")
    unit = "people a day" if is_count else unit_of(results, name)
    axes.set(title=explained(results, name, 90), ylabel=unit, ylim=(0, 1.08 * axes.get_ylim()[1]))
    style.time_axis(axes, times)
    style.plain_ticks(axes.yaxis)
    style.legend(axes, [*keys.values()], [*keys], loc="best")


def _bars(found: xr.Dataset, name: str, axes: Axes, label: str = "") -> None:
    titles = list(StoreMetadata(found).scenarios.values())
    baseline = found[f"baseline_{name}"].values.ravel()
    for number in range(1, len(titles)):
        own = found[f"averted_{name}"].isel(scenario=number).values.ravel()
        is_known = np.isfinite(own)
        if not is_known.any():
            continue
        low, median, high = np.quantile(own[is_known], [ENDS[0], 0.5, ENDS[1]])
        axes.barh(number, median, 0.62, color=_colour(number), alpha=0.75)
        if pair_count(found) > 1:
            axes.plot([low, high], [number, number], c="0.15", lw=1.1)
        text = rounded(median)
        has_share = is_known & (baseline != 0)
        if has_share.any():
            text += f" ({np.median(own[has_share] / baseline[has_share]):.0%})"
        place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(text, (max(high, 0), number), fontsize=8.5, **place)  # pyright: ignore[reportArgumentType]
    wrapped = [textwrap.fill(title, 24, max_lines=2, placeholder=" …") for title in titles[1:]]
    axes.set_yticks(range(1, len(titles)), wrapped, fontsize=8)
    axes.set_ylim(len(titles) - 0.4, 0.4)
    left, right = axes.get_xlim()
    axes.set_xlim(left, right + 0.42 * (right - left))
    heading = ", ".join(filter(None, [f"Averted: {burden_text(found, name)}", label]))
    axes.set_title(textwrap.fill(heading, 40), fontsize=9.5)
    axes.locator_params("x", nbins=4)
    style.plain_ticks(axes.xaxis)

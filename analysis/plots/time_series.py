"""One series over time: a line per run, a line per level of an axis, or bands over many runs."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...engine.common.errors import unknown
from ..sweeps import selection
from ..sweeps.replicates import QUANTILES
from . import style
from .wording import explained, unit_of

MOST_LINES = 8
MOST_BAND_RUNS = 5000


def series_panels(results: xr.Dataset, names: list[str], by: str | None) -> list[style.Panel]:
    """Each series in total, and then split `by` an axis if it has that one."""
    if by is None:
        return [partial(over_time, results, name) for name in names]
    known = dict.fromkeys(dim for name in names for dim in selection.cell_dims(results, name))
    if by not in known:
        raise unknown("axis of these series", by, known)
    panels: list[style.Panel] = []
    for name in names:
        panels.append(partial(over_time, results, name, with_cells=False))
        if by in results[name].dims and selection.adds_up(results, name):
            panels.append(partial(_by_axis, results, name, by))
    return panels


def _by_axis(results: xr.Dataset, name: str, axis: str, axes: Axes) -> dict[str, Any]:
    """A line for each level: that of the one run, or the median of many."""
    good, times = selection.good_runs(results), selection.times(results)
    others = [dim for dim in selection.cell_dims(results, name) if dim != axis]
    pieces = selection.pieces(results[name], _sampled(good))
    curves = np.median(np.concatenate([piece.sum(others).values for piece in pieces]), 0)
    handles, labels = _cells(axes, times, curves, selection.cell_names(results, [axis]), [axis])
    of_runs = ": medians of the runs" * (len(good) > 1)
    axes.set(title=f"{explained(results, name)}, by {axis}{of_runs}", ylabel=unit_of(results, name))
    style.time_axis(axes, times)
    style.plain_ticks(axes.yaxis)
    # The figure's own legend tells the runs apart, in the same colours.
    style.legend(axes, handles, labels)
    return {}


def _sampled(runs: np.ndarray) -> np.ndarray:
    """At random, since every n-th run of a grid can miss most values of its last key."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:MOST_BAND_RUNS])


def over_time(
    results: xr.Dataset, name: str, axes: Axes, with_cells: bool = True
) -> dict[str, Any]:
    """In total. One run with one axis shows its cells too, unless `with_cells` is false."""
    good, times = selection.good_runs(results), selection.times(results)
    cells = selection.cell_dims(results, name)
    title = explained(results, name)
    if cells and not selection.adds_up(results, name):
        # A sum of ratios means nothing, so the cells of one run are all that can be shown.
        title += f", run {int(results['run'][good[0]])}" if len(good) > 1 else ""
        curves = results[name].isel(run=good[0]).values.reshape(len(times), -1)
        handles, labels = _cells(axes, times, curves, selection.cell_names(results, cells), cells)
    elif len(cells) == 1 and len(good) == 1 and with_cells:
        curves = results[name].isel(run=good[0]).values
        handles, labels = _cells(axes, times, curves, selection.cell_names(results, cells), cells)
        is_total = curves.shape[1] <= MOST_LINES
        overall = curves.sum(1) if is_total else curves.mean(1)
        handles.insert(0, style.line(axes, times, overall, c="black", lw=2))
        labels.insert(0, "total" if is_total else f"mean of the {cells[0]}s")
    elif len(good) == 1 and not (with_cells and not cells):
        title += ", in total" if cells else ""
        (total,) = selection.totals(results, name, good)
        handles, labels = [style.line(axes, times, total, c="black", lw=2)], [""]
    else:
        title += ", in total" if cells else ""
        handles, labels = _runs(axes, results, name, good)
    if len(selection.points(results)) == len(good) <= MOST_LINES:
        _mark_measures(axes, results, good, handles, labels)
    axes.set(title=title, ylabel=unit_of(results, name))
    style.time_axis(axes, times)
    style.plain_ticks(axes.yaxis)
    return {label: handle for label, handle in zip(labels, handles, strict=True) if label}


def _cells(
    axes: Axes, times: np.ndarray, curves: np.ndarray, names: list[str], dims: list[Any]
) -> tuple[list[Any], list[str]]:
    if len(names) <= MOST_LINES:
        return list(axes.plot(times, curves)), names
    if dims == ["age"]:
        lines, colours = axes.plot(times, curves, lw=1), style.colour_map("viridis")
        for index, line in enumerate(lines):
            line.set_color(colours(index / len(lines)))
        named = np.linspace(0, len(lines) - 1, 4).round().astype(int)
        return [lines[index] for index in named], [names[index] for index in named]
    lines = axes.plot(
        times, curves, c=style.COLOURS[0], lw=0.5, alpha=0.4, rasterized=len(names) > 500
    )
    return [lines[0]], [f"each {' and '.join(dims)}"]


def _runs(
    axes: Axes, results: xr.Dataset, name: str, good: np.ndarray
) -> tuple[list[Any], list[str]]:
    times, points = selection.times(results), selection.points(results)
    if len(points) == len(good) <= MOST_LINES:
        lines = axes.plot(times, selection.totals(results, name, good).T)
        return list(lines), [selection.run_label(results, run) for run in good]

    def quantiles(runs: np.ndarray) -> np.ndarray:
        return np.quantile(selection.totals(results, name, _sampled(runs)), QUANTILES, axis=0)

    if 1 < len(points) <= MOST_LINES:
        handles = [
            band(axes, times, quantiles(runs), colour)
            for runs, colour in zip(points, style.COLOURS, strict=False)
        ]
        labels, colour, most = (
            [selection.run_label(results, runs[0]) for runs in points],
            "0.3",
            max(map(len, points)),
        )
    else:
        colour, most = style.COLOURS[0], len(good)
        handles, labels = [band(axes, times, quantiles(good), colour)], ["median"]
    sample = f" of {MOST_BAND_RUNS:,} sampled runs" if most > MOST_BAND_RUNS else ""
    handles += [Patch(fc=colour, alpha=alpha) for alpha in (0.4, 0.15)]
    return handles, [*labels, "middle 50%", f"middle 90%{sample}"]


def band(axes: Axes, times: np.ndarray, quantiles: np.ndarray, colour: str) -> Line2D:
    low, lower, median, upper, high = quantiles
    axes.fill_between(times, low, high, color=colour, alpha=0.15, lw=0)
    axes.fill_between(times, lower, upper, color=colour, alpha=0.3, lw=0)
    return style.line(axes, times, median, color=colour)


def _mark_measures(
    axes: Axes, results: xr.Dataset, runs: np.ndarray, handles: list[Any], labels: list[str]
) -> None:
    """Bars below the curves, in each run's colour, for its days under each measure."""
    times, (bottom, top) = selection.times(results), axes.get_ylim()
    days, row = results["time"].values, 0
    for name in selection.trigger_names(results):
        for number, run in enumerate(runs):
            on, off = (results[f"{form}_day_{name}"].values[run] for form in ("on", "off"))
            spans = np.stack([on, np.where(np.isnan(off), days[-1], off)])[:, ~np.isnan(on)]
            if times.dtype.kind == "M":
                spans = times[0] + (spans * 86400).astype("timedelta64[s]")
            colour = style.COLOURS[number] if len(runs) > 1 else "0.45"
            heights = np.full(spans.shape[1], bottom - 0.03 * row * (top - bottom))
            axes.hlines(heights, spans[0], spans[1], colors=colour, lw=3.5, alpha=0.55)
            row += 1
        handles.append(style.line(axes, [], [], c="0.45", lw=3.5, alpha=0.55))
        labels.append(f"under {name}")

"""One series over time: a line per run, a line per zone or age, or bands over many runs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..sweeps import selection
from ..sweeps.replicates import QUANTILES
from . import style
from .wording import explained, unit_of

MOST_LINES = 8
MOST_BAND_RUNS = 5000


def over_time(results: xr.Dataset, name: str, axes: Axes) -> dict[str, Any]:
    good, times = selection.good_runs(results), selection.times(results)
    cells = [dim for dim in results[name].dims if dim not in ("run", "time")]
    title = explained(results, name)
    if cells and not selection.adds_up(results, name):
        # A sum of ratios means nothing, so the cells of one run are all that can be shown.
        title += f", run {int(results['run'][good[0]])}" if len(good) > 1 else ""
        curves = results[name].isel(run=good[0]).values.reshape(len(times), -1)
        handles, labels = _cells(axes, times, curves, selection.cell_names(results, cells), cells)
    elif cells and len(good) == 1:
        curves = (
            results[name]
            .isel(run=good[0])
            .values.reshape(len(times), results.sizes[cells[0]], -1)
            .sum(2)
        )
        handles, labels = _cells(
            axes, times, curves, selection.cell_names(results, cells[:1]), cells[:1]
        )
        if curves.shape[1] <= MOST_LINES:
            handles.append(style.line(axes, times, curves.sum(1), c="black", lw=2))
            labels.append("total")
        else:
            handles.append(style.line(axes, times, curves.mean(1), c="black", lw=2))
            labels.append(f"mean of the {cells[0]}s")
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
        # At random, since every n-th run of a grid can miss most values of its last key.
        shown = np.sort(np.random.default_rng(0).permutation(runs)[:MOST_BAND_RUNS])
        return np.quantile(selection.totals(results, name, shown), QUANTILES, axis=0)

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

"""The figures of a posterior: its chains, its pairs of keys, and each key beside its prior."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ....engine.common.errors import InputError, require_known
from ....engine.store.attributes import parameter_labels, titled
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS

MOST_PANELS, MOST_PAIRED = 30, 7


def _chosen(result: xr.Dataset, view: View, most: int) -> tuple[dict[str, xr.Dataset], str]:
    """By label, each key to draw, with knots last; and a title that says if some are left out."""
    if "chain" not in result.coords:
        raise InputError('this fit holds no posterior. Fit with intervals = "nuts".')
    keys, labels = result["parameter"].values.tolist(), parameter_labels(result)
    require_known("parameter", view.show, keys)
    wanted = view.show or sorted(keys, key=lambda key: key.startswith("schedules."))
    some = f" ({most} of {len(wanted)} keys; choose with --show)" * (len(wanted) > most)
    chosen = {labels[keys.index(key)]: result.sel(parameter=key) for key in wanted[:most]}
    return chosen, titled(result, some)


def _by_key(result: xr.Dataset, view: View, draw: Any) -> Figure:
    chosen, title = _chosen(result, view, MOST_PANELS)
    panels = [partial(draw, label, one) for label, one in chosen.items()]
    return style.panel_figure(title, panels, (3.2, 2.1), most_columns=5)


def trace(result: xr.Dataset, view: View) -> Figure:
    if "abc_runs" in result:
        raise InputError("ABC has no chains to trace. Try --kind pairs, or posterior.")

    def draw(label: str, one: xr.Dataset, axes: Axes) -> dict[str, Any]:
        lines = {
            f"chain {chain}": style.line(
                axes, np.arange(len(draws)), draws.values, lw=0.4, alpha=0.7
            )
            for chain, draws in one["draws"].groupby("chain")
        }
        axes.set_title(
            f"{label}\nR-hat {float(one['r_hat']):.3f}, {float(one['ess']):,.0f} effective",
            fontsize=9,
        )
        axes.set_xlabel("draw")
        style.plain_ticks(axes.yaxis)
        return lines if len(lines) <= len(COLOURS) else {}

    return _by_key(result, view, draw)


def beside_prior(result: xr.Dataset, view: View) -> Figure:
    def draw(label: str, one: xr.Dataset, axes: Axes) -> dict[str, Any]:
        grid, prior = one["prior_value"].values, one["prior_density"].values
        heights, _, bars = axes.hist(
            one["draws"], grid[::2].tolist(), density=True, color=COLOURS[0], alpha=0.6
        )
        keys: dict[str, Any] = {"posterior": bars}
        if np.isfinite(prior).any():
            keys["prior"] = style.line(axes, grid, prior, c=COLOURS[1])
        axes.set_title(label, fontsize=9)
        axes.set(yticks=[], ylabel="density", ylim=(0, 1.3 * np.max(heights)))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        style.plain_ticks(axes.xaxis)
        return keys

    return _by_key(result, view, draw)


def pairs(result: xr.Dataset, view: View) -> Figure:
    chosen, title = _chosen(result, view, MOST_PAIRED)
    labels, draws = list(chosen), [one["draws"].values for one in chosen.values()]
    size, diverged = len(labels), result["diverged"].values.astype(bool)
    side = max(6.4, 1.7 * size)
    figure = style.new_figure(title + "\nRed draws diverged" * bool(diverged.any()), side, side)
    for row, column in zip(*np.tril_indices(size), strict=True):
        axes = figure.add_subplot(size, size, int(row * size + column + 1))
        if row == column:
            axes.hist(draws[row], 30, color=COLOURS[0], alpha=0.6)
            axes.set_yticks([])
        else:
            axes.plot(draws[column], draws[row], ".", ms=1.5, alpha=0.25, c=COLOURS[0])
            axes.plot(draws[column][diverged], draws[row][diverged], ".", ms=4, c=COLOURS[1])
        for axis in (axes.xaxis, axes.yaxis)[: 1 + (row != column)]:
            axis.set_major_locator(MaxNLocator(3))
            style.plain_ticks(axis)
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        axes.set_xlabel(labels[column] if row == size - 1 else "")
        axes.set_ylabel(labels[row] if row and not column else "")
    return figure

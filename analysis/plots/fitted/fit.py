"""The figures of a fit: data, curves and bands, with residuals below and R_t beside them."""

from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....engine.common.errors import InputError, require_known
from ....engine.common.formatting import number_text
from ....engine.store.attributes import StoreMetadata, titled
from ....engine.store.series import cells_of, r2_by_cell
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS, DOTS
from ..wording import explained, unit_of

# Of each series.
MOST_CELLS = 30
# Fewer reports get a bar each, since a band between them would suggest a course.
FEWEST_FOR_A_BAND = 6
IN_THE_END = "incomplete data, as expected in the end"


class _SeriesView(NamedTuple):
    """One series in one of its cells, or in total."""

    # Narrowed to that cell.
    fit: xr.Dataset
    name: str
    cell: str
    r2: float


def fit(result: xr.Dataset, view: View) -> Figure:
    observed = StoreMetadata(result).observed
    require_known("observed output", view.show, observed)
    names, title = view.show or observed, titled(result)
    views = [one for name in names for one in _views_of(result, name)]
    if view.zone:
        require_known("zone", [view.zone], [one.cell for one in views if one.cell])
        views = [one for one in views if one.cell == view.zone]
        title = titled(result, f": {view.zone}")
    elif any(one.cell for one in views):
        return _by_cell(result, views)
    # A running total flatters any fit, so its rises are shown too.
    others = [partial(_rises, one.fit, one.name) for one in views if _is_total(result, one.name)]
    others += [partial(_reproduction, result)] * ("curve_Rt" in result)
    count = len(views) + len(others)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = style.new_figure(title, max(7.5, 5.2 * columns), 4 * rows + 0.4)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3.5, 1] * rows)
    for index in range(count):
        row, column = divmod(index, columns)
        if index >= len(views):
            others[index - len(views)](figure.add_subplot(grid[2 * row : 2 * row + 2, column]))
            continue
        one = views[index]
        above = figure.add_subplot(grid[2 * row, column])
        keys = _curves(one, above)
        style.legend(above, [*keys.values()], [*keys], loc="upper left")
        above.set_ylim(top=above.get_ylim()[1] + np.ptp(above.get_ylim()) * 0.09 * len(keys))
        above.set(title=explained(result, one.name, 60), ylabel=unit_of_reports(result, one.name))
        above.tick_params(labelbottom=False)
        _residuals(one.fit, one.name, figure.add_subplot(grid[2 * row + 1, column], sharex=above))
        above.xaxis.get_offset_text().set_visible(False)
    return figure


def reproduction(result: xr.Dataset, view: View) -> Figure:
    if "curve_Rt" not in result:
        raise InputError("this fit holds no R_t")
    return style.panel_figure(titled(result), [partial(_reproduction, result)], (7, 3.4))


def unit_of_reports(result: xr.Dataset, name: str) -> str:
    about = result[f"observed_{name}"].attrs
    if "out_of" in about:
        return f"share of {about['out_of']}"
    if f"interval_{name}" in result:
        return "reported a day"
    if _is_total(result, name):
        return "reported so far"
    return unit_of(result, name) or about["column"]


def _is_total(result: xr.Dataset, name: str) -> bool:
    return result[f"observed_{name}"].attrs.get("kind") == "cumulative"


def _views_of(result: xr.Dataset, name: str) -> list[_SeriesView]:
    by_cell = r2_by_cell(result, name)
    if by_cell is None:
        return [_SeriesView(result, name, "", float(result[f"r2_{name}"]))]
    return [
        _SeriesView(result.sel(where), name, label, float(by_cell.sel(where)))
        for label, where in cells_of(result, name)
    ]


def _by_cell(result: xr.Dataset, views: list[_SeriesView]) -> Figure:
    """A panel for each series in each of its cells."""

    def draw(one: _SeriesView, axes: Axes) -> dict[str, Any]:
        keys = _curves(one, axes)
        final = {IN_THE_END: keys.pop(IN_THE_END)} if IN_THE_END in keys else {}
        where = f", {style.shortened(one.cell)}" * bool(one.cell)
        axes.set_title(f"{style.shortened(one.name)}{where}: R² = {one.r2:.2f}", fontsize=8.5)
        axes.set_ylabel(unit_of_reports(result, one.name))
        style.time_axis(axes, result["date"].values)
        level = f"{100 * result['lower'].attrs['level']:.4g}%"
        labels = "data", f"fit, with its {level} band", f"{level} band of the reports"
        return dict(zip(labels, keys.values(), strict=False)) | final

    by_series = [list(own) for _, own in groupby(views, lambda one: one.name)]
    shown = [one for own in by_series for one in own[:MOST_CELLS]]
    most = max(map(len, by_series))
    some = f" (the first {MOST_CELLS} of {most} places; choose with --zone)" * (most > MOST_CELLS)
    panels = [partial(draw, one) for one in shown]
    return style.panel_figure(titled(result, some), panels, (3.1, 2), most_columns=5)


def _banded(result: xr.Dataset, name: str, axes: Axes) -> tuple[Any, str]:
    """The curve's handle, and words on its band."""
    if StoreMetadata(result).scenario.get("fit", {}).get("run_in"):
        result = result.isel(time=result["curve_date"].values >= result["date"].values[0])
    days = result["curve_date"].values
    curve = style.line(axes, days, result[name].values, c=COLOURS[0], lw=1.6)
    if f"lower_{name}" not in result:
        return curve, ""
    low, high = (result[f"{end}_{name}"].values for end in ("lower", "upper"))
    words = f" and {100 * result['lower'].attrs['level']:.4g}% band"
    return (style.band(axes, days, low, high, COLOURS[0]), curve), words


def _curves(one: _SeriesView, axes: Axes) -> dict[str, Any]:
    result, name, _, r2 = one
    observed, dates = result[f"observed_{name}"], result["date"].values
    if (interval := result.get(f"interval_{name}")) is not None:
        # A count over several days stands, per day, in their middle.
        dates = dates - (12 * (interval.fillna(1).values - 1)).astype("timedelta64[h]")
    lengths = 1 if interval is None else interval.values
    per_day = observed.values / lengths
    dots = style.line(axes, dates, per_day, **DOTS)
    curve, words = _banded(
        result, f"{'expected' if f'expected_{name}' in result else 'curve'}_{name}", axes
    )
    rmse = number_text(float(np.sqrt(((observed - result[f"fitted_{name}"]) ** 2).mean())))
    each = "" if interval is None else " a report"
    keys = {
        f"data: {observed.attrs['column']}": dots,
        f"fit{words}: R² = {r2:.3f}, RMSE = {rmse}{each}": curve,
    }
    if f"lower_report_{name}" in result:
        low, high = (result[f"{end}_report_{name}"].values / lengths for end in ("lower", "upper"))
        known, level = np.isfinite(low), 100 * result["lower"].attrs["level"]
        inside = (low <= per_day) & (per_day <= high)
        label = f"{level:.4g}% band of the reports: holds {inside.sum() / max(known.sum(), 1):.0%}"
        ends = dates[known], low[known], high[known]
        if known.sum() < FEWEST_FOR_A_BAND:
            keys[label] = axes.vlines(*ends, color=COLOURS[5], alpha=0.4, lw=5)
        else:
            keys[label] = style.band(axes, *ends, COLOURS[5], 0.2)
    if (completeness := result.get(f"completeness_{name}")) is not None:
        is_open = np.abs(completeness.values - 1) > 0.01
        final = (per_day / completeness.values)[is_open]
        hollow = DOTS | {"mfc": "none", "mec": COLOURS[1], "ms": 4}
        keys[IN_THE_END] = style.line(axes, dates[is_open], final, **hollow)
    if (published := result.get(f"published_{name}")) is not None:
        label = f"{published.attrs['source']}: R² = {published.attrs['r2']:.2f}"
        days = result["curve_date"].values
        keys[label] = style.line(axes, days, published.values, c=COLOURS[1], ls="--")
    if (limit := observed.attrs.get("detection_limit")) is not None:
        axes.axhline(limit, color="0.6", lw=0.8, ls=":")
    if not _is_total(result, name):
        axes.set_ylim(bottom=min(0, np.nanmin(per_day, initial=0)))
    style.plain_ticks(axes.yaxis)
    return keys


def _rises(result: xr.Dataset, name: str, axes: Axes) -> None:
    totals = result[f"observed_{name}"].dropna("date")
    dates, days = totals["date"].values, result["curve_date"].values
    lengths = np.diff(dates) / np.timedelta64(1, "D")
    dots = style.line(axes, dates[1:] - np.diff(dates) / 2, np.diff(totals) / lengths, **DOTS)
    rises = np.diff(result.get(f"expected_{name}", result[f"curve_{name}"]))
    curve = style.line(axes, days[1:], rises, c=COLOURS[0], lw=1.6)
    style.legend(axes, [dots, curve], ["the rise between reports", "fit"])
    axes.set(title=explained(result, name, 60), ylabel="reported a day")
    style.time_axis(axes, days)
    style.plain_ticks(axes.yaxis)


def _residuals(result: xr.Dataset, name: str, axes: Axes) -> None:
    dates = result["date"].values
    residuals = result[f"observed_{name}"] - result[f"fitted_{name}"]
    residuals = (residuals / result.get(f"interval_{name}", 1)).values
    axes.axhline(0, color="0.6", lw=0.8)
    axes.plot(dates, residuals, **DOTS)
    axes.set_ylabel("data − fit")
    style.time_axis(axes, dates)
    style.plain_ticks(axes.yaxis)


def _reproduction(result: xr.Dataset, axes: Axes) -> None:
    axes.axhline(1, color="0.6", lw=0.8)
    curve, words = _banded(result, "curve_Rt", axes)
    style.legend(axes, [curve], [f"fit{words}"])
    axes.set(ylabel="reproduction number, Rt", ylim=(0, None))
    style.time_axis(axes, result["curve_date"].values)

"""The figures of a fit: data, curves and bands, with residuals below and R_t beside them."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....engine.common.errors import InputError, unknown
from ....engine.common.formatting import number_text
from ....engine.store.attributes import StoreMetadata, titled
from ....engine.store.places import flattened
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS, DOTS
from ..wording import explained, unit_of

MOST_ZONES = 30


def fit(result: xr.Dataset, view: View) -> Figure:
    result, observed = flattened(result), StoreMetadata(result).observed
    for name in view.show:
        if name not in observed:
            raise unknown("observed output", name, observed)
    names, title = view.show or observed, titled(result)
    zones = result["zone"].values.tolist() if "zone" in result.dims else []
    if view.zone:
        if view.zone not in zones:
            raise unknown("zone", view.zone, zones)
        result, title = result.sel(zone=view.zone), titled(result, f": {view.zone}")
    elif zones:
        return _by_zone(result, names[0], zones)
    # A running total flatters any fit, so its rises are shown too.
    totals = [x for x in names if result[f"observed_{x}"].attrs.get("kind") == "cumulative"]
    others = [partial(_rises, result, name) for name in totals]
    others += [partial(_reproduction, result)] * ("curve_Rt" in result)
    count = len(names) + len(others)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = style.new_figure(title, max(7.5, 5.2 * columns), 4 * rows + 0.4)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3.5, 1] * rows)
    for index in range(count):
        row, column = divmod(index, columns)
        if index >= len(names):
            others[index - len(names)](figure.add_subplot(grid[2 * row : 2 * row + 2, column]))
            continue
        above = figure.add_subplot(grid[2 * row, column])
        keys = _curves(result, names[index], above)
        style.legend(above, [*keys.values()], [*keys], loc="upper left")
        above.set_ylim(top=above.get_ylim()[1] + np.ptp(above.get_ylim()) * 0.09 * len(keys))
        above.set(title=explained(result, names[index], 60), ylabel=_unit(result, names[index]))
        above.tick_params(labelbottom=False)
        _residuals(
            result, names[index], figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        )
        above.xaxis.get_offset_text().set_visible(False)
    return figure


def reproduction(result: xr.Dataset, view: View) -> Figure:
    if "curve_Rt" not in result:
        raise InputError("this fit holds no R_t")
    return style.panel_figure(titled(result), [partial(_reproduction, result)], (7, 3.4))


def _unit(result: xr.Dataset, name: str) -> str:
    if f"interval_{name}" in result:
        return "reported a day"
    is_total = result[f"observed_{name}"].attrs.get("kind") == "cumulative"
    return "reported so far" if is_total else unit_of(result, name)


def _by_zone(result: xr.Dataset, name: str, zones: list[str]) -> Figure:
    def draw(zone: str, axes: Axes) -> dict[str, Any]:
        one = result.sel(zone=zone)
        data, curve, *_ = _curves(one, name, axes).values()
        axes.set_title(
            f"{style.shortened(zone)}: R² = {float(one[f'zone_r2_{name}']):.2f}", fontsize=9
        )
        style.time_axis(axes, result["date"].values)
        return {
            f"data: {result[f'observed_{name}'].attrs['column']}": data,
            f"fit of {explained(result, name, 200)}": curve,
        }

    some = f" (the first {MOST_ZONES} of {len(zones)} zones)" * (len(zones) > MOST_ZONES)
    panels = [partial(draw, zone) for zone in zones[:MOST_ZONES]]
    return style.panel_figure(titled(result, some), panels, (2.9, 2), most_columns=5)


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


def _curves(result: xr.Dataset, name: str, axes: Axes) -> dict[str, Any]:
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
    r2 = float(result.get(f"zone_r2_{name}", result[f"r2_{name}"]))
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
        keys[label] = style.band(axes, dates[known], low[known], high[known], COLOURS[5], 0.2)
    if (published := result.get(f"published_{name}")) is not None:
        label = f"{published.attrs['source']}: R² = {published.attrs['r2']:.2f}"
        days = result["curve_date"].values
        keys[label] = style.line(axes, days, published.values, c=COLOURS[1], ls="--")
    if observed.attrs.get("kind") != "cumulative":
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

"""A fit in words: for the command, for `print`, and for a notebook."""

import html
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..engine.common.errors import InputError
from ..engine.common.formatting import counted, number_text
from ..engine.common.printing import table_text
from ..engine.schema.fit import Fit
from ..engine.schema.section import validate
from ..engine.store.attributes import FORMAT, About, parameter_labels, titled
from ..engine.store.places import flattened
from ..engine.store.read import as_results
from .results import START_STATUS


def summary(fit: xr.Dataset | str | Path) -> str:
    """Describe a fit as `epibatch fit` does. A notebook shows a fit in this way by itself.

    Args:
        fit: What `calibrate` returned, or the path of its store.

    Returns:
        The estimates with their intervals, the scores and any warnings.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> from epibatch.fit import calibrate
        >>> rows = [f"2030-01-{day + 1:02},{500 * 0.9**day:.0f}" for day in range(30)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> scenario = Scenario(model="sir", population=500, initial={"I": 500}, fit=fit)
        >>> summary(calibrate(scenario)).splitlines()[2].split()[:2]
        ['gamma', '0.1054']
    """
    if (result := as_results(fit)).attrs["kind"] != "fit":
        raise InputError(f"only a fit has a summary, and this is a {result.attrs['kind']}")
    return "\n".join([fit_text(result), *(f"warning: {x}" for x in About(result).warnings)])


def show_fits_in_notebooks() -> None:
    """A fit stays a plain dataset, so IPython is told how to show one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell and hasattr(shell, "kernel"):
        shell.display_formatter.ipython_display_formatter.for_type(xr.Dataset, _display)


def _display(result: xr.Dataset) -> None:
    """With NotImplementedError, IPython shows any other dataset as usual."""
    is_fit = result.attrs.get("format") == FORMAT and result.attrs.get("kind") == "fit"
    if not (is_fit and {*About(result).arrays} <= {*result.variables} and result["estimate"].ndim):
        raise NotImplementedError
    text, arrays = summary(result), result._repr_html_()
    page = f"<pre>{html.escape(text)}</pre><details><summary>Arrays</summary>{arrays}</details>"
    sys.modules["IPython"].display.display({"text/plain": text, "text/html": page}, raw=True)


def fit_text(result: xr.Dataset, more: Sequence[tuple[str, str]] = ()) -> str:
    result = flattened(result)
    about = result["lower"].attrs
    level = f"{100 * about['level']:.4g}% interval ({about.get('method', 'laplace')})"
    fit = validate(Fit, About(result).scenario["fit"])
    # These are shown as the factors that they make.
    ratios = {key for name in fit.series for key in fit.weekday_keys(name)}
    shown = [i for i, key in enumerate(result["parameter"].values) if key not in ratios]
    header = ("parameter", "estimate", level, *(("R-hat", "effective draws") * ("ess" in result)))
    estimates = table_text([header, *(_estimate(result, index) for index in shown)])
    rows = [row for name in About(result).observed for row in _scores(result, name)]
    status = result["start_status"].values
    fates = (
        [f"{int(result['start_agrees'].sum())} reached this optimum"]
        if "start_agrees" in result
        else []
    )
    fates += [f"{np.sum(status == START_STATUS['failed'])} failed"]
    if unfinished := np.sum(status == START_STATUS["not_converged"]):
        fates += [f"{unfinished} did not converge"]
    rows += _sampling(result)
    rows += [("starts", f"{len(status)}: {', '.join(fates)}"), *more]
    return f"{titled(result)}\n{estimates}\n\n{table_text(rows)}"


def _scores(result: xr.Dataset, name: str) -> list[tuple[str, str]]:
    observed = result[f"observed_{name}"]
    rmse, r2 = float(result[f"rmse_{name}"]), float(result[f"r2_{name}"])
    dates = observed.notnull().any([dim for dim in observed.dims if dim != "date"])
    score = f"RMSE {number_text(rmse)}, R² {r2:.4f}"
    rows = [(name, f"{score} on {int(dates.sum())} dates of {observed.attrs['column']}")]
    if (by_zone := result.get(f"zone_r2_{name}")) is not None:
        worst = by_zone.fillna(np.inf).to_series().idxmin()
        rows.append(
            ("", f"that is the median zone; the worst is {worst}, at {float(by_zone.min()):.4f}")
        )
    if (totals := result.get(f"total_r2_{name}")) is not None:
        rows.append(("", f"R² {float(totals):.4f} as a running total"))
    if (held := result.get(f"coverage_{name}")) is not None:
        level = 100 * result["lower"].attrs["level"]
        rows.append(("", f"the {level:.4g}% band of the reports holds {float(held):.0%} of them"))
    for form in ("dispersion", "sd"):
        if (noise := result.get(f"{form}_{name}")) is not None:
            rows.append(("", f"{form} {number_text(float(noise))}"))
    if (factors := result.get(f"weekday_{name}")) is not None:
        rows.append(("", f"from Monday to Sunday: {', '.join(f'{x:.2f}' for x in factors.values)}"))
    if (published := result.get(f"published_{name}")) is not None:
        rows.append(("", f"R² {published.attrs['r2']:.2f} with {published.attrs['source']}"))
    return rows


def _sampling(result: xr.Dataset) -> list[tuple[str, str]]:
    rows = []
    if (found := result.get("log_likelihood")) is not None:
        error, about = float(result["log_likelihood_error"]), found.attrs
        left = (
            f"{about['fewest_effective']:,.0f} of {about['particles']:,} particles count at worst"
        )
        rows.append(("filter", f"log-likelihood {float(found):.2f} ± {error:.2f}; {left}"))
    if "chain" in result.coords:
        text = f"{result.sizes['draw']:,} in {counted(int(result['chain'].max()) + 1, 'chain')}"
        rows.append(
            ("draws", text if rows else f"{text}: {int(result['diverged'].sum()):,} diverged")
        )
    return rows


def _estimate(result: xr.Dataset, index: int) -> tuple[str, ...]:
    one = result[["estimate", "lower", "upper", "on_bound"]].isel(parameter=index)
    lower, upper, side = float(one["lower"]), float(one["upper"]), int(one["on_bound"])
    if np.isfinite(lower):
        interval = f"{number_text(lower)} to {number_text(upper)}"
    elif side:
        interval = f"on its {'lower' if side < 0 else 'upper'} bound"
    else:
        interval = "not determined by the data"
    row = parameter_labels(result)[index], number_text(float(one["estimate"])), interval
    if "ess" not in result:
        return row
    return *row, f"{result['r_hat'].values[index]:.3f}", f"{result['ess'].values[index]:,.0f}"

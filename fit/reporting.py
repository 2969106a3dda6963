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
from ..engine.schema.free import own_factor_of
from ..engine.schema.section import validate
from ..engine.store.attributes import FORMAT, StoreMetadata, parameter_labels, titled
from ..engine.store.read import as_results
from ..engine.store.series import cells_of, r2_by_cell
from .results import START_STATUS

Row = tuple[str, str]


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
    result = as_results(fit)
    if result.attrs["kind"] != "fit":
        raise InputError(f"only a fit has a summary, and this is a {result.attrs['kind']}")
    warnings = [f"warning: {warning}" for warning in StoreMetadata(result).warnings]
    return "\n".join([fit_text(result), *warnings])


def show_fits_in_notebooks() -> None:
    """A fit stays a plain dataset, so IPython is told how to show one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell and hasattr(shell, "kernel"):
        shell.display_formatter.ipython_display_formatter.for_type(xr.Dataset, _display)


def _display(result: xr.Dataset) -> None:
    """With NotImplementedError, IPython shows any other dataset as usual."""
    if result.attrs.get("format") != FORMAT or result.attrs.get("kind") != "fit":
        raise NotImplementedError
    is_whole = {*StoreMetadata(result).arrays} <= {*result.variables} and result["estimate"].ndim
    if not is_whole:
        raise NotImplementedError
    text = summary(result)
    arrays = result._repr_html_()
    page = f"<pre>{html.escape(text)}</pre><details><summary>Arrays</summary>{arrays}</details>"
    sys.modules["IPython"].display.display({"text/plain": text, "text/html": page}, raw=True)


def fit_text(result: xr.Dataset, more: Sequence[Row] = ()) -> str:
    """The estimates, and then a table of scores that ends with `more` rows."""
    estimates = table_text(estimate_rows(result))
    return f"{titled(result)}\n{estimates}\n\n{table_text([*score_rows(result), *more])}"


def score_rows(result: xr.Dataset) -> list[Row]:
    rows = [row for name in StoreMetadata(result).observed for row in _series_rows(result, name)]
    return [*rows, *_likelihood_rows(result), *_sampling_rows(result), *_search_rows(result)]


def estimate_rows(result: xr.Dataset) -> list[tuple[str, ...]]:
    """With their header first."""
    about = result["lower"].attrs
    interval = f"{100 * about['level']:.4g}% interval ({about.get('method', 'laplace')})"
    header = ["parameter", "estimate", interval]
    if "ess" in result:
        header += ["R-hat", "effective draws"]
    fit = validate(Fit, StoreMetadata(result).scenario["fit"])
    # These are shown as the factors that they make.
    factors = {key for name in fit.series for key in fit.weekday_keys(name)}
    factors |= set(filter(None, map(fit.completeness_key, fit.series)))
    labels = parameter_labels(result)
    drifting = {
        key.removeprefix("parameters."): x.by for key, x in fit.free.items() if x.zone_drift
    }
    own_curves = tuple(f"{own_factor_of(name, by or '')}_" for name, by in drifting.items())
    hidden = 0
    rows = [tuple(header)]
    for place, key in enumerate(result["parameter"].values):
        if key in factors:
            continue
        if key.startswith(own_curves):
            hidden += 1
        else:
            rows.append((labels[place], *_estimate_cells(result, place)))
    if hidden:
        rows.append(
            (f"{hidden:,} knots of their own curves", "in the store", *[""] * (len(header) - 2))
        )
    return rows


def _estimate_cells(result: xr.Dataset, place: int) -> list[str]:
    estimate, lower, upper, on_bound = (
        float(result[name].values[place]) for name in ("estimate", "lower", "upper", "on_bound")
    )
    if np.isfinite(lower):
        interval = f"{number_text(lower)} to {number_text(upper)}"
    elif on_bound:
        interval = f"on its {'lower' if on_bound < 0 else 'upper'} bound"
    else:
        interval = "not determined by the data"
    cells = [number_text(estimate), interval]
    if "ess" in result:
        cells += [f"{result['r_hat'].values[place]:.3f}", f"{result['ess'].values[place]:,.0f}"]
    return cells


def _series_rows(result: xr.Dataset, name: str) -> list[Row]:
    observed = result[f"observed_{name}"]
    has_report = observed.notnull().any([dim for dim in observed.dims if dim != "date"])
    rmse = number_text(float(result[f"rmse_{name}"]))
    r2 = float(result[f"r2_{name}"])
    source = f"{counted(int(has_report.sum()), 'date')} of {observed.attrs['column']}"
    lines = []
    by_cell = r2_by_cell(result, name)
    if by_cell is not None and by_cell.notnull().any():
        worst, _ = list(cells_of(result, name))[int(np.nanargmin(by_cell.values))]
        kind = "zone" if by_cell.dims == ("zone",) else "group"
        lines.append(f"that is the median {kind}; the worst is {worst}, at {by_cell.min():.4f}")
    if (totals := result.get(f"total_r2_{name}")) is not None:
        lines.append(f"R² {float(totals):.4f} as a running total")
    if (coverage := result.get(f"coverage_{name}")) is not None and coverage.notnull():
        level = 100 * result["lower"].attrs["level"]
        lines.append(f"the {level:.4g}% band of the reports holds {float(coverage):.0%} of them")
    for key in ("dispersion", "sd"):
        scale = result.get(f"{key}_{name}")
        # Under `squares` the sd only repeats the RMSE.
        if scale is not None and not scale.attrs.get("from_residuals"):
            lines.append(f"{key} {number_text(float(scale))}")
    if (factors := result.get(f"weekday_{name}")) is not None:
        lines.append(f"from Monday to Sunday: {', '.join(f'{x:.2f}' for x in factors.values)}")
    if (completeness := result.get(f"completeness_{name}")) is not None:
        last = completeness.dropna("date", how="all").isel(date=-1)
        lines.append(f"the last report is {float(last.mean()):.0%} of what it will become")
    if (published := result.get(f"published_{name}")) is not None:
        lines.append(f"R² {published.attrs['r2']:.2f} with {published.attrs['source']}")
    explained = f", R² {r2:.4f}" if np.isfinite(r2) else ""
    return [(name, f"RMSE {rmse}{explained} on {source}"), *(("", line) for line in lines)]


def _likelihood_rows(result: xr.Dataset) -> list[Row]:
    """A particle filter's has a row of its own, and stores of earlier releases have none."""
    if "unknowns" not in result or "log_likelihood_error" in result:
        return []
    if "log_likelihood" not in result:
        return [("likelihood", "none: ABC only runs this engine")]
    value = f"log-likelihood {float(result['log_likelihood']):,.2f}"
    points = counted(result.sizes["point"], "observation")
    return [
        ("likelihood", f"{value} of {points}, with {counted(int(result['unknowns']), 'unknown')}")
    ]


def _sampling_rows(result: xr.Dataset) -> list[Row]:
    if (runs := result.get("abc_runs")) is not None:
        work = f"{int(runs):,} runs in {counted(runs.attrs['generations'], 'generation')}"
        return [("ABC", f"{work}; {runs.attrs['effective_particles']:,.0f} effective particles")]
    if "chain" not in result.coords:
        return []
    draws = f"{result.sizes['draw']:,} in {counted(int(result['chain'].max()) + 1, 'chain')}"
    if "log_likelihood_error" not in result:
        return [("draws", f"{draws}: {int(result['diverged'].sum()):,} diverged")]
    log_likelihood = result["log_likelihood"]
    about = log_likelihood.attrs
    value = f"{float(log_likelihood):.2f} ± {float(result['log_likelihood_error']):.2f}"
    worst = f"{about['fewest_effective']:,.0f} of {about['particles']:,} particles count at worst"
    return [("filter", f"log-likelihood {value}; {worst}"), ("draws", draws)]


def _search_rows(result: xr.Dataset) -> list[Row]:
    if "abc_runs" in result:
        return []
    status = result["start_status"].values
    fates = []
    if "start_agrees" in result:
        fates.append(f"{int(result['start_agrees'].sum())} reached this optimum")
    fates.append(f"{np.sum(status == START_STATUS['failed'])} failed")
    if unfinished := np.sum(status == START_STATUS["not_converged"]):
        fates.append(f"{unfinished} did not converge")
    rows = [("starts", f"{len(status)}: {', '.join(fates)}")]
    if (restarts := result.get("restarts")) is not None:
        gain = f"{restarts.attrs['gain']:.2f}"
        rows.append(("restarts", f"{int(restarts):,}, which gained {gain} in log-likelihood"))
    return rows

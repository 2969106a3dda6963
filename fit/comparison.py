"""Ranking fits of the same data, by leave-one-out cross-validation and by AIC."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from ..engine.common.errors import InputError, located
from ..engine.common.formatting import counted
from ..engine.common.printing import cell_text, raise_warnings, table_text
from ..engine.store.attributes import StoreMetadata, as_attributes
from ..engine.store.read import as_results
from .arviz_export import NOT_INSTALLED, has_arviz, leave_one_out

# By Vehtari et al. 2024: importance sampling fails beyond this k, or sooner with few draws.
LARGEST_K = 0.7
FEWEST_DRAWS = 100
# By Sivula et al. 2025: a smaller difference in elpd tells nothing, whatever its standard error.
SMALL_DIFFERENCE = 4


class _LeftOut(NamedTuple):
    """Of one fit. Its observations are in the order that all the fits share."""

    # By observation: its log predictive density, given all the others.
    densities: np.ndarray
    effective_unknowns: float
    unreliable: int
    warnings: list[str]


def compare(fits: Mapping[str, xr.Dataset | str | Path]) -> xr.Dataset:
    """Rank fits of the same data by how well they would predict an observation left out.

    Args:
        fits: By a name for each model: what `calibrate` returned, or the path of its store.

    Returns:
        On the dimension `model`, with the best first: `elpd_loo` (PSIS-LOO, higher is better) and
        `elpd_loo_se`; `elpd_diff`, its difference from the best, and `elpd_diff_se`; `p_loo`;
        `unreliable`, the observations with a large Pareto k; `log_likelihood`, `unknowns` and
        `aic`. Where a fit has no `elpd_loo`, all are ranked by `aic`.

    Raises:
        InputError: If the fits are of different data.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> from epibatch.fit import calibrate
        >>> ill = [round(500 * 0.9**day) for day in range(30)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}, "loss": "poisson"}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> right = Scenario(model="sir", population=500, initial={"I": 500}, fit=fit)
        >>> wrong = right.replace({"population": 600, "initial.I": 600})
        >>> ranking = compare({"600 ill": calibrate(wrong), "500 ill": calibrate(right)})
        >>> ranking["model"].values.tolist()
        ['500 ill', '600 ill']
    """
    if len(fits) < 2:
        raise InputError("name at least two fits to compare")
    results = {name: _opened(name, fit) for name, fit in fits.items()}
    reports = {name: _sorted_reports(result) for name, result in results.items()}
    _require_same_data(reports)
    left_out = [_left_out(name, results[name], reports[name].index.to_numpy()) for name in results]

    log_likelihood = np.array([float(result["log_likelihood"]) for result in results.values()])
    unknowns = np.array([int(result["unknowns"]) for result in results.values()])
    aic = 2 * (unknowns - log_likelihood)
    densities = np.stack([own.densities for own in left_out])
    elpd = densities.sum(1)
    criterion = "aic" if np.isnan(elpd).any() else "elpd_loo"
    order = np.argsort(aic if criterion == "aic" else -elpd, kind="stable")
    differences = densities - densities[order[0]]
    columns = {
        "elpd_loo": elpd,
        "elpd_loo_se": _error_of_sum(densities),
        "elpd_diff": differences.sum(1),
        "elpd_diff_se": _error_of_sum(differences),
        "p_loo": [own.effective_unknowns for own in left_out],
        "unreliable": [own.unreliable for own in left_out],
        "log_likelihood": log_likelihood,
        "unknowns": unknowns,
        "aic": aic,
    }
    ranking = xr.Dataset(
        {name: ("model", values) for name, values in columns.items()},
        {"model": np.array(list(results), dtype=object)},
    ).isel(model=order)
    warnings = list(dict.fromkeys(text for own in left_out for text in own.warnings))
    warnings += _ties(ranking)
    raise_warnings(warnings)
    about = {"criterion": criterion, "observations": densities.shape[1]}
    return ranking.assign_attrs(about | as_attributes(warnings=warnings))


def comparison_text(ranking: xr.Dataset) -> str:
    def with_error(one: xr.Dataset, name: str) -> str:
        value, error = float(one[name]), float(one[f"{name}_se"])
        return "none" if np.isnan(value) else f"{value:,.1f} ± {error:,.1f}"

    rows = [("model", "elpd_loo", "difference", "p_loo", "log-likelihood", "unknowns", "AIC")]
    for name in ranking["model"].values:
        one = ranking.sel(model=name)
        rows.append(
            (
                name,
                with_error(one, "elpd_loo"),
                with_error(one, "elpd_diff"),
                cell_text(round(float(one["p_loo"]), 1), "none"),
                f"{float(one['log_likelihood']):,.1f}",
                f"{int(one['unknowns']):,}",
                f"{float(one['aic']):,.1f}",
            )
        )
    criterion = "AIC" if ranking.attrs["criterion"] == "aic" else "PSIS-LOO"
    points = counted(ranking.attrs["observations"], "observation")
    return f"Fits of {points}, the best by {criterion} first\n{table_text(rows)}"


def _opened(name: str, fit: xr.Dataset | str | Path) -> xr.Dataset:
    with located(name):
        result = as_results(fit)
        if result.attrs["kind"] != "fit":
            raise InputError(f"only fits can be compared, and this is a {result.attrs['kind']}")
        if "unknowns" not in result:
            raise InputError("an earlier release stored it without its likelihood. Fit it again.")
        if "log_likelihood" not in result:
            raise InputError("ABC on a random engine gives no likelihood to compare")
    return result


def _sorted_reports(result: xr.Dataset) -> pd.DataFrame:
    """In an order that depends on the data alone. The index has their places in the store."""
    columns = {x: result[f"observed_{x}"].attrs["column"] for x in StoreMetadata(result).observed}
    table = pd.DataFrame(
        {
            "column": [columns[series] for series in result["point_series"].values],
            "date": result["point_date"].values.astype("datetime64[s]"),
            "report": result["point_report"].values,
        }
    )
    return table.sort_values(["column", "date", "report"], kind="stable")


def _require_same_data(reports: Mapping[str, pd.DataFrame]) -> None:
    (first, wanted), *others = reports.items()
    for name, table in others:
        if len(table) != len(wanted):
            reason = f"one has {counted(len(wanted), 'observation')}, and the other {len(table):,}"
        elif (differs := (table.to_numpy() != wanted.to_numpy()).any(1)).any():
            one, other = (x.iloc[differs.argmax()] for x in (wanted, table))
            reason = f"one has {_report_text(one)}, where the other has {_report_text(other)}"
        else:
            continue
        raise InputError(
            f"{first} and {name} are fits of different data, so their likelihoods cannot be "
            f"compared: {reason}. Use the same columns, dates and `kind`."
        )


def _report_text(row: pd.Series) -> str:
    return f"{row['column']} = {row['report']:,.10g} on {row['date']:%Y-%m-%d}"


def _left_out(name: str, result: xr.Dataset, order: np.ndarray) -> _LeftOut:
    def without(reason: str) -> _LeftOut:
        warning = f"{reason}, so the ranking is by AIC."
        return _LeftOut(np.full(len(order), np.nan), np.nan, 0, [warning])

    if "point_log_likelihood" not in result:
        return without(f"{name} holds no likelihood of each observation")
    if not has_arviz():
        return without(f"PSIS-LOO needs ArviZ ({NOT_INSTALLED})")
    every_draw = result["point_log_likelihood"].values.astype(float)[:, order]
    pointwise = every_draw[np.isfinite(every_draw).all(1)]
    draws = len(pointwise)
    if draws < FEWEST_DRAWS:
        return without(
            f"{name} has {counted(draws, 'usable draw')}, and PSIS-LOO takes {FEWEST_DRAWS}"
        )

    densities, pareto_k = leave_one_out(pointwise)
    within_sample = np.asarray(logsumexp(pointwise, 0)) - np.log(draws)
    effective_unknowns = float((within_sample - densities).sum())
    # Where no draw moves an observation, there is no tail to fit, and nothing to doubt.
    is_moved = np.ptp(pointwise, axis=0) > 1e-3
    largest_k = min(LARGEST_K, 1 - 1 / np.log10(draws))
    unreliable = int(np.sum(is_moved & ~(pareto_k <= largest_k)))

    warnings = []
    if draws < len(every_draw):
        warnings.append(f"{len(every_draw) - draws:,} draws of {name} failed, and are left out.")
    if unreliable:
        advice = "Draw more" if "chain" in result.coords else 'Try intervals = "nuts"'
        warnings.append(
            f"The elpd_loo of {name} is unreliable: Pareto's k is above {largest_k:.2g} for "
            f"{counted(unreliable, 'observation')}. {advice}, or look for outliers."
        )
    # Draws of a right model's posterior make this about the number of unknowns at most.
    if effective_unknowns > 2 * (int(result["unknowns"]) + 1):
        warnings.append(
            f"The elpd_loo of {name} is unreliable: p_loo is {effective_unknowns:,.0f}, for "
            f"{counted(int(result['unknowns']), 'unknown')}. The model misses the data by more "
            "than its noise allows, or its draws are far from the posterior."
        )
    return _LeftOut(densities, effective_unknowns, unreliable, warnings)


def _error_of_sum(by_observation: np.ndarray) -> np.ndarray:
    return np.sqrt(by_observation.shape[1] * by_observation.var(1))


def _ties(ranking: xr.Dataset) -> list[str]:
    """One warning for each fit that cannot be told from the best."""
    best, *others = ranking["model"].values
    warnings = []
    for name in others:
        one = ranking.sel(model=name)
        difference, error = abs(float(one["elpd_diff"])), float(one["elpd_diff_se"])
        if difference < max(2 * error, SMALL_DIFFERENCE):
            warnings.append(
                f"The data do not choose between {best} and {name}: their difference of "
                f"{difference:.1f} ± {error:.1f} is within two standard errors, or under "
                f"{SMALL_DIFFERENCE}."
            )
    return warnings

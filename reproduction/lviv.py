"""The flagship model against Ukraine's cases: fits and a backtest."""

import time

import xarray as xr
from epibatch.analysis import analyse
from epibatch.analysis.reports.scenarios import tables_of
from epibatch.engine import run
from epibatch.engine.store.attributes import StoreMetadata
from epibatch.fit import backtest, calibrate
from epibatch.fit.forecasting.scores import score_table

from .page import Claim, Page, example, number

REGIONAL_FILES = ["ukraine_oblasts.csv", "ukraine_oblast_zones.csv"]
FIRST, LAST, HORIZON = "2020-11-01", "2021-06-30", 14


def reported(page: Page) -> None:
    fit, work = _timed_fit("lviv_reports")
    estimate, rt = fit["estimate"].to_series(), fit["curve_Rt"]
    page.say(
        f"The example `lviv_reports` estimates {work}, under the "
        "[assumptions](../lviv.md) that the case study lists. Of the confirmed, "
        f"{estimate['mu']:.1%} are reported dead, after {estimate['death_delay']:.0f} days on "
        f"average, and the rest recovered after {estimate['recovery_delay']:.0f}. R_t runs from "
        f"{number(rt.min(), 2)} to {number(rt.max(), 2)}. All data in this part: National Health "
        "Service of Ukraine."
    )
    rows = []
    for name in fit["series"].values:
        mean, k = fit[f"fitted_{name}"], estimate[f"k_{name}"] * fit[f"interval_{name}"]
        scaled = ((fit[f"observed_{name}"] - mean) / (mean + mean**2 / k) ** 0.5).to_series()
        scores = (number(fit[f"{form}_{name}"], 3) for form in ("r2", "total_r2"))
        held = f"{float(fit[f'coverage_{name}']):.0%}"
        rows.append((name, *scores, number(scaled.dropna().autocorr(), 2), held))
    header = ("R² of the reports", "R² of the total", "lag-one correlation", "in the 90% band")
    page.table(("series", *header), rows)
    page.figure("lviv_reports", "The three series per day, with both bands, and R_t", fit)


def scenarios(page: Page) -> None:
    fit = calibrate(example("lviv_reports"))
    runs = run(example("lviv_scenarios", {"sweep.fit": fit}))
    page.say(
        "As in Ilnytskyi et al. 2021 (4.4), the example `lviv_scenarios` runs the fitted values "
        "over 124 zones. The zones and their mobility are generated, and the sizes of the measures "
        "are assumed. The table gives the deaths that each averts, as medians and 90% intervals."
    )
    header, *rows = next(iter(tables_of(analyse(runs, show="final_deaths")).values()))
    page.table(header, rows)
    page.figure("lviv_scenarios", "Confirmed cases under each scenario, and what it averts", runs)


def constant(page: Page) -> None:
    fit = calibrate(scenario := example("lviv"))
    estimate, seen, theirs = fit["estimate"].to_series(), fit["observed_U"], fit["published_U"]
    page.say(
        "The example `lviv` fits the identified cases U of `seihurdp` to the active cases on "
        f"{seen.size} dates, with RMSE {number(fit['rmse_U'])} and R² = {number(fit['r2_U'], 3)}. "
        "The published column is Table 4.1 of Ilnytskyi et al. 2021."
    )
    page.compare(
        Claim("β", "0.125", estimate["beta"]),
        Claim("δ", "0.15", estimate["delta"]),
        Claim("E(0) / N", "0.06", estimate["initial.E"] / scenario.spec.population),
    )
    page.figure("lviv", "The constant-parameter fit, and the curve of Table 4.1", fit)
    top = (seen.idxmax() - seen["date"][0]).dt.days
    page.erratum(
        f"Table 4.1 does not fit this series. It gives R0 = {number(analyse('seihurdp')['R0'], 2)} "
        f"and a peak of {number(theirs.max())} on day {number(theirs.idxmax())}, where the data "
        f"peak at {number(seen.max())} on day {number(top)}. Its R² is "
        f"{number(theirs.attrs['r2'], 2)}. The report used a revised table."
    )
    page.erratum(
        "Eq. 4.3 omits −γI and gives U and H as derivatives, so it does not conserve people. "
        "`seihurdp` follows eq. 4.1."
    )


def _timed_fit(name: str) -> tuple[xr.Dataset, str]:
    began = time.perf_counter()
    fit = calibrate(example(name))
    return fit, f"{fit.sizes['parameter']} numbers in {time.perf_counter() - began:.0f} s"


def _caveats(page: Page, fit: xr.Dataset) -> None:
    page.say(f"The fit warns: “{' '.join(StoreMetadata(fit).warnings)}”")


def changing(page: Page) -> None:
    fit, work = _timed_fit("lviv_wave")
    estimate = fit["estimate"].to_series()
    page.say(
        "One exponential stay and one β cannot fit active and confirmed cases together. The "
        f"example `lviv_wave` adds Erlang stages and knots, and estimates {work}, among them "
        f"γ = {number(estimate['gamma'], 4)} and μ = {number(estimate['mu'], 4)}."
    )
    rows = [
        (
            fit[f"observed_{name}"].attrs["column"],
            number(fit[f"rmse_{name}"]),
            number(fit[f"r2_{name}"], 3),
        )
        for name in fit["series"].values
    ]
    page.table(("series", "RMSE", "R²"), rows)
    page.figure("lviv_wave", "Three series fitted together, with bands and R_t", fit)
    _caveats(page, fit)


def backtested(page: Page) -> None:
    found = backtest(example("lviv_backtest"), FIRST, LAST, horizon=HORIZON)
    scores = score_table(found).droplevel("target")
    page.say(
        f"The example `lviv_backtest` forecasts confirmed cases up to {HORIZON} days ahead, from "
        f"{found.sizes['origin']} origins between {FIRST} and {LAST}. The lowest "
        "[weighted interval score](../guides/forecasting.md#backtests) is that of "
        f"`{scores['wis'].idxmin()}`. The law of its knots was chosen among four on these origins."
    )
    rows = [
        (
            f"`{model}`",
            number(row["wis"]),
            number(row["relative"], 2),
            f"{row['coverage_50']:.0%}",
            f"{row['coverage_90']:.0%}",
        )
        for model, row in scores.iterrows()
    ]
    page.table(("model", "WIS", "÷ flat", "in the 50% interval", "in the 90% interval"), rows)
    page.figure("backtest", "The fit's forecasts, and each model's scores", found)


def regions(page: Page) -> None:
    fit, work = _timed_fit("ukraine_regions")
    estimate = fit["estimate"].to_series()
    fatality = estimate.filter(regex=r"^fatality\.")
    page.say(
        f"The example `ukraine_regions` fits weekly cases and deaths in {fit.sizes['zone']} "
        f"regions over the spring wave, with generated mobility, and estimates {work}. Each region "
        "has its own curve of transmission around a shared one. Deaths per confirmed case are "
        f"pooled around {estimate['typical_fatality']:.1%}, and run from {fatality.min():.1%} to "
        f"{fatality.max():.1%}. They are reported after {estimate['death_delay']:.0f} days."
    )
    rows = []
    for name in fit["series"].values:
        by_zone = fit[f"zone_r2_{name}"]
        lowest = f"{number(by_zone.min(), 2)} ({by_zone.idxmin().item()})"
        correlation = number(lag_one_correlation(fit, name), 2)
        held = f"{float(fit[f'coverage_{name}']):.0%}"
        rows.append((name, number(fit[f"r2_{name}"], 2), lowest, correlation, held))
    header = "median R²", "lowest R²", "lag-one correlation", "in the 90% band"
    page.table(("series", *header), rows)
    page.figure("regions", "Confirmed cases in each region", fit, show="confirmed")
    page.figure("pooling", "Each region's fatality, beside their common law", fit, kind="pooling")
    _caveats(page, fit)


def lag_one_correlation(fit: xr.Dataset, name: str) -> float:
    """Of the scaled residuals of negative binomial counts, over all zones."""
    mean = fit[f"fitted_{name}"]
    scaled = (fit[f"observed_{name}"] - mean) / (mean + mean**2 / fit[f"dispersion_{name}"]) ** 0.5
    by_zone = scaled.to_series().dropna()
    return float((by_zone * by_zone.groupby("zone").shift()).sum() / (by_zone**2).sum())

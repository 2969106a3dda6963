"""Backtests on two forecast hubs' own data, beside the forecasts that they published."""

import time

from epibatch.fit import backtest
from epibatch.fit.forecasting.scores import summary

from .page import Page, example, number

COVID_FILES, FLU_FILES = ["euro_covid"], ["flusight"]


def _backtested(page: Page, name: str, folder: str, span: tuple[str, str], **keys: str) -> None:
    keys |= {"truth": "truth.csv", "against": "hub_forecasts.csv.gz"}
    changes = {f"forecast.{key}": f"{folder}/{file}" for key, file in keys.items()}
    began = time.perf_counter()
    found = backtest(example(name, changes | {"forecast.baseline": "ensemble"}), *span, horizon=28)
    count, seconds = found.sizes["origin"], time.perf_counter() - began
    page.say(
        f"The example `{name}` forecasts {found.sizes['location']} locations from {count} origins "
        f"between {span[0]} and {span[1]}, in {seconds:.0f} s. `baseline` and `ensemble` are the "
        "hub's, and were made in real time. Ours were made with hindsight about the method."
    )
    parts = [
        summary(found[{"origin": x}])
        for x in map(slice, (0, 0, count // 2), (None, count // 2, None))
    ]
    rows = [
        (
            f"`{target}`",
            f"`{model}`",
            *(number(part["relative"].sel(model=model, target=target), 2) for part in parts),
            f"{parts[0]['coverage_90'].sel(model=model, target=target).item():.0%}",
        )
        for target in found["target"].values
        for model in found["model"].values
        if model not in ("flat", "autoregression")
    ]
    header = (
        "target",
        "model",
        "WIS ÷ the ensemble's",
        "first half",
        "second half",
        "in the 90% interval",
    )
    page.table(header, rows)
    page.figure(name, "Where the blend loses to the ensemble", found, kind="scores")


def covid(page: Page) -> None:
    span = "2021-03-13", "2021-08-28"
    _backtested(page, "hub_covid", "euro_covid", span, unscored="anomalies.csv")
    page.say(
        "As submitted, EpiNow2 scores 1.25 for cases and 1.72 for deaths on the same cells. Data: "
        "Johns Hopkins CSSE. Forecasts: the European COVID-19 Forecast Hub (Sherratt et al. 2023)."
    )


def influenza(page: Page) -> None:
    _backtested(page, "hub_flu", "flusight", ("2023-10-07", "2024-04-27"))
    page.say(
        "As submitted, UMass-flusion scores 0.76 on the same cells; it learns from many earlier "
        "seasons. Data: US CDC (NHSN). Forecasts: the FluSight hub."
    )

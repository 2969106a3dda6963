"""The papers' deterministic experiments."""

import numpy as np
from epibatch.analysis import analyse
from epibatch.engine import run

from .page import Claim, Page, example, number


def quarantine(page: Page) -> None:
    results = run(example("quarantine"))
    pauses = (results["on_day_quarantine"][:, 1] - results["off_day_quarantine"][:, 0]).values

    def critical(rate: float) -> float:
        scenario = example("seirs1", {"alpha": rate, "delta": rate})
        return analyse(scenario, critical=["beta"])["critical"].item()

    page.compare(
        Claim("Critical β at α = δ = 0.2", "0.156", critical(0.2)),
        Claim("Critical β at α = δ = 1", "0.554", critical(1)),
        Claim("Days between quarantines, ε = 1e-7", "50 to 60", pauses[1]),
        Claim("Days between quarantines, ε = 1e-9", "100", pauses[2]),
    )
    page.figure("quarantine", "The example quarantine", results)


def first_peak(page: Page) -> None:
    found = analyse(example("seirs2"), kind="first_peak")
    point = found.sel(beta=0.3, alpha=0.1, method="nearest")
    page.say(
        "The published column holds the closed forms of eqs. 1.31 to 1.55, at "
        f"β = {point['beta']:g} and α = {point['alpha']:g}. Their error grows near the threshold."
    )
    page.compare(
        *(
            Claim(
                f"{kind.capitalize()} of the peak of {name}",
                number(point[f"estimate_{kind}_{name}"], decimals),
                point[f"engine_{kind}_{name}"],
            )
            for kind, decimals in (("day", 0), ("height", 3))
            for name in "EI"
        )
    )
    page.figure("first_peak", "The error of the closed forms", found)
    page.erratum(
        "Eqs. 1.42 and 1.44 print divisions. They are products: C = 1.18 (β − 0.089)^0.68 and "
        "D = 6.53 (β − 0.089)^1.33."
    )


def city(page: Page) -> None:
    page.say(
        "The mobile operator's matrix of chapter 4 is not public, so there is no number to "
        "compare. The example `city_seeded` repeats the experiment on a generated city."
    )
    page.figure("city", "A wave over generated zones", run(example("city_seeded")), kind="maps")


def wartime(page: Page) -> None:
    # One daily step is the slope on day 0.
    days = run(example("seird_war", {"engine": "discrete", "days": 1})).isel(run=0)
    first, slopes = days.isel(time=0), days.diff("time").isel(time=0)
    printed = {"S": "−108,338.4", "I1": "−2,206.3", "I2": "1,870.3", "R": "6,906.8", "D": "503"}
    page.compare(*(Claim(f"{name}′ on day 0", x, slopes[name]) for name, x in printed.items()))
    page.figure("wartime", "The example seird_war", run(example("seird_war")), show=list(printed))
    people = sum(first[name] for name in [*printed, "E"])
    page.erratum(
        "The calculation by hand divides by N = n1 + n2, with which epibatch's S′ becomes "
        f"{number(slopes['S'] * people / (first['n1'] + first['n2']), 1)}. The thesis's program "
        "counts all six compartments, as `seird_war` does."
    )
    page.erratum("The awareness model prints new infections with a minus sign in E′.")


def eleven(page: Page) -> None:
    starts = [None, {"E": 100, "Is": 8, "Iw": 8, "Q": 8}, {"Iw": 1}]
    runs = [run(example("salo", start and {"initial": start})) for start in starts]
    days = [one["active"][0].idxmax() for one in runs]
    sir = {"engine": "discrete", "population": 1000, "initial": {"I": 1}}
    page.compare(
        Claim("SIR: day of the peak", "52", run(example("sir", sir))["I"][0].idxmax()),
        Claim("Peak of active cases, millions", "53", runs[0]["active"].max() / 1e6),
        Claim("Its day", "193", days[0]),
        Claim("Its day, with four times the seeds", "176", days[1]),
        Claim("Its day, from one case", "230", days[2]),
    )
    page.figure("salo", "The example salo", runs[0])


def migration(page: Page) -> None:
    runs = [run(example(f"migration_{case}")) for case in range(1, 6)]
    deaths = np.array([one["D"][0, -1].sum() for one in runs])
    printed = ("51,603,004", "2,269,030", "−1,677,739", "−77,196,596")
    claims = [
        Claim(f"Change in deaths, example {case}", text, change)
        for case, text, change in zip(range(2, 6), printed, deaths[1:] - deaths[0], strict=True)
    ]
    people = runs[-1]["N"][0, -1]
    share = Claim("Example 5: people in region 4, %", "93.5", 100 * people[3] / people.sum())
    page.compare(*claims, share)
    page.figure("migration", "The example migration_5", runs[-1])
    page.erratum(
        f"The stated coefficients of example 4 give {claims[2].shown}, not {claims[2].published}."
    )


VARIANT_FILES = ["ukraine_oblast_zones.csv", "ukraine_contacts_by_age.csv"]


def variants(page: Page) -> None:
    result = run(example("variants"))
    ill = result["I"].sum(["run", "vaccine", "age"])
    takeover = int((ill.sel(strain="new") > ill.sel(strain="wild")).values.argmax())
    page.say(
        "In the [example](../guides/axes.md#two-variants-and-a-vaccine) `variants`, whose values "
        f"are illustrative, the new variant is the commoner from day {takeover}."
    )
    page.figure(
        "variants", "The ill and those in hospital, by strain", result, kind="bands", by="strain"
    )

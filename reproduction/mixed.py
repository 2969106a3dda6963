"""The papers' deterministic experiments."""

import numpy as np
from epibatch.analysis import analyse
from epibatch.engine import run
from scipy.signal import find_peaks

from .page import Claim, Finding, Page, example, falls, number, numbers, rises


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


def _waves(curve: np.ndarray) -> np.ndarray:
    """The heights of its maxima, each of which at least doubles the troughs around it."""
    logarithms = np.log(np.maximum(curve, np.finfo(float).tiny))
    return curve[find_peaks(logarithms, prominence=np.log(2))[0]]


def later_waves(page: Page) -> None:
    isolated = {"output.series": ["R"]}
    factors = [1, 2, 4]
    sweep = {"sweep.values": {"triggers.quarantine.shrink": factors}}
    shrinking = run(example("shrinking_threshold", isolated | sweep))
    second_to_first = [waves[1] / waves[0] for waves in map(_waves, shrinking["R"].values)]

    def with_testing(seed: float) -> list[float]:
        changes = {"sweep.values": {"tau": [90, 130, 150, 160]}, "initial.E": seed}
        curves = run(example("growing_testing", isolated | changes))["R"].values
        return [waves[1:].max(initial=0) / waves[0] for waves in map(_waves, curves)]

    later = with_testing(1e-6)
    page.say(
        "Fig. 1.3, by the examples `shrinking_threshold` and `growing_testing`. Each figure is the "
        "height of the second wave of the isolated, as a share of the first."
    )
    page.findings(
        Finding(
            "Later waves are lower, and the more so the faster the threshold shrinks",
            f"{numbers(second_to_first, 2)} for k = {numbers(factors)}",
            falls(second_to_first),
        ),
        Finding("With τ = 90 there is hardly a second wave", number(later[0], 2), later[0] < 0.1),
        Finding("It grows from τ = 130 to 150", numbers(later[1:3], 2), rises(later[1:3])),
        Finding("At τ = 160 it passes the first", number(later[-1], 2), later[-1] > 1),
    )
    page.say(
        "The first wave hangs on the start, which the report does not state. With E(0) = 1e-8 for "
        f"the example's 1e-6, the last figure is {with_testing(1e-8)[-1]:.2f}."
    )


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


def vaccinated_peak(page: Page) -> None:
    rates = [0, 0.001, 0.002, 0.004]
    point = {"sweep.values": {"beta": [0.4], "alpha": [0.1]}}
    found = [analyse(example("seirs2", point | {"omega": x}), kind="first_peak") for x in rates]
    days = [one["engine_day_I"].item() for one in found]
    heights = [one["engine_height_I"].item() for one in found]
    page.say(f"Fig. 1.7, at β = 0.4 and α = 0.1, for ω = {', '.join(map(str, rates))}.")
    page.findings(
        Finding("Vaccination delays the first peak of I", f"days {numbers(days)}", rises(days)),
        Finding("It lowers that peak", numbers(heights, 3), falls(heights)),
    )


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

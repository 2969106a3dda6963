"""Case series as phase transitions."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import xarray as xr
from epibatch.analysis import analyse
from epibatch.engine.common.files import data_folder

from .page import Claim, Page, number

WORLD, STATES = "jhu_confirmed_global.csv", "us_states_cases.csv"
COUNTRY = "Country/Region"
NO_STATES = [
    "District of Columbia",
    "Guam",
    "Northern Mariana Islands",
    "Puerto Rico",
    "Virgin Islands",
]
# The end of the paper's data, and the number of countries that it counts.
END, COUNTRIES = "2020-04-15", 202
# Table 2, for the countries whose first day is not printed: a1, a2, R² and F.
UNDATED = {
    "Vietnam": ("1.022", "−0.219", "0.851", 57.1),
    "Norway": ("1.229", "−0.338", "0.94", 217.3),
    "Brazil": ("1.05", "−0.35", "0.964", 231.6),
    "Sweden": ("0.999", "−0.279", "0.973", 490.5),
    "Japan": ("1.01", "−0.35", "0.97", 524.6),
}
DATED = {
    "Korea, South": ("1.297", "−0.437", "0.966", "2020-02-20"),
    "Iran": ("1.450", "−0.485", "0.994", "2020-02-22"),
    "Italy": ("1.215", "−0.247", "0.989", "2020-02-22"),
}
TERMS = ("a1", "a2", "R²")


def _analysed(name: str, kind: str, **settings: Any) -> xr.Dataset:
    show = "cases" if name == STATES else None
    return analyse(data_folder() / name, kind=kind, show=show, settings={"to": END} | settings)


def critical_counts(page: Page) -> None:
    places = [(WORLD, COUNTRY, name, "20 to 30") for name in ("US", "Russia")]
    states = {"Illinois": "25", "North Dakota": "19", "California": "21", "Wyoming": "26"}
    places += [(STATES, "state", name, printed) for name, printed in states.items()]
    found = {
        name: _analysed(file, "critical_count", where={column: name}, allow_falls=True)
        for file, column, name, _ in places
    }
    page.say(
        "The paper does not say how it estimates the density of daily counts, and the result "
        "depends on that. Data in this part: Johns Hopkins CSSE (CC BY 4.0) for countries, and "
        f"The New York Times for states, up to {END}."
    )
    page.compare(*(Claim(name, text, found[name]["critical_count"]) for *_, name, text in places))
    ranges = [
        f"{name} {number(one['lower'])} to {number(one['upper'])}"
        for name, one in found.items()
        if one["lower"].notnull()
    ]
    page.say(
        "A few dozen days determine the count poorly. When they are resampled, 90% of the results "
        f"lie within: {'; '.join(ranges)}. Where the printed value lies outside, the choice of "
        "days does not explain it, which leaves the estimator and later revisions of the data."
    )
    page.figure("critical_count", "The state function of Illinois", found["Illinois"])


def spread(page: Page) -> None:
    world = _analysed(WORLD, "spread", zone=COUNTRY, sum_rows=True, regions=COUNTRIES)
    states = _analysed(STATES, "spread", zone="state")
    page.compare(
        Claim("Daily fall of w², countries", "0.030", world["rate"]),
        Claim("Daily fall of w², US states", "0.067", states["rate"]),
    )
    fifty = _analysed(STATES, "spread", zone="state", exclude_zones=NO_STATES)
    page.say(
        f"The table has {states.attrs['regions']} states and territories. The fifty states alone "
        f"give {number(fifty['rate'], 4)} ± {number(fifty['rate_error'], 4)}. The stage of mass "
        f"spread lasts only {int(states['in_stage'].sum())} days, and the paper names none of them."
    )
    page.figure("spread", "The spread over countries", world)


def _first_day(r2: float, f: float) -> date:
    """F = (R² / 3) / ((1 − R²) / (n − 4)) gives the n days that were regressed.

    The lags take two days more, the filter two, and the first difference one.
    """
    regressed = round(3 * f * (1 - r2) / r2) + 4
    return date.fromisoformat(END) - timedelta(regressed + 4)


def _autoregression(country: str, first: date) -> xr.Dataset:
    window = {"from": first.isoformat(), "allow_falls": True}
    return _analysed(WORLD, "autoregression", where={COUNTRY: country}, order=2, **window)


def _terms(found: xr.Dataset) -> list[float]:
    return [*found["coefficient"].values[1:3], found["r2"].item()]


def autoregressions(page: Page) -> None:
    firsts = {name: date.fromisoformat(row[3]) for name, row in DATED.items()}
    firsts |= {name: _first_day(float(row[2]), row[3]) for name, row in UNDATED.items()}
    found = {name: _autoregression(name, first) for name, first in firsts.items()}
    printed = DATED | UNDATED
    page.say(
        "Table 2. For the last five countries it prints no first day, so that is worked out from "
        "the printed F and R²."
    )
    page.compare_grid(
        "country, and first day",
        {
            f"{name}, {firsts[name]}": list(map(Claim, TERMS, printed[name][:3], _terms(one)))
            for name, one in found.items()
        },
    )
    errors = np.array([one["standard_error"].values[1:3] for one in found.values()])
    ours = np.array([_terms(one)[:2] for one in found.values()])
    theirs = np.array([[x.replace("−", "-") for x in printed[name][:2]] for name in found], float)
    is_far = (np.abs(ours - theirs) > 2 * errors).any(1)
    far = [name for name, differs in zip(found, is_far, strict=True) if differs]
    page.say(
        f"So few days leave each coefficient a standard error of {errors.min():.2f} to "
        f"{errors.max():.2f}. More than two of those from the print: {', '.join(far) or 'none'}. "
        "The paper's counts are those of April 2020, and ours have been revised since."
    )
    page.figure(
        "autoregression", "South Korea's autoregression and its forecast", found["Korea, South"]
    )
    page.erratum(
        "The smoothing filter alone makes white noise look like an autoregression of order two, so "
        "it inflates the order and R². It also reads the next day's count, so epibatch's "
        "forecasts do without it."
    )

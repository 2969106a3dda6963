"""Case series as phase transitions."""

from typing import Any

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


def autoregressions(page: Page) -> None:
    printed = {
        ("Korea, South", "2020-02-20"): ("1.297", "−0.437", "0.966"),
        ("Iran", "2020-02-22"): ("1.450", "−0.485", "0.994"),
    }
    found = [
        _analysed(WORLD, "autoregression", where={COUNTRY: name}, order=2, **{"from": first})
        for name, first in printed
    ]
    page.compare(
        *(
            Claim(f"{name}: {term}", text, value)
            for ((name, _), texts), one in zip(printed.items(), found, strict=True)
            for term, text, value in zip(
                ("a1", "a2", "R²"), texts, [*one["coefficient"][1:3], one["r2"]], strict=True
            )
        )
    )
    page.figure("autoregression", "South Korea's autoregression and its forecast", found[0])
    page.erratum(
        "The smoothing filter alone makes white noise look like an autoregression of order two, so "
        "it inflates the order and R². It also reads the next day's count, so epibatch's "
        "forecasts do without it."
    )

"""The experiments of Ilnytskyi et al. 2021 over zones (4.3 and 4.5)."""

import json
from typing import NamedTuple

import numpy as np
from epibatch.analysis import analyse
from epibatch.engine import Scenario, run

from .page import ROOT, Finding, Page, example, falls, number, numbers

PEOPLE = 400_000
# The share of each zone's residents who spend the day in the other.
COMMUTING = np.array([0.001, 0.01, 0.1, 0.3])
# A change of under this share counts as none.
NOTICEABLE = 0.05
SEEDED = "Z048"


class Wave(NamedTuple):
    """By mobility."""

    # The most who are ill at once in the second zone, and their share of it.
    people: np.ndarray
    share: np.ndarray
    # The same share for both zones together.
    overall_share: np.ndarray
    # When 1% of the second zone are ill.
    day: np.ndarray


def _wave(ratio: int) -> Wave:
    """When the first zone is seeded, and has `ratio` times the people of the second."""
    second = PEOPLE // (ratio + 1)
    scenario = Scenario(
        model="seihurdp",
        days=400,
        parameters={"beta": 0.6},
        zones={
            "population": {"first": PEOPLE - second, "second": second},
            "mobility": np.full((2, 2), 0.5),
        },
        initial={"E": {"first": 100}},
        sweep={"values": {"mobility_scale": 2 * COMMUTING}},
        output={"series": ["I"]},
    )
    ill = run(scenario)["I"]
    in_second = ill.sel(zone="second").values
    return Wave(
        people=in_second.max(1),
        share=in_second.max(1) / second,
        overall_share=ill.sum("zone").max("time").values / PEOPLE,
        day=(in_second > 0.01 * second).argmax(1),
    )


def two_zones(page: Page) -> None:
    even, uneven = _wave(1), _wave(3)
    page.say(
        f"Section 4.3 prints neither its parameters nor its results. Here {PEOPLE:,} people live "
        "in two zones, β is 0.6, and 100 of the first zone are exposed."
    )
    rows = [
        (name, f"{moving:.1%}", number(people), f"{share:.1%}", f"{overall:.1%}", number(day))
        for name, wave in (("1:1", even), ("3:1", uneven))
        for moving, people, share, overall, day in zip(COMMUTING, *wave, strict=True)
    ]
    header = ("peak in the second zone", "as its share", "peak share of both", "day of its 1%")
    page.table(("people", "who commute", *header), rows)

    by_mobility = even.overall_share[-1] / even.overall_share[0] - 1
    in_people = np.abs(uneven.people / even.people - 1).min()
    in_share = np.abs(uneven.share / even.share - 1).max()
    by_both = uneven.overall_share[-1] / even.overall_share[0] - 1
    page.findings(
        Finding(
            "Mobility changes absolute and relative figures",
            f"the peak of both by {by_mobility:.0%}",
            abs(by_mobility) > NOTICEABLE,
        ),
        Finding(
            "Unequal zones change mainly the absolute ones",
            f"the second's peak by {in_people:.0%} or more, its share by {in_share:.0%} at most",
            in_share < NOTICEABLE < in_people,
        ),
        Finding(
            "Together they change both",
            f"the peak of both by {by_both:.0%}",
            abs(by_both) > NOTICEABLE,
        ),
        Finding(
            "Mobility speeds the growth",
            f"days {numbers(even.day)} at 1:1",
            falls([even.day, uneven.day]),
        ),
    )


def _touching(zone: str) -> set[str]:
    """The zones of the generated city whose outlines share a corner with this one's."""
    city = json.loads((ROOT / "examples" / "synthetic_city.geojson").read_text())
    corners = {
        feature["properties"]["zone"]: set(map(tuple, feature["geometry"]["coordinates"][0]))
        for feature in city["features"]
    }
    return {name for name, own in corners.items() if own & corners[zone]} - {zone}


def city(page: Page) -> None:
    results = run(example("city_seeded"))
    others = analyse(results, kind="zones", zone=SEEDED).drop_sel(zone=SEEDED)
    neighbours = _touching(SEEDED)
    correlation = others["correlation"].sel(other=SEEDED).to_series()
    closest = set(correlation.nlargest(len(neighbours)).index)
    found = len(closest & neighbours)
    delays = others["delay"].to_series()
    near, far = delays[sorted(neighbours)].median(), delays.drop(sorted(neighbours)).median()
    page.say(
        "The mobile operator's matrix of chapter 4 is not public, so there is no number to "
        "compare. The example `city_seeded` repeats the experiment of section 4.5 on a generated "
        "city. Its trips fall with distance, which favours these findings."
    )
    page.findings(
        Finding(
            "The zones that follow the seeded one most closely are its neighbours",
            f"{found} of the {len(closest)} most correlated touch it",
            found > len(closest) / 2,
        ),
        Finding(
            "The others peak later",
            f"a median delay of {number(far)} days, against {number(near)}",
            far > near,
        ),
    )
    page.figure("city", "A wave over generated zones", results, kind="maps")

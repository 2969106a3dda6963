"""The metapopulations that the benchmarks at real sizes share. All mobility is generated."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from epibatch.engine import Scenario
from epibatch.engine.problem.compartmental import Problem

from ..whole_command import EXAMPLES

DAYS = 240
LOCKDOWN = {"schedules.beta": {"days": [60, 120], "factors": [0.5, 1]}}


class Arrays(NamedTuple):
    """What a peer needs of a scenario."""

    # By origin and destination; and by age and age.
    trips: np.ndarray
    contacts: np.ndarray
    # By zone and age.
    people: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario) -> "Arrays":
        numbers = Problem(scenario.replace({"days": 1})).fixed
        trips = numbers.cells.commuting.trips.shares
        contacts = numbers.cells.contacts
        people = numbers.cells.residents.reshape(len(trips), -1)
        seeds = numbers.by_cell["initial.E"].reshape(people.shape)
        return cls(trips, np.eye(1) if contacts is None else contacts, people, seeds)

    @property
    def folded(self) -> np.ndarray:
        """By age: both journeys as one matrix."""
        trips = self.trips
        return np.array([trips / (trips.T @ own) @ trips.T for own in self.people.T])


def city(changes: dict[str, Any]) -> Scenario:
    """124 zones."""
    return Scenario.load(EXAMPLES / "city_seeded.toml", {"output": {"peak": ["I"]}} | changes)


def ukraine(changes: dict[str, Any]) -> Scenario:
    """16 ages in 25 regions. It needs the data folder."""
    ages = Scenario.load(EXAMPLES / "ukraine_ages.toml").spec.document()["ages"]
    mobility = {"generator": "gravity", "stay_home": 0.98}
    return Scenario(
        model="seihurdp",
        days=DAYS,
        zones={"table": "ukraine_oblast_zones.csv", "mobility": mobility},
        ages={key: x for key, x in ages.items() if key != "unit"},
        initial={"E": {"Львівська": 1000}},
        output={"peak": ["I"]},
    ).replace(changes)


def generated(zones: int, ages: int, changes: dict[str, Any]) -> Scenario:
    """Zones at random places. Everybody has one contact a day, half of it with their own age."""
    rng = np.random.default_rng(0)
    table = {"zone": [f"z{number}" for number in range(zones)]}
    table |= {"population": rng.integers(2000, 9000, zones)}
    table |= {"x": rng.random(zones), "y": rng.random(zones)}
    if ages > 1:
        shares = {f"a{age}": 1 + age % 3 for age in range(ages)}
        changes = changes | {
            "ages": {"population": shares, "contacts": (np.eye(ages) + 1 / ages) / 2}
        }
    return Scenario(
        model="seihurdp",
        days=DAYS,
        zones={
            "table": pd.DataFrame(table),
            "mobility": {"generator": "gravity", "stay_home": 0.8},
        },
        initial={"E": {"z0": 100}},
        output={"peak": ["I"]},
    ).replace(changes)

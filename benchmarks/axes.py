"""A model with axes beside the same written out by hand, and how compiling grows with its flows."""

from functools import partial

import numpy as np
from epibatch.engine import Model, Scenario, run
from epibatch.engine.common.files import data_folder

from .support.harness import Rival, cpu_seconds, race, seconds
from .support.tables import print_table
from .whole_command import EXAMPLES

RUNS = 1000
BY_HAND = EXAMPLES.parent / "tests/cases/strata_by_hand/covid.toml"


def variants() -> None:
    ages = Scenario.load(EXAMPLES / "ukraine_ages.toml").spec.document()["ages"]
    groups = list(ages["columns"])
    ages = {key: x for key, x in ages.items() if key != "unit"}
    changes = {
        "ages": ages | {"normalise": True, "priority": groups[:9:-1]},
        "parameters.ihr": dict(zip(groups, np.geomspace(0.002, 0.2, 16).tolist(), strict=True)),
        "sweep.values.beta": {"from": 0.25, "to": 0.35, "count": RUNS},
        "output": {"series": ["H"], "final": ["D"], "sum_over": ["zone", "age"]},
    }
    scenario = Scenario.load(EXAMPLES / "variants.toml", changes)
    renamed = {"initial": {"Ea_u": 5000}, "pulses.0.from": "S_u", "pulses.0.to": "Eb_u"}
    scenarios = {
        "with axes: 12 flows": scenario.replace(
            {"output.sum_over": ["zone", "age", "strain", "vaccine"]}
        ),
        "by hand: 52 flows": scenario.replace({"model": str(BY_HAND)} | renamed),
    }
    rivals = []
    for name, own in scenarios.items():
        first_runs = partial(run, own, runs=range(8))
        compiling = seconds(first_runs) - seconds(first_runs)
        rivals.append(Rival(name, partial(run, own), RUNS, compile_seconds=compiling))
    race("Two variants and a vaccine, 16 ages × 25 regions, a year", rivals, rounds=2)


def compiling() -> None:
    rows = []
    for strains in (2, 4, 8, 16, 32):
        levels = [f"s{number}" for number in range(strains)]
        axes = {
            "strain": {"levels": levels, "of": ["E", "I"], "transmitted": True},
            "dose": {"shares": {"none": 0.5, "one": 0.3, "two": 0.2}},
        }
        model = Model(**Model.load("seir").spec.document() | {"axes": axes, "initial": {}})
        beta = dict(zip(levels, np.linspace(0.2, 0.4, strains).tolist(), strict=True))
        scenario = Scenario(
            model=model,
            days=100,
            parameters={"beta": beta},
            initial={"I": dict.fromkeys(levels, 1e-5)},
            output={"final": ["R"], "sum_over": ["dose"]},
        )
        (first,) = cpu_seconds(partial(run, scenario), rounds=1)
        flows = len(model.expansion().flows)
        rows.append((str(strains), str(flows), f"{first:.1f} s", f"{1e3 * first / flows:.0f} ms"))
    header = "strains", "flows written out", "first run, CPU time", "for each flow"
    print_table("Compiling SEIR with strains and three doses", header, rows)


def main() -> None:
    if (data_folder() / "ukraine_oblast_zones.csv").exists():
        variants()
    compiling()

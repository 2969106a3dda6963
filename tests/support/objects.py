"""One scenario, given as Python objects and as files."""

from pathlib import Path

import numpy as np
import pandas as pd
from epibatch.engine import Model, Scenario

ZONES = pd.DataFrame({"zone": ["north", "007"], "population": [7000, 3000]})
AGES = pd.Series({"young": 1.0, "old": 3.0})
CONTACTS = pd.DataFrame([[5, 1], [3, 9]], ["old", "young"], ["old", "young"])
BETA = pd.Series([0.05, 0.021], pd.to_datetime(["2030-01-03", "2030-01-20"]))
POINTS = pd.DataFrame({"gamma": [0.1, 0.125, 0.2]})
FILES = {
    "z.csv": "zone,population\nnorth,7000\n007,3000",
    "t.csv": "origin,destination,count\nnorth,007,300\n007,north,20",
    "b.csv": "date,beta\n2030-01-03,0.05\n2030-01-20,0.021",
    "p.csv": "gamma\n0.1\n0.125\n0.2",
    "s.toml": """
model = "sir"
days = 25
start = 2030-01-01
zones = { table = "z.csv", mobility = "t.csv" }
ages = { population = { young = 1, old = 3 }, contacts = [[9, 3], [1, 5]] }
initial.I = { north = 10 }
schedules.beta.file = "b.csv"
sweep = { design = "table", table = "p.csv" }
""",
}


def twins():
    for name, text in FILES.items():
        Path(name).write_text(text)
    as_objects = Scenario(
        model=Model.load("sir"),
        days=25,
        start="2030-01-01",
        zones={"table": ZONES, "mobility": np.array([[0, 300], [20, 0]])},
        ages={"population": AGES, "contacts": CONTACTS},
        initial={"I": pd.Series({"north": 10})},
        schedules={"beta": {"file": BETA}},
        sweep={"design": "table", "table": POINTS},
    )
    return as_objects, Scenario.load("s.toml")

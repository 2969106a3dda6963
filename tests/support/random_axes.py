"""Models with axes drawn at random from a seed, and the same written out by plain loops."""

from itertools import product

import numpy as np
from epibatch.engine import Model

COMPARTMENTS = ["S", "E", "I", "R"]


class RandomAxes:
    """`model` has the axes. `by_hand` has a compartment for each combination, such as `I_a_v1`.

    `strain` is transmitted, `dose` is changed by a flow, and `risk` is fixed from day 0.
    """

    def __init__(self, seed, has_births=True):
        self.rng = rng = np.random.default_rng(seed)
        self.levels = {
            "strain": ["a", "b", "c"][: rng.integers(2, 4)],
            "dose": ["v0", "v1"],
            "risk": ["low", "high"][: rng.integers(1, 3)],
        }
        self.remembers_strain = bool(rng.integers(2))
        self.of = {
            "strain": ["E", "I", "R"] if self.remembers_strain else ["E", "I"],
            "dose": COMPARTMENTS if rng.integers(2) else ["S", "E", "I"],
            "risk": COMPARTMENTS,
        }
        # In quarters, so that whole people can be divided exactly.
        low = rng.integers(1, 4) / 4 if len(self.levels["risk"]) > 1 else 1.0
        self.shares = dict(zip(self.levels["risk"], [float(low), float(1 - low)], strict=False))
        self.values = {
            "beta": self._table(0.3, 0.6, ["strain", "dose", "risk"]),
            "weight": self._table(0.5, 1, ["strain", "dose", "risk"]),
            "alpha": self._table(0.2, 0.5, ["strain", "dose", "risk"]),
            "gamma": self._table(0.1, 0.2, ["strain", "dose", "risk"]),
            "wane": self._table(0.005, 0.03, ["risk"]),
            "uptake": self._table(0.002, 0.02, ["risk"]),
        }
        self.has_births = has_births and bool(rng.integers(2))
        self.model = self._declared()
        self.by_hand = self._written_out()

    def names(self, compartment, **fixed):
        """In `by_hand`."""
        cells = self._cells(self._axes(compartment))
        return [self._name(compartment, x) for x in cells if fixed.items() <= x.items()]

    def starts(self, people, ill):
        """For `model` and for `by_hand`. Each strain starts with so many `ill`, and no doses."""
        plain = {}
        for risk, share in self.shares.items():
            for name in self.names("I", dose="v0", risk=risk):
                plain[name] = ill * share
            (susceptible,) = self.names("S", dose="v0", risk=risk)
            plain[susceptible] = (people - ill * len(self.levels["strain"])) * share
        return {"I": dict.fromkeys(self.levels["strain"], ill)}, plain

    def _table(self, low, high, among):
        axes = [axis for axis in among if self.rng.integers(2)]
        cells = [tuple(cell.values()) for cell in self._cells(axes)]
        return axes, {cell: round(self.rng.uniform(low, high), 4) for cell in cells}

    def _cells(self, axes):
        every = product(*(self.levels[axis] for axis in axes))
        return [dict(zip(axes, cell, strict=True)) for cell in every]

    def _axes(self, compartment):
        return [axis for axis in self.levels if compartment in self.of[axis]]

    def _name(self, compartment, cell):
        return "_".join([compartment, *(cell[axis] for axis in self._axes(compartment))])

    def _value(self, name, cell):
        axes, table = self.values[name]
        return table[tuple(cell[axis] for axis in axes)]

    def _declared(self):
        axes = {
            "strain": {
                "levels": self.levels["strain"],
                "of": self.of["strain"],
                "transmitted": True,
            },
            "dose": {"levels": self.levels["dose"], "of": self.of["dose"]},
            "risk": {"shares": self.shares},
        }
        parameters = {
            name: {".".join(cell): x for cell, x in table.items()} if own else table[()]
            for name, (own, table) in self.values.items()
        }
        flows = [
            {"from": "S", "to": "E", "rate": "beta", "contact": "weight * I", "name": "infection"},
            {"from": "E", "to": "I", "rate": "alpha"},
            {"from": "I", "to": "R", "rate": "gamma"},
            {"from": "R", "to": "S" if "R" in self.of["dose"] else "S[v0]", "rate": "wane"},
            {"from": "S[v0]", "to": "S[v1]", "rate": "uptake"},
        ]
        if self.remembers_strain and "R" in self.of["dose"]:
            flows.append({"from": "R[a]", "to": "E[b]", "rate": "0.3 * beta[b]", "contact": "I[b]"})
        if self.has_births:
            flows += [{"to": "S[v0, low]", "rate": "0.001 * N"}, {"from": "R", "rate": 0.002}]
        return Model(compartments=COMPARTMENTS, axes=axes, parameters=parameters, flows=flows)

    def _written_out(self):
        flows = []

        def add(source, target, cell, rate, entered=(), **more):
            flow = {"from": self._name(source, cell), "rate": rate, **more}
            if target:
                flow["to"] = self._name(target, cell | dict(entered))
            flows.append(flow)

        every = self._cells(list(self.levels))
        for cell in every:
            infectors = [other for other in every if other["strain"] == cell["strain"]]
            weighted = [f"{self._value('weight', x)} * {self._name('I', x)}" for x in infectors]
            beta = self._value("beta", cell)
            add("S", "E", cell, beta, contact=" + ".join(weighted), name="infection")
            add("E", "I", cell, self._value("alpha", cell))
            add("I", "R", cell, self._value("gamma", cell))
            if cell["strain"] == "b" and self.remembers_strain and "R" in self.of["dose"]:
                contact = " + ".join(self.names("I", strain="b"))
                add("R", "E", cell | {"strain": "a"}, 0.3 * beta, cell, contact=contact)
        for cell in self._cells(self._axes("R")):
            add("R", "S", cell, self._value("wane", cell), {"dose": cell.get("dose", "v0")})
            if self.has_births:
                add("R", None, cell, 0.002)
        for risk in self.shares:
            cell = {"dose": "v0", "risk": risk}
            add("S", "S", cell, self._value("uptake", cell), {"dose": "v1"})
        if self.has_births:
            flows.append({"to": "S_v0_low", "rate": "0.001 * N"})
        names = [name for compartment in COMPARTMENTS for name in self.names(compartment)]
        return Model(compartments=names, flows=flows)

"""Models drawn at random from a seed."""

import numpy as np
import oracles
from epibatch.engine import Model, Scenario

DAYS = 60


class RandomModel:
    """A model file, and beside it the same equations as a plain loop."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(3, 7))
        self.names = [f"X{index}" for index in range(size)]
        self.population = float(10 ** rng.uniform(0, 9))
        self.start = self.population * rng.dirichlet([5] + [0.5] * (size - 1))
        self.closed = seed % 3 > 0
        # The chain leaves no compartment unconnected.
        ends = [(i, i + 1) for i in range(size - 1)]
        ends += [tuple(rng.choice(size, 2, replace=False)) for _ in range(rng.integers(1, 5))]
        ends += [] if self.closed else [(None, 0), (size - 1, None)]
        self.rates = 10 ** rng.uniform(-2, 0.3, len(ends))
        self.flows, declared = [], []
        for index, (source, target) in enumerate(ends):
            flow, weights, season = {"rate": f"k{index}"}, None, rng.choice([0, 0.5], p=[0.8, 0.2])
            if source is None:
                flow["rate"] += " * 0.01 * N"
            elif index == 0 or rng.random() < 0.3:
                weights = np.where(rng.random(size) < 0.4, rng.random(size).round(2), 0)
                weights[1] = 1
                flow["contact"] = " + ".join(f"{w} * X{i}" for i, w in enumerate(weights) if w)
            if season:
                flow["rate"] += f" * (1 + {season} * sin(2 * pi * t / 30))"
            for key, end in (("from", source), ("to", target)):
                flow |= {} if end is None else {key: self.names[end]}
            declared.append(flow)
            self.flows.append((source, target, weights, season))
        parameters = {f"k{index}": rate for index, rate in enumerate(self.rates.tolist())}
        self.model = Model(compartments=self.names, parameters=parameters, flows=declared)

    def scenario(self, **keys):
        initial = dict(zip(self.names[1:], self.start[1:], strict=True))
        return Scenario(
            model=self.model, days=DAYS, population=self.population, initial=initial, **keys
        )

    def exact(self, k0):
        def field(t, y):
            slopes = np.zeros_like(y)
            for rate, (source, target, weights, season) in zip(
                [k0, *self.rates[1:]], self.flows, strict=True
            ):
                flux = rate * (1 + season * np.sin(2 * np.pi * t / 30))
                flux *= 0.01 * y.sum() if source is None else y[source]
                flux *= 1 if weights is None else weights @ y / y.sum()
                for end, sign in ((source, -1), (target, 1)):
                    if end is not None:
                        slopes[end] += sign * flux
            return slopes

        return oracles.integrate(field, self.start, DAYS)

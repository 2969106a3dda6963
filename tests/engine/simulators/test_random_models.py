"""Seeded properties of randomly generated models."""

import jax
import numpy as np
import oracles
import pytest
from epibatch.engine import Model, Scenario, run, simulate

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


@pytest.mark.parametrize("seed", range(10))
def test_conserves_stays_positive_and_agrees_with_scipy(seed):
    case, values = RandomModel(seed), [0.05, 0.4, 3.0]
    tolerance = 1e-8 if seed % 4 == 3 else 1e-4
    result = run(case.scenario(sweep={"values": {"k0": values}}, tolerance=tolerance))
    found = np.stack([result[name] for name in case.names], 1)
    assert (result["status"] == 1).all()
    assert oracles.error(found, [case.exact(k0) for k0 in values]) < tolerance
    assert found.min() >= -tolerance * case.population
    if case.closed:
        np.testing.assert_allclose(found.sum(1), case.population, rtol=1e-12)


@pytest.mark.parametrize("seed", range(10, 16))
def test_asking_for_one_summary_changes_nothing(seed):
    """Compartments that no output needs are left out of the integration."""
    case = RandomModel(seed)
    result = run(case.scenario(output={"peak": ["X1"], "final": ["X1"]}))
    exact = case.exact(case.rates[0])[1]
    assert abs(result["peak_X1"].item() - exact.max()) < 1e-4 * exact.max()
    assert abs(result["final_X1"].item() - exact[-1]) < 1e-4 * exact.max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 21, 22])
def test_gradients_equal_finite_differences_of_scipy(seed, x64):
    case = RandomModel(seed)
    scenario = case.scenario(tolerance=1e-8, output={"series": ["X1"]})
    gradient = jax.grad(lambda k0: simulate(scenario, {"k0": k0})["X1"].sum())(0.3)
    assert gradient == pytest.approx(
        oracles.slope(lambda k0: case.exact(k0)[1].sum(), 0.3), rel=1e-5
    )

"""Seeded properties of randomly generated models."""

import jax
import numpy as np
import oracles
import pytest
from epibatch.engine import run, simulate
from random_models import RandomModel


@pytest.mark.slow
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

"""NUTS beside NumPyro around diffrax, on a generated outbreak like the boarding school's."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from epibatch.engine import Scenario, run
from epibatch.fit import calibrate
from epibatch.fit.methods.sampling.chains import Chains, diagnose
from numpyro import distributions as laws
from numpyro.infer import NUTS, init_to_value

from .support.harness import CORES, TOLERANCES, Rival, compile_seconds, loosest, race

EXAMPLE = Path(__file__).parents[1] / "examples/boarding_school.toml"
TRUTH = {"beta": 1.7, "gamma": 0.55, "scatter": 0.1}
CHAINS, WARM_UP, DRAWS = 4, 475, 1000


def _ill(beta: Any, gamma: Any, rtol: float) -> Any:
    def field(t: Any, y: Any, _: Any) -> Any:
        new = beta * y[0] * y[1] / 763
        return jnp.stack([-new, new - gamma * y[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0,
        14,
        None,
        jnp.array([762.0, 1]),
        saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
        stepsize_controller=diffrax.PIDController(rtol, rtol),
        # With three unknowns this is diffrax's fastest way.
        adjoint=diffrax.ForwardMode(),
        max_steps=256,
        throw=False,
    ).ys[:, 1]


def _peer(seen: np.ndarray, rtol: float) -> Any:
    """Warm-up and sampling of some chains as one compiled function, started at the truth."""

    def model() -> None:
        beta = numpyro.sample("beta", laws.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", laws.TruncatedNormal(0.4, 0.5, low=0))
        k = 1 / numpyro.sample("scatter", laws.Exponential(5))
        mean = jnp.maximum(_ill(beta, gamma, rtol), 1e-9)
        numpyro.sample("seen", laws.NegativeBinomial2(mean, k), obs=seen)

    kernel = NUTS(
        model,
        dense_mass=True,
        forward_mode_differentiation=True,
        init_strategy=init_to_value(values=TRUTH),
    )
    first = kernel.init(jax.random.key(0), WARM_UP, None, (), {})

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, jnp.exp(jnp.stack([state.z[key] for key in TRUTH]))

    def chain(seed: Any) -> Any:
        state = first._replace(rng_key=jax.random.key(seed))
        return jax.lax.scan(step, state, length=WARM_UP + DRAWS)[1][WARM_UP:]

    return jax.jit(chain)


def main() -> None:
    keys = {"days": 14, "fit": None, "tolerance": 1e-9, "parameters": {"beta": 1.7, "gamma": 0.55}}
    exact = run(Scenario.load(EXAMPLE, keys))["I"].values[0, 1:]
    seen = np.random.default_rng(0).negative_binomial(10, 10 / (10 + exact))
    with (
        tempfile.TemporaryDirectory() as folder,
        jax.enable_x64(),
        ThreadPoolExecutor(CORES) as pool,
    ):
        dates = pd.date_range("1978-01-22", periods=14, name="date")
        pd.DataFrame({"in_bed": seen}, dates).to_csv(path := Path(folder, "generated.csv"))
        scenario = Scenario.load(EXAMPLE, {"fit.data": path})
        rtol, _ = loosest(
            TOLERANCES, lambda x: np.abs(_ill(1.7, 0.55, x) - exact).max() / exact.max()
        )
        chain = _peer(seen, rtol)

        def one_chain(seed: int) -> np.ndarray:
            with jax.enable_x64():
                return np.asarray(chain(seed))

        works = {
            "epibatch's whole `calibrate`": lambda: calibrate(scenario)["draws"].values,
            "NumPyro with diffrax, a thread for each core": lambda: np.array(
                [*pool.map(one_chain, range(CHAINS))]
            ),
        }
        rivals, means = [], []
        for name, work in works.items():
            compiling, draws = compile_seconds(work), work().reshape(CHAINS, DRAWS, -1)
            effective = diagnose(Chains(draws, draws, draws[..., 0] < 0)).ess.min()
            rivals.append(Rival(name, work, effective, None, compiling))
            means.append(f"{draws[..., 0].mean():.3f} ± {draws[..., 0].std():.3f}")
        title = f"SIR over 14 days, three keys, {CHAINS} chains of {DRAWS:,} draws, generated data"
        race(title, rivals, "effective draws/s", rounds=3)
    print(f"\nThe posterior of β, in that order: {' and '.join(means)}.")

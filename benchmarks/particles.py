"""The particle filter beside pypomp's, on a generated outbreak like Consett's."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from epibatch.engine import Scenario, run
from epibatch.fit import log_likelihood
from epibatch.fit.methods.particles.filter import REPEATS, averaged
from pypomp.random.binom import fast_binomial

from .support.harness import CORES, Rival, compile_seconds, race

EXAMPLE = Path(__file__).parents[1] / "examples/consett.toml"
WEEKS, PARTICLES = 42, 10_000


def _peer(seen: np.ndarray, values: dict[str, float]) -> Any:
    """With pypomp's own fast sampler, in its default float32."""

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": 22_362.0, "I": 1.0, "H": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        rates = jnp.array([theta_["beta"] * X_["I"] / 38_000, theta_["gamma"]])
        new, gone = fast_binomial(key, jnp.array([X_["S"], X_["I"]]), -jnp.expm1(-rates * dt))
        return {"S": X_["S"] - new, "I": X_["I"] + new - gone, "H": X_["H"] + gone}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        mean, count = theta_["rho"] * X_["H"] + 1e-9, Y_["cases"]
        ways = jax.lax.lgamma(count + 10.0) - jax.lax.lgamma(count + 1.0) - jax.lax.lgamma(10.0)
        return ways - 10 * jnp.log1p(mean / 10) + count * jnp.log(mean / (mean + 10))

    table = pd.DataFrame({"cases": 1.0 * seen}, 7.0 * np.arange(1, WEEKS + 1))
    theta = pypomp.PompParameters(values)
    return pypomp.Pomp(
        table, theta, ["S", "I", "H"], 0.0, rinit, rproc, dmeas=dmeas, nstep=7, accumvars=("H",)
    )


def main() -> None:
    values = Scenario.load(EXAMPLE).parameters
    keys = {"days": 7 * WEEKS, "replicates": 20, "output": {"series": ["R"]}}
    gone = run(Scenario.load(EXAMPLE, keys))["R"].values[:, ::7]
    mean = values["rho"] * np.diff(gone[gone[:, -1].argmax()])
    seen = np.random.default_rng(0).negative_binomial(10, 10 / (10 + mean))
    peers = [_peer(seen, values) for _ in range(CORES)]

    def filters(core: int) -> np.ndarray:
        peers[core].pfilter(PARTICLES, key=jax.random.key(core), reps=-(-REPEATS // CORES))
        return np.ravel(peers[core].results_history[-1].logLiks)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(CORES) as pool:
        table = pd.DataFrame({"week": np.arange(1, WEEKS + 1), "cases": seen})
        table.to_csv(path := Path(folder, "generated.csv"), index=False)
        scenario = Scenario.load(EXAMPLE, {"fit.data": path, "fit.particles": PARTICLES})

        def ours() -> Any:
            return log_likelihood(scenario)

        def theirs() -> np.ndarray:
            return np.concatenate([*pool.map(filters, range(CORES))])

        steps = PARTICLES * 7 * WEEKS / 1e6
        compiling = compile_seconds(ours), compile_seconds(theirs)
        found, logs = ours(), theirs()
        rivals = [
            Rival("epibatch's `log_likelihood`", ours, REPEATS * steps, None, compiling[0]),
            Rival("pypomp, a thread for each core", theirs, len(logs) * steps, None, compiling[1]),
        ]
        title = f"Stochastic SIR, {WEEKS} weeks of generated reports, {PARTICLES:,} particles"
        race(title, rivals, "million particle-steps/s", rounds=5)
    peer = "{:.2f} ± {:.2f}".format(*averaged(logs))
    print(
        f"\nThe log-likelihood is {found:.2f} ± {found.error:.2f} in epibatch and {peer} in pypomp."
    )

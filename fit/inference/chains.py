"""What a sampler returns, and whether it can be trusted."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .identifiability import listed

# The largest R-hat and the fewest effective draws that pass (Vehtari et al. 2021). A random walk
# mixes far more slowly, and is held to what gives an interval two digits.
LIMITS = {"nuts": (1.01, 400), "pmcmc": (1.05, 100)}
MANY_DIVERGED = 0.01


class Chains(NamedTuple):
    """By chain and draw, and for many fits at once by fit before those."""

    values: np.ndarray
    noise: np.ndarray
    diverged: np.ndarray

    def flat(self) -> "Chains":
        """One chain after another."""
        return self._make(x.reshape(-1, *x.shape[2:]) for x in self)


class Diagnosis(NamedTuple):
    chains: int
    # By key.
    r_hat: np.ndarray
    ess: np.ndarray
    # By draw.
    diverged: np.ndarray


def stage(adapts: bool, done: float) -> str:
    return f"{'warming up' if adapts else 'sampling'}, {int(10 * done) / 10:.0%} done"


@jax.jit
def _r_hat_and_ess(values: Array) -> tuple[Array, Array]:
    from blackjax import diagnostics

    return diagnostics.rhat(values), diagnostics.ess_bulk(values)


def diagnosed(chains: Chains) -> Diagnosis:
    """Split R-hat and the bulk's effective size, both on ranks."""
    r_hat, ess = (np.asarray(x).reshape(-1) for x in _r_hat_and_ess(chains.values))
    return Diagnosis(len(chains.values), r_hat, ess, chains.diverged.ravel())


def doubts(diagnosis: Diagnosis, keys: list[str], method: str) -> list[str]:
    (largest, fewest), names, notes = LIMITS[method], np.array(keys), []
    if (apart := ~(diagnosis.r_hat < largest)).any():
        notes.append(
            f"The chains disagree on {listed(names[apart])} (R-hat up to "
            f"{diagnosis.r_hat.max():.3f}, where under {largest} is good), so the intervals cannot "
            "be trusted yet. Raise fit.draws, or narrow the priors."
        )
    if (few := ~(diagnosis.ess > fewest)).any():
        notes.append(
            f"The draws of {listed(names[few])} are worth as few as {diagnosis.ess.min():.0f} "
            f"independent ones (effective size; {fewest} are wanted), so the ends of the intervals "
            "are rough. Raise fit.draws."
        )
    if (share := diagnosis.diverged.mean()) >= MANY_DIVERGED:
        notes.append(
            f"{share:.1%} of the draws diverged: the sampler met a cliff in the posterior, and may "
            "have missed what lies behind it. Narrow the bounds to where the model can run, or "
            "give priors."
        )
    return notes

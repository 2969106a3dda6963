"""What a Markov chain sampler returns, and whether it can be trusted."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ....engine.common.formatting import listed

# The largest R-hat and the fewest effective draws that pass (Vehtari et al. 2021). A random walk
# mixes far more slowly, and is held to what gives an interval two digits.
LIMITS = {"nuts": (1.01, 400), "pmcmc": (1.05, 100)}
MANY_DIVERGED = 0.01


class Chains(NamedTuple):
    """By chain and draw, and for many fits at once by fit before those."""

    values: np.ndarray
    scales: np.ndarray
    diverged: np.ndarray

    def flat(self) -> "Chains":
        """One chain after another."""
        return self._make(part.reshape(-1, *part.shape[2:]) for part in self)


class Diagnosis(NamedTuple):
    chains: int
    # By draw.
    diverged: np.ndarray
    # By key. None for draws that come from no Markov chain.
    r_hat: np.ndarray | None = None
    ess: np.ndarray | None = None


@jax.jit
def _r_hat_and_ess(values: Array) -> tuple[Array, Array]:
    from blackjax import diagnostics

    return diagnostics.rhat(values), diagnostics.ess_bulk(values)


def diagnose(chains: Chains) -> Diagnosis:
    """Split R-hat and the bulk's effective sample size, both on ranks."""
    r_hat, ess = _r_hat_and_ess(chains.values)
    return Diagnosis(
        chains=len(chains.values),
        diverged=chains.diverged.ravel(),
        r_hat=np.asarray(r_hat).reshape(-1),
        ess=np.asarray(ess).reshape(-1),
    )


def sampler_warnings(diagnosis: Diagnosis, keys: list[str], method: str) -> list[str]:
    assert diagnosis.r_hat is not None and diagnosis.ess is not None
    largest_r_hat, fewest_draws = LIMITS[method]
    names = np.array(keys)
    warnings = []
    # Written so that NaN fails.
    disagree = ~(diagnosis.r_hat < largest_r_hat)
    if disagree.any():
        warnings.append(
            f"The chains disagree on {listed(names[disagree])} (R-hat up to "
            f"{diagnosis.r_hat.max():.3f}, where under {largest_r_hat} is good), so the intervals "
            "cannot be trusted yet. Raise fit.draws, or narrow the priors."
        )
    are_few = ~(diagnosis.ess > fewest_draws)
    if are_few.any():
        warnings.append(
            f"The draws of {listed(names[are_few])} are worth as few as {diagnosis.ess.min():.0f} "
            f"independent ones (effective size; {fewest_draws} are wanted), so the ends of the "
            "intervals are rough. Raise fit.draws."
        )
    diverged = diagnosis.diverged.mean()
    if diverged >= MANY_DIVERGED:
        warnings.append(
            f"{diverged:.1%} of the draws diverged: the sampler met a cliff in the posterior, and "
            "may have missed what lies behind it. Narrow the bounds to where the model can run, or "
            "give priors."
        )
    return warnings

"""Steady states and their stability, with the parameters of day 0."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.linalg import null_space
from scipy.optimize import least_squares

from ...engine.common.progress import Listener, Progress
from .selected_run import SelectedRun

# The shares infected from which endemic states are searched.
SEEDS = (0.01, 0.3, 1e-4, 0.9, 0.1)
# In a state this wide, one search takes seconds, so only the first two are made.
WIDE = 200
NEGLIGIBLE = 1e-9


def equilibria(selected: SelectedRun, tell: Listener) -> dict[str, Any]:
    """The disease-free state, then each endemic one that the search finds."""
    tell("finding the disease-free state")
    free = np.asarray(jax.jit(lambda: selected.next_generation().disease_free()[0])())
    names, people = selected.problem.request.series, free.sum()
    infected = np.repeat([name in selected.roles.infected for name in names], free[0].size)

    def in_shares(shares: Any) -> Any:
        return (
            selected.next_generation().slopes(people * shares.reshape(free.shape)).ravel() / people
        )

    slopes, jacobian = jax.jit(in_shares), jax.jit(jax.jacfwd(in_shares))
    origin = free.ravel() / people
    # Totals that no flow changes, found from the directions in which random states move.
    trials = np.random.default_rng(0).random((origin.size + 8, origin.size)) / origin.size
    moves = np.asarray(jax.jit(jax.vmap(in_shares))(trials))
    conserved = null_space(moves, rcond=1e-11)
    movable = null_space(conserved.T) if conserved.size else np.eye(origin.size)

    states = [origin]
    if _can_persist(selected):
        seeds = SEEDS[:2] if origin.size > WIDE else SEEDS
        for number, seed in enumerate(seeds):
            tell(Progress("searching for endemic states", number, len(seeds)))
            each = np.broadcast_to(free.sum(0) / people / len(names), free.shape).ravel()
            start = (1 - seed) * origin + seed * each
            state = _endemic(slopes, jacobian, infected, conserved, origin, start)
            if state is not None and not any(
                np.allclose(state, s, rtol=1e-4, atol=1e-8) for s in states
            ):
                states.append(state)

    tell("finding their stability")
    growth = [np.linalg.eigvals(movable.T @ jacobian(state) @ movable) for state in states]
    leading = np.array(
        [values[np.argmax(np.real(values))] if len(values) else 0j for values in growth], complex
    )
    stability = np.where(
        np.real(leading) > NEGLIGIBLE,
        "unstable",
        np.where(np.real(leading) < -NEGLIGIBLE, "stable", "neutral"),
    )
    found = people * np.reshape(states, (-1, *free.shape))
    stages = dict(selected.problem.dynamics.scheme.stages)
    declared = np.stack(
        [found[:, [names.index(s) for s in chain]].sum(1) for chain in stages.values()], 1
    )
    labels = [
        "disease-free",
        *(f"endemic {n}" if len(states) > 2 else "endemic" for n in range(1, len(states))),
    ]
    axes = {"equilibrium": labels, "compartment": list(stages), **selected.problem.strata.labels}
    with np.errstate(divide="ignore"):
        period = np.where(
            abs(np.imag(leading)) > NEGLIGIBLE, 2 * np.pi / abs(np.imag(leading)), np.nan
        )
    return {
        "state": xr.DataArray(
            declared, {dim: np.array(x, dtype=object) for dim, x in axes.items()}, list(axes)
        ),
        "stability": ("equilibrium", stability.astype(object)),
        "growth_rate": ("equilibrium", np.real(leading)),
        "period": ("equilibrium", period),
    }


def _can_persist(selected: SelectedRun) -> bool:
    """False if every infection ends in compartments that nobody leaves, and nobody is born."""
    affected, flows = selected.roles.affected, selected.problem.dynamics.scheme.flows
    ends = set(affected) - set(selected.roles.infected)
    renewed = any(
        f.source is None or (f.source in affected and f.target not in affected) for f in flows
    )
    return renewed or not ends


def _endemic(
    slopes: Callable[..., Any],
    jacobian: Callable[..., Any],
    infected: np.ndarray,
    conserved: np.ndarray,
    origin: np.ndarray,
    start: np.ndarray,
) -> np.ndarray | None:
    """Dividing the infected's equations by their number takes away the disease-free root."""

    def residuals(state: np.ndarray) -> np.ndarray:
        divisors = np.where(infected, state[infected].sum(), 1)
        return np.concatenate([slopes(state) / divisors, conserved.T @ (state - origin)])

    def derivatives(state: np.ndarray) -> np.ndarray:
        ill = state[infected].sum()
        divided = np.asarray(jacobian(state)) / np.where(infected, ill, 1)[:, None]
        return np.vstack(
            [divided - np.outer(infected * slopes(state) / ill**2, infected), conserved.T]
        )

    tight: dict[str, Any] = {"jac": derivatives, "xtol": 1e-15, "ftol": 1e-15, "gtol": None}
    steps = 40 if len(start) > WIDE else 300
    with np.errstate(all="ignore"):
        found = least_squares(
            residuals, start, bounds=(0, np.inf), x_scale="jac", max_nfev=steps, **tight
        )  # pyright: ignore[reportArgumentType]
    # At the rounding level, a state can pass for steady just because almost nobody is infected.
    moving = (
        np.abs(found.fun).max() > 1e-12
        or np.abs(slopes(found.x)).max() > 1e-7 * found.x[infected].sum()
    )
    return None if moving or found.x[infected].sum() < NEGLIGIBLE else found.x

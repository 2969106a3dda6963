"""The optimisers that a fit can take, each with its rule for stopping."""

import hashlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ...engine.common.errors import InputError, unknown
from . import first_order
from .coordinates import Box
from .gauss_newton import gauss_newton

# A Gauss–Newton step costs a run for each unknown, and a first-order step a few runs in all. But
# the second kind takes many more steps. The `optimisers` benchmark measures where they break even.
MOST_FOR_GAUSS_NEWTON = 200


class Optimiser(NamedTuple):
    name: str
    # Makes the optax transformation, which works in the box's coordinates.
    build: Callable[[Box], Any]
    most_steps: int
    # A start stops after this many steps in a row that have gained next to nothing together.
    patience: int
    # Whether it takes JᵀJ from derivatives in forward mode, or only a gradient in reverse mode.
    takes_curvature: bool = False


GAUSS_NEWTON = Optimiser("gauss_newton", gauss_newton, 400, 12, takes_curvature=True)
LBFGS = Optimiser("lbfgs", first_order.lbfgs, 5000, 25)
ADAM = Optimiser("adam", first_order.adam, 20_000, 300)
NAMED = {one.name: one for one in (GAUSS_NEWTON, LBFGS, ADAM)}


def choose(optimiser: Any, unknowns: int) -> Optimiser:
    """From a name, or from any optax transformation."""
    if optimiser == "auto":
        return GAUSS_NEWTON if unknowns <= MOST_FOR_GAUSS_NEWTON else LBFGS
    if isinstance(optimiser, str):
        if optimiser not in NAMED:
            raise unknown("optimiser", optimiser, ["auto", *NAMED])
        return NAMED[optimiser]
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            "optimiser: give a name, or an optax transformation such as optax.adam(0.05), "
            f"not {optimiser!r:.60}"
        )
    return _own(optimiser)


@lru_cache(maxsize=16)
def _own(transformation: Any) -> Optimiser:
    """It is named by a hash of what it computes, so that a store knows which one made it."""
    evaluations = []

    def objective(params: Any) -> Any:
        evaluations.append(params)
        return params @ params

    def first_step(params: Any) -> Any:
        guarded = first_order.guarded(transformation, Box.between(np.zeros(2), np.ones(2)))
        extras = {"value": params @ params, "value_fn": objective}
        return guarded.update(2 * params, guarded.init(params), params, **extras)

    with jax.enable_x64():
        try:
            text = jax.jit(first_step).lower(np.ones(2)).as_text()
        except TypeError as error:
            raise InputError(
                f"optimiser: its update may ask for `value`, `grad` and `value_fn` only: {error}"
            ) from error
    # With a line search every step goes down, so a few that gain nothing show the end.
    stopping = LBFGS if evaluations else ADAM
    return stopping._replace(
        name=f"optax:{hashlib.sha256(text.encode()).hexdigest()[:12]}",
        build=partial(first_order.guarded, first_order.with_rounded_values(transformation)),
    )

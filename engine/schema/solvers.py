"""The solvers that a scenario may name, and diffrax's solver objects in their place."""

import hashlib
from typing import Any

from ..common.errors import InputError

EXPLICIT = ("heun", "midpoint", "ralston", "reversibleheun", "bosh3", "tsit5", "dopri5", "dopri8")
IMPLICIT = ("impliciteuler", "kvaerno3", "kvaerno4", "kvaerno5", "sil3")
IMPLICIT += ("kencarp3", "kencarp4", "kencarp5")
SOLVERS = ("auto", *EXPLICIT, *IMPLICIT)
# How a stored scenario names an object with settings of its own.
OBJECT = "diffrax:"


def checked_name(name: Any) -> Any:
    if isinstance(name, str) and name not in SOLVERS and not name.startswith(OBJECT):
        raise ValueError(f"unknown solver {name!r:.60}. Choose from: {', '.join(SOLVERS)}.")
    return name


def is_object(solver: Any) -> bool:
    """Whether it comes from Python, where a file could not have given it."""
    return not isinstance(solver, str | int | float | list | dict | None)


def name_of(solver: Any) -> str:
    """The plain name if that means the same, and otherwise one that tells the settings apart."""
    import diffrax

    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise InputError(f"give an object and not its class: diffrax.{solver.__name__}()")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"give a name or one of diffrax's solvers, not {solver!r:.60}")
    kind = type(solver).__name__
    if isinstance(solver, diffrax.AbstractSRK | diffrax.AbstractFosterLangevinSRK):
        raise InputError(f"{kind} is for stochastic differential equations")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{kind} does not estimate its error, so it cannot meet a tolerance. "
            f"diffrax.HalfSolver(diffrax.{kind}()) does."
        )
    try:
        hash(solver)
    except TypeError:
        raise InputError(f"give the settings of {kind} as plain numbers, not as arrays") from None
    if kind.lower() in SOLVERS and solver == getattr(diffrax, kind, object)():
        return kind.lower()
    return f"{OBJECT}{kind}:{hashlib.sha256(repr(solver).encode()).hexdigest()[:12]}"

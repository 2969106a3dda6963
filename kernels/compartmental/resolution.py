"""Whether steps are short enough to see what the rates do in time.

An error estimate, by a coarse solve or an embedded method, knows only the rates at the times
that it samples. It can be trusted once nothing can happen between those.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..primitives.loops import bounded_while
from .system import Course

# The error estimate that a smooth run may have, and one with a kink, in tolerances.
SMOOTH_ALLOWANCE, KINKED_ALLOWANCE = 6, 0.25
# Steps of a day meet their coarse solve on every other day only, which serves up to this pace.
SLOW_PACE = 0.3
SHORTEST_STEP = 2.0**-24
# More than lie between a day and the shortest step.
MOST_HALVINGS = 32


class Audit(NamedTuple):
    """What a run on a fixed grid has met so far."""

    # The largest pace, in units of the largest that its step resolves.
    haste: Float[Array, ""]
    # By rate with a kink: the error that kinks can have made in its integral, and that integral.
    errors: tuple[Array, ...]
    integrals: tuple[Array, ...]


def begin(course: Course, zero: Array) -> Audit:
    return Audit(zero, (zero,) * len(course.kinks), (zero,) * len(course.kinks))


def note(audit: Audit, course: Course, step: Array) -> Audit:
    """After a stride of two steps. Simpson's rule misses a kink of depth d by d × step / 6."""
    course, step = lax.stop_gradient((course, step))
    haste = jnp.where(step > 0, course.pace * step, 0) / jnp.where(step > 0.75, SLOW_PACE, 1)
    return Audit(
        jnp.maximum(audit.haste, haste),
        tuple(old + step / 6 * new for old, new in zip(audit.errors, course.kinks, strict=True)),
        tuple(old + 2 * step * new for old, new in zip(audit.integrals, course.sizes, strict=True)),
    )


def as_error_estimate(audit: Audit, tolerance: float, days: int) -> Array:
    """An error estimate that is too wide if the steps were too long, and says by how much."""
    error_estimate = jnp.where(audit.haste > 1, SMOOTH_ALLOWANCE * tolerance * audit.haste**4, 0)
    for error, integral in zip(audit.errors, audit.integrals, strict=True):
        # An error in a rate's integral is one in a logarithm. But a small integral must be right
        # in itself, and a count of births is judged against ten days' worth.
        scale = jnp.minimum(integral, jnp.maximum(1, 10 * integral / days))
        error_estimate = jnp.maximum(error_estimate, jnp.where(error == 0, 0, error / scale))
    return error_estimate


def resolved_step(
    course: Callable[[Array, Array], Course],
    t: Array,
    longest: Array,
    slack: float,
    phase: float = 1.0,
) -> Array:
    """`longest`, halved until a step from `t` can miss nothing.

    Over such a step no function's argument moves by more than `phase`, and no kink changes the
    integral of its rate by more than `slack`, or by that share of a day's worth.
    """
    t, longest = lax.stop_gradient((t, longest))
    allowed = [slack * jnp.fmin(size, 1) for size in course(t, t + 1).sizes]
    shortest = jnp.maximum(SHORTEST_STEP, 16 * jnp.finfo(t.dtype).eps * t)

    def too_long(step: Array) -> Array:
        found = course(t, t + step)
        fine = (step * kink <= most for kink, most in zip(found.kinks, allowed, strict=True))
        return ~reduce(jnp.logical_and, fine, found.pace * step <= phase) & (step > shortest)

    return bounded_while(too_long, lambda step: step / 2, longest, MOST_HALVINGS)

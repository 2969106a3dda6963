"""What a posterior's model expects, inside compiled code that takes gradients in reverse mode."""

from typing import Any

from jax import Array

from ...engine.gradients.reverse_mode import OneRun, ReverseMode
from .likelihood import Likelihood


def expected_in_reverse_mode(
    reverse_mode: ReverseMode, likelihood: Likelihood, fixed: Any, run: OneRun
) -> tuple[Array, Array]:
    """By observation; and whether the values are possible, and their run ended well."""
    outputs, _, ok = reverse_mode(fixed, run)
    curves = [outputs[name] for name in likelihood.model.names]
    return expected_of_run(likelihood, curves, run.values), ok


def expected_of_run(likelihood: Likelihood, curves: list[Array], values: Array) -> Array:
    """By observation, from one run's series."""
    reported = likelihood.model.report(curves, values, in_reverse_mode=True)
    return likelihood.expected_from([curve[None] for curve in reported], values)[0]

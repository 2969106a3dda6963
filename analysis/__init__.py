"""Look at models and results: analyses and plots."""

from .dispatch import analyse
from .plots.dispatch import plot

__all__ = ["analyse", "plot"]

"""Look at models and results: analyses and plots."""

from .dispatch import analyse
from .drawing import plot

__all__ = ["analyse", "plot"]

"""Look at models and results: analyses and plots."""

from .dispatch import analyse
from .drawing import plot
from .reporting import report

__all__ = ["analyse", "plot", "report"]

"""Look at models and results: analyses and plots."""

from .analyses import analyse
from .plots import plot

__all__ = ["analyse", "plot"]

"""Look at results: plots and derived quantities."""

from .plots import plot

__all__ = ["plot"]

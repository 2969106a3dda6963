"""Declare a model, run it in batches, and open the results."""

from .errors import InputError
from .model import Model
from .results import open_results
from .runner import run
from .scenario import Scenario
from .simulation import simulate

__all__ = ["InputError", "Model", "Scenario", "open_results", "run", "simulate"]

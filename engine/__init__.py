"""Declare a model, run it in batches, and open the results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .common.errors import EpibatchWarning, InputError
    from .gradients.single_run import simulate
    from .scenario.model import Model
    from .scenario.scenario import Scenario
    from .store.read import open_results
    from .sweep.runner import run

__all__ = ["EpibatchWarning", "InputError", "Model", "Scenario", "open_results", "run", "simulate"]
_MODULES = (
    "common.errors",
    "common.errors",
    "scenario.model",
    "scenario.scenario",
    "store.read",
    "sweep.runner",
    "gradients.single_run",
)


def __getattr__(name: str) -> Any:
    """Each is imported on use, so that a mistake in a file is named before JAX has loaded."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[__all__.index(name)]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)

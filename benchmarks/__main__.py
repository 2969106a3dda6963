"""Run the named sections, or all of them, and print their tables as Markdown."""

import importlib
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

from epibatch.engine import EpibatchWarning
from epibatch.engine.common import code_cache

from .support.harness import describe_machine

# `fit` times a cold start, so nothing may have compiled before it.
SECTIONS = ("fit", "optimisers", "coverage", "posterior", "particles", "plans", "ode", "packages")
SECTIONS += ("abc_coverage", "hard_fits", "cells", "gradients", "axes")
SECTIONS += ("interventions", "stiff", "ages", "zones", "stochastic", "lattice", "network", "spin")
SECTIONS += ("reading", "host", "scale", "whole_command")

if __name__ == "__main__":
    chosen = sys.argv[1:] or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    warnings.filterwarnings("ignore", category=EpibatchWarning)
    print(describe_machine())
    # The times of compiling are those without code from an earlier run.
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.object(code_cache, "code_folder", lambda: Path(cache)),
    ):
        for section in chosen:
            importlib.import_module(f"benchmarks.{section}").main()

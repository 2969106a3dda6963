"""Run the named sections, or all of them, and print their tables as Markdown."""

import importlib
import sys

from .support.harness import describe_machine

# `fit` times a cold start, so nothing may have compiled before it.
SECTIONS = (
    "fit",
    "optimisers",
    "coverage",
    "ode",
    "packages",
    "interventions",
    "zones",
    "lattice",
    "network",
)
SECTIONS += ("spin", "reading", "scale", "whole_command")

if __name__ == "__main__":
    chosen = sys.argv[1:] or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    print(describe_machine())
    for section in chosen:
        importlib.import_module(f"benchmarks.{section}").main()

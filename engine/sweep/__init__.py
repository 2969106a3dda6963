"""Designs, the sweep, blocks, and `run`."""

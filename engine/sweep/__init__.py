"""Designs, the plan, blocks, and `run`."""

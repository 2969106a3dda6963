"""A scenario's structure and its numbers, ready to compute."""

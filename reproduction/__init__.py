"""The papers' experiments, recomputed from the shipped examples. Run with `make reproduce`."""

"""The engines, R0, and `simulate`."""

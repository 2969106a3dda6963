"""Optima and intervals."""

"""Analyses of a scenario."""

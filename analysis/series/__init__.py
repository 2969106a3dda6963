"""Analyses of a case table."""

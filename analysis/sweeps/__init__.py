"""Analyses of a store."""

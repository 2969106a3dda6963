"""Graphs, read or generated."""

"""Timing, tables and generated problems."""

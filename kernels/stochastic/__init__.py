"""Compartments of whole people: equal steps, leaps, and exact events."""

"""Calibrate a scenario to case data."""

from .calibration import calibrate

__all__ = ["calibrate"]

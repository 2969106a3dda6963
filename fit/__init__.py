"""Calibrate a scenario to case data, forecast from the fit, and score such forecasts."""

from .calibration import calibrate
from .forecasting.backtest import backtest
from .forecasting.forecast import forecast

__all__ = ["backtest", "calibrate", "forecast"]

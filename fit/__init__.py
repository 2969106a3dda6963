"""Calibrate a scenario to case data, forecast from the fit, and score such forecasts."""

from .backtesting import backtest
from .calibration import calibrate
from .forecasting import forecast

__all__ = ["backtest", "calibrate", "forecast"]

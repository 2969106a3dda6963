"""Calibrate a scenario to case data, forecast from the fit, and score such forecasts."""

from .ahead import forecast
from .calibration import calibrate
from .forecasting.backtest import backtest
from .handover import to_arviz
from .scoring import log_likelihood

__all__ = ["backtest", "calibrate", "forecast", "log_likelihood", "to_arviz"]

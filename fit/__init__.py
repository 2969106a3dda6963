"""Calibrate a scenario to case data, forecast from the fit, and score such forecasts."""

from .calibration import calibrate
from .forecasting.backtest import backtest
from .forecasting.forecast import forecast
from .handover import to_arviz
from .scoring import log_likelihood

__all__ = ["backtest", "calibrate", "forecast", "log_likelihood", "to_arviz"]

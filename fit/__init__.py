"""Calibrate a scenario to case data, forecast from the fit, score such forecasts, and plan."""

from .ahead import forecast
from .calibration import calibrate
from .describing import show_fits_in_notebooks, summary
from .forecasting.backtest import backtest
from .handover import to_arviz
from .planning import optimise
from .scoring import log_likelihood

__all__ = ["backtest", "calibrate", "forecast", "log_likelihood", "optimise", "summary", "to_arviz"]

show_fits_in_notebooks()

"""Calibrate a scenario to case data, forecast from the fit, score such forecasts, and plan."""

from .arviz_export import to_arviz
from .calibration import calibrate
from .comparison import compare
from .density import log_density, log_likelihood
from .forecasting.backtest import backtest
from .planning import optimise
from .prediction import forecast
from .reporting import show_fits_in_notebooks, summary

__all__ = [
    "backtest",
    "calibrate",
    "compare",
    "forecast",
    "log_density",
    "log_likelihood",
    "optimise",
    "summary",
    "to_arviz",
]

show_fits_in_notebooks()

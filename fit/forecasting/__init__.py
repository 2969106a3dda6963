"""Forecasts, their baselines and their scores."""

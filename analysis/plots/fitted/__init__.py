"""Figures of fits, and of the forecasts and plans that follow from them."""

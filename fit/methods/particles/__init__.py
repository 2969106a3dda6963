"""Fits of stochastic models: the particle filter, and the search and sampler built on it."""

"""Markov chains: the space that they move in, NUTS, and their diagnosis."""

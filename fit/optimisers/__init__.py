"""The optax transformations, and the coordinates that they move in."""

"""One deterministic run as a function that JAX can differentiate."""

"""The data, the free keys and the objective."""

"""The language of rates and outputs: its syntax, its trees, and parameters defined in it."""

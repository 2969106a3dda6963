"""The search for the cheapest measure that keeps outputs within limits."""

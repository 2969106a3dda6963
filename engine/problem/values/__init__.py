"""The values that a scenario gives, as arrays over the cells."""

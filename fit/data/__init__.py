"""Case tables, and the observations that a model is compared with."""

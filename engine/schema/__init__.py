"""Every key of a scenario or a model."""

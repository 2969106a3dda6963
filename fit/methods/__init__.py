"""The methods that fit a `Posterior`: optimisers, intervals, samplers, filters and ABC."""

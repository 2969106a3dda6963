"""The statistical model: free keys, priors, simulator, reports, and the one `Posterior`."""

"""Maximum, Monte Carlo and pseudo-likelihood, on arrays."""

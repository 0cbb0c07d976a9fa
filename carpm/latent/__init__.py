"""Latent Gaussian models on arrays: families, terms, and their posterior by expectation propagation."""

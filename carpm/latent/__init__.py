"""Latent Gaussian models on arrays: the families of responses, and a first fit to them."""

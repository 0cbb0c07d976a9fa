"""The one-dimensional posterior: exact draws, evidence and maximum likelihood, on arrays."""

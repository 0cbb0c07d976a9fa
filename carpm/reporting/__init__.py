"""One HTML file that tells a fit to a reader who did not make it."""

"""Choose a method, run it, and store the fit."""

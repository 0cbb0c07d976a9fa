"""Turn a formula and a table into design matrices, for the fitted rows and for new ones."""

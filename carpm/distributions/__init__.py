"""PyMC distributions for fields over areas."""

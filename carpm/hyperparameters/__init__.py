"""The posterior of the hyperparameters θ, given only a function that evaluates it."""

"""The densities of the priors on ρ and τ_c, which the engines and the distributions share."""

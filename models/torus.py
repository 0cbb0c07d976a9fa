"""Wheat yields as a stationary field, with the opposite sides of the trial joined."""

import pymc as pm

import carpm

grain = carpm.datasets.load("wheat")["grain"].to_numpy()

with pm.Model(coords={"part": ["row", "column", "spare"]}) as model:
    share = pm.Dirichlet("share", [1, 1, 1], dims="part")  # keeps the two coefficients' sum below ½
    rho_row, rho_col = pm.Deterministic("rho_row", share[0] / 2), pm.Deterministic("rho_col", share[1] / 2)
    sigma = carpm.priors.ScaleInvariant("sigma")
    carpm.TorusCAR("y", 20, 25, rho_row, rho_col, sigma, pm.Flat("mean"), observed=grain)

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

"""Wheat yields, with one dependence along the rows of plots and another down the columns."""

import pymc as pm

import carpm

grain = carpm.datasets.load("wheat")["grain"].to_numpy()
axes = carpm.Neighbors.lattice_axes(20, 25)

with pm.Model(coords={"axis": ["row", "column"]}) as model:
    rho = carpm.priors.UniformRho("rho", axes, "homogeneous", dims="axis")
    sigma = carpm.priors.ScaleInvariant("sigma")
    carpm.CAR("y", axes, rho, sigma, pm.Flat("mean"), "homogeneous", observed=grain)

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

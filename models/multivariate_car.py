"""Homicide rates in the US South in three decades, correlated over space and with each other."""

import pymc as pm

import carpm

data = carpm.datasets.load("south")
W, rates = carpm.Neighbors.contiguity(data), data[["HR70", "HR80", "HR90"]]

with pm.Model(coords={"area": W.ids, "outcome": rates.columns}) as model:
    chol, _, _ = pm.LKJCholeskyCov("between", n=3, eta=2, sd_dist=pm.HalfNormal.dist(30))
    rho = carpm.priors.ModifiedJeffreys("rho", W)
    mean = pm.Normal("mean", 10, 5, dims="outcome")
    carpm.MultivariateCAR("y", W, rho, chol=chol, mu=mean, observed=rates, dims=("area", "outcome"))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["mean", "rho", "between_stds"]))

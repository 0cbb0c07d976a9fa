"""Homicide rates in the US South, with more weight on the counties with more people."""

import pymc as pm

import carpm

data = carpm.datasets.load("south")
W = carpm.Neighbors.contiguity(data)
data = W.align(data)
X = data[["RD80", "PS80"]].assign(Intercept=1.0)

with pm.Model(coords={"coef": X.columns, "area": W.ids}) as model:
    mean = X.to_numpy() @ pm.Flat("beta", dims="coef")
    rho = carpm.priors.ModifiedJeffreys("rho", W, "rates")
    sigma = carpm.priors.ScaleInvariant("sigma")
    carpm.CAR("y", W, rho, sigma, mean, "rates", data["PO80"] / 1e4, observed=data["HR80"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

"""Keefe's model of homicide rates in the US South: a sum-zero ICAR field plus noise."""

import pymc as pm

import carpm

data = carpm.datasets.load("south")
W = carpm.Neighbors.contiguity(data)
data = W.align(data)
X = data[["RD80", "PS80"]].assign(Intercept=1.0)

with pm.Model(coords={"coef": X.columns, "area": W.ids}) as model:
    beta = pm.Flat("beta", dims="coef")
    sigma = carpm.priors.ScaleInvariant("sigma")
    tau_c = carpm.priors.ICARReference("tau_c", W, X)
    spatial = carpm.ICAR.dist(W, sigma / pm.math.sqrt(tau_c))  # it is integrated out, and drawn later as y_field
    carpm.Noisy("y", spatial, sigma, X.to_numpy() @ beta, observed=data["HR80"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

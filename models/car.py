"""Crime in Columbus with conditionally autoregressive errors."""

import pymc as pm

import carpm

data = carpm.datasets.load("columbus")
W = carpm.Neighbors.contiguity(data)
data = W.align(data)
X = data[["INC", "HOVAL"]] - data[["INC", "HOVAL"]].mean()

with pm.Model(coords={"coef": X.columns, "area": W.ids}) as model:
    mean = pm.Normal("intercept", 35, 15) + X.to_numpy() @ pm.Normal("beta", 0, 3, dims="coef")
    rho = carpm.priors.ModifiedJeffreys("rho", W)
    sigma = carpm.priors.ScaleInvariant("sigma")
    carpm.CAR("y", W, rho, sigma, mean, observed=data["CRIME"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

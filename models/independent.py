"""Crime in Columbus with no spatial term: the baseline for the other models."""

import pymc as pm

import carpm

data = carpm.datasets.load("columbus")
X = data[["INC", "HOVAL"]] - data[["INC", "HOVAL"]].mean()

with pm.Model(coords={"coef": X.columns, "area": data.index}) as model:
    mean = pm.Flat("intercept") + X.to_numpy() @ pm.Flat("beta", dims="coef")
    pm.Normal("y", mean, carpm.priors.ScaleInvariant("sigma"), observed=data["CRIME"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

"""Which counties of the US South had a homicide rate above the median in 1980?

This is the plain pseudo-posterior, whose intervals are too narrow. The template corrects them.
"""

import pymc as pm

import carpm

data = carpm.datasets.load("south")
W = carpm.Neighbors.contiguity(data)
data = W.align(data)
high = data["HR80"] > data["HR80"].median()

with pm.Model(coords={"area": W.ids}) as model:
    mean = pm.Normal("intercept", 0, 3) + pm.Normal("deprivation", 0, 3) * data["RD80"].to_numpy()
    carpm.AutoLogistic("y", W, pm.Normal("rho"), mean, observed=high, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

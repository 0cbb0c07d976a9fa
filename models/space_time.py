"""Homicides in Georgia's counties over four decades: a map, a trend, and how the map changes."""

import pymc as pm

import carpm

data = carpm.datasets.load("south").query("STATE_NAME == 'Georgia'")
W, decades = carpm.Neighbors.contiguity(data), [60, 70, 80, 90]
deaths, people = (data[[f"{name}{year}" for year in decades]].to_numpy() for name in ("HOM", "PO"))
walk = carpm.IntrinsicStructure.random_walk(4)

with pm.Model(coords={"area": W.ids, "decade": decades, "part": ["space", "time", "both"]}) as model:
    sigma = carpm.priors.PCSigma("sigma", dims="part")
    space = sigma[0] * carpm.ICAR("space", W, scale=True, dims="area")
    time = sigma[1] * carpm.IntrinsicGMRF("time", walk, scale=True, dims="decade")
    both = sigma[2] * carpm.IntrinsicGMRF("both", carpm.IntrinsicStructure.interaction(W, walk), scale=True)
    log_rate = pm.Normal("intercept", -9, 2) + space[:, None] + time + both.reshape((W.n, 4))
    pm.Poisson("y", 3 * people * pm.math.exp(log_rate), observed=deaths, dims=("area", "decade"))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["intercept", "sigma"]))

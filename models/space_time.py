"""Homicides in Georgia's counties over four decades: a map, a trend, and how the map changes."""

import pymc as pm

import carpm

data = carpm.datasets.load("south").query("STATE_NAME == 'Georgia'")
W, decades = carpm.Neighbors.contiguity(data), [60, 70, 80, 90]
data = W.align(data)
deaths, people = (data[[f"{name}{year}" for year in decades]].to_numpy() for name in ("HOM", "PO"))
walk = carpm.IntrinsicStructure.random_walk(4)
interaction = carpm.IntrinsicStructure.interaction(W, walk)

with pm.Model(coords={"area": W.ids, "decade": decades, "part": ["space", "time", "both"]}) as model:
    sigma = carpm.priors.PCSigma("sigma", dims="part")
    space = carpm.ICAR("space", W, sigma[0], scale=True, dims="area")
    time = carpm.IntrinsicGMRF("time", walk, sigma[1], scale=True, dims="decade")
    both = carpm.IntrinsicGMRF("both", interaction, sigma[2], scale=True).reshape(deaths.shape)
    log_rate = pm.Normal("intercept", -9, 2) + space[:, None] + time + both
    pm.Poisson("y", 3 * people * pm.math.exp(log_rate), observed=deaths, dims=("area", "decade"))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["intercept", "sigma"]))

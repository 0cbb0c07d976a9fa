"""Homicides in Georgia's counties over four decades: a map, a trend, and how the map changes."""

import numpy as np
import pymc as pm

import carpm

data = carpm.datasets.load("south").query("STATE_NAME == 'Georgia'")
W, decades = carpm.Neighbors.contiguity(data), [60, 70, 80, 90]
data = W.align(data)
deaths, people = (data[[f"{name}{year}" for year in decades]].to_numpy() for name in ("HOM", "PO"))
walk = carpm.IntrinsicStructure.random_walk(4)
interaction = carpm.IntrinsicStructure.interaction(W, walk)
# Each cell's rough log rate, and its precision. They only steer the sampler.
raw, precision = np.log((deaths + 0.5) / (3 * people)), deaths + 0.5


def averaged(values, axis):
    return (values * precision).sum(axis) / precision.sum(axis), precision.sum(axis)


with pm.Model(coords={"area": W.ids, "decade": decades, "part": ["space", "time", "both"]}) as model:
    sigma = carpm.priors.PCSigma("sigma", dims="part")
    log_rate = pm.Normal("intercept", -9, 2)
    field = carpm.IntrinsicGMRF.dist(walk, sigma[1], scale=True)
    log_rate += carpm.Informed("time", field, *averaged(raw - log_rate, 0), dims="decade")
    field = carpm.ICAR.dist(W, sigma[0], scale=True)
    log_rate += carpm.Informed("space", field, *averaged(raw - log_rate, 1), dims="area")[:, None]
    field = carpm.IntrinsicGMRF.dist(interaction, sigma[2], scale=True)
    log_rate += carpm.Informed("both", field, (raw - log_rate).ravel(), precision.ravel()).reshape(deaths.shape)
    pm.Poisson("y", 3 * people * pm.math.exp(log_rate), observed=deaths, dims=("area", "decade"))

if __name__ == "__main__":
    fit = carpm.sample(model, draws=2000, random_seed=1)
    print(carpm.summary(fit, ["intercept", "sigma"]))

"""Wheat yields as noise round a smooth surface: a second-order field plus a plane."""

import numpy as np
import pymc as pm

import carpm

grain = carpm.datasets.load("wheat")["grain"].to_numpy()
plate = carpm.IntrinsicStructure.thin_plate(20, 25)
plane = np.indices((20, 25)).reshape(2, -1).T - [9.5, 12]

with pm.Model(coords={"area": range(500), "axis": ["down", "across"]}) as model:
    field = carpm.IntrinsicGMRF.dist(plate, carpm.priors.PCSigma("sigma"), scale=True)
    trend = pm.Flat("mean") + plane @ pm.Normal("slope", 0, 0.1, dims="axis")
    carpm.Noisy("y", field, pm.HalfNormal("noise"), trend, observed=grain, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

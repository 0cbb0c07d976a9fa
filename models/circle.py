"""Homicide rates in the US South by compass direction from its middle, in 24 sectors."""

import numpy as np
import pymc as pm

import carpm

data = carpm.datasets.load("south")
east, north = (data.bounds[["minx", "miny"]] - data.bounds[["minx", "miny"]].mean()).to_numpy().T
sector = (np.arctan2(north, east) / (2 * np.pi) * 24 % 24).astype(int)

with pm.Model(coords={"sector": range(24)}) as model:
    rho, sigma, noise = pm.Uniform("rho", 0, 1), pm.HalfNormal("sigma", 3), pm.HalfNormal("noise", 10)
    level = carpm.CircularCAR("level", 24, rho, sigma, pm.Normal("mean", 9, 2), dims="sector")
    pm.Normal("y", level[sector], noise, observed=data["HR80"])

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["rho", "sigma", "noise"]))

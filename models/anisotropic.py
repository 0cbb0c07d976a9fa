"""Wheat yields as noise round a surface that is smoother one way than the other."""

import pymc as pm

import carpm

grain = carpm.datasets.load("wheat")["grain"].to_numpy()

with pm.Model(coords={"area": range(500)}) as model:
    weight = pm.Uniform("weight")  # of the neighbours in the row
    field = carpm.AnisotropicICAR.dist(20, 25, weight, pm.HalfNormal("sigma"))
    carpm.Noisy("y", field, pm.LogNormal("noise", -1.5, 0.3), pm.Flat("mean"), observed=grain, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

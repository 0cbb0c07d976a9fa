"""Wheat yields as noise round a surface that is smoother one way than the other."""

import pymc as pm

import carpm

grain = carpm.datasets.load("wheat")["grain"].to_numpy()

with pm.Model(coords={"area": range(500)}) as model:
    weight = pm.Uniform("weight")  # of the neighbours in the row
    field = pm.HalfNormal("sigma") * carpm.AnisotropicICAR("unit_field", 20, 25, weight, dims="area")
    pm.Normal("y", pm.Flat("mean") + field, pm.LogNormal("noise", -1.5, 0.3), observed=grain)

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

"""Do North Carolina's maps of sudden infant death in 1974 and 1979 agree?"""

import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, births = data[["SID74", "SID79"]].to_numpy(), data[["BIR74", "BIR79"]].to_numpy()

with pm.Model(coords={"area": W.ids, "outcome": [1974, 1979]}) as model:
    chol, correlation, _ = pm.LKJCholeskyCov("between", n=2, eta=2, sd_dist=carpm.priors.PCSigma.dist())
    pm.Deterministic("correlation", correlation[0, 1])
    intercept = pm.Normal("intercept", -6, 1, dims="outcome")
    spatial = carpm.MultivariateICAR("spatial", W, chol=chol, scale=True, dims=("area", "outcome"))
    pm.Poisson("y", births * pm.math.exp(intercept + spatial), observed=deaths, dims=("area", "outcome"))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["between_stds", "correlation"]))

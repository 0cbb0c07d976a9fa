"""Sudden infant deaths in North Carolina, with the BYM2 field."""

import pymc as pm

import carpm

data, W = carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids")
expected = carpm.expected_counts(data, "SID74", "BIR74").to_numpy()

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = carpm.priors.PCMixing("rho", W), carpm.priors.PCSigma("sigma")
    spatial = carpm.BYM2("spatial", W, rho, sigma, dims="area")
    risk = pm.math.exp(pm.Normal("intercept") + spatial)
    pm.Poisson("y", expected * risk, observed=data["SID74"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

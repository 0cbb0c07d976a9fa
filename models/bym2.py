"""Sudden infant deaths in North Carolina, with the BYM2 field."""

import numpy as np
import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, expected = data["SID74"].to_numpy(), carpm.expected_counts(data, "SID74", "BIR74").to_numpy()

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = carpm.priors.PCMixing("rho", W), carpm.priors.PCSigma("sigma")
    field = carpm.BYM2.dist(W, rho, sigma, pm.Normal("intercept"))
    # Each area's own rough estimate, and its precision, only steer the sampler.
    log_risk = carpm.Informed("log_risk", field, np.log((deaths + 0.5) / expected), deaths + 0.5, dims="area")
    pm.Poisson("y", expected * pm.math.exp(log_risk), observed=deaths, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

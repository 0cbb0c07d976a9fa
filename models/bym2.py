"""Sudden infant deaths in North Carolina, with the BYM2 field."""

import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, expected = data["SID74"].to_numpy(), carpm.expected_counts(data, "SID74", "BIR74").to_numpy()

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = carpm.priors.PCMixing("rho", W), carpm.priors.PCSigma("sigma")
    log_risk = carpm.BYM2("log_risk", W, rho, sigma, pm.Normal("intercept"), dims="area")
    pm.Poisson("y", expected * pm.math.exp(log_risk), observed=deaths, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

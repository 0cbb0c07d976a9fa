"""Sudden infant deaths as a share of births in North Carolina, with Leroux's field."""

import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, births = data["SID74"].to_numpy(), data["BIR74"].to_numpy(dtype=int)

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = pm.Uniform("rho", 0, 1), carpm.priors.PCSigma("sigma")
    log_odds = carpm.Leroux("log_odds", W, rho, sigma, pm.Normal("intercept", -6, 1), dims="area")
    pm.Binomial("y", births, logit_p=log_odds, observed=deaths, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

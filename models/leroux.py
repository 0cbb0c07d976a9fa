"""Sudden infant deaths as a share of births in North Carolina, with Leroux's field."""

import numpy as np
import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, births = data["SID74"].to_numpy(), data["BIR74"].to_numpy(dtype=int)
raw_log_odds = np.log((deaths + 0.5) / (births - deaths + 0.5))  # with a variance of about 1/(deaths + 0.5)

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = pm.Uniform("rho", 0, 1), carpm.priors.PCSigma("sigma")
    field = carpm.Leroux.dist(W, rho, sigma, pm.Normal("intercept", -6, 1))
    log_odds = carpm.Informed("log_odds", field, raw_log_odds, deaths + 0.5, dims="area")
    pm.Binomial("y", births, logit_p=log_odds, observed=deaths, dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

"""Sudden infant deaths as a share of births in North Carolina, with Leroux's field."""

import pymc as pm

import carpm

data, W = carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids")

with pm.Model(coords={"area": W.ids}) as model:
    rho, sigma = pm.Uniform("rho", 0, 1), carpm.priors.PCSigma("sigma")
    log_odds = pm.Normal("intercept", -6, 1) + sigma * carpm.Leroux("unit_field", W, rho, dims="area")
    pm.Binomial("y", data["BIR74"].astype(int), logit_p=log_odds, observed=data["SID74"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

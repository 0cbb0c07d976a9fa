"""Sudden infant deaths in North Carolina, on a covariate that is known only from a sample.

The share of non-white births is taken from a simulated sample of 25 births in each county.
"""

import numpy as np
import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
deaths, expected = data["SID74"].to_numpy(), carpm.expected_counts(data, "SID74", "BIR74").to_numpy()
sampled = np.random.default_rng(1).binomial(25, data["NWBIR74"] / data["BIR74"])
share = (sampled + 1) / 27
se = np.sqrt(share * (1 - share) / 25)

with pm.Model() as model:
    level, spread = pm.Normal("level", 0.3, 0.3), carpm.priors.PCSigma("spread")
    true_share = carpm.BYM2("true_share", W, pm.Beta("share_rho", 1, 1), spread, level)
    pm.Normal("share", true_share, se, observed=share)
    field = carpm.BYM2("field", W, pm.Beta("rho", 1, 1), carpm.priors.PCSigma("sigma"), pm.Normal("intercept", 0, 2))
    pm.Poisson("y", expected * pm.math.exp(pm.Normal("slope", 0, 3) * true_share + field), observed=deaths)

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))

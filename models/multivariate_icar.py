"""Do North Carolina's maps of sudden infant death in 1974 and 1979 agree?"""

import numpy as np
import pymc as pm

import carpm

data, W = carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids")
deaths, births = data[["SID74", "SID79"]].to_numpy(), data[["BIR74", "BIR79"]].to_numpy()

with pm.Model(coords={"area": W.ids, "outcome": [1974, 1979]}) as model:
    chol, correlation, _ = pm.LKJCholeskyCov("between", n=2, eta=2, sd_dist=carpm.priors.PCSigma.dist())
    pm.Deterministic("correlation", correlation[0, 1])
    # The counts are small, so the field is drawn at unit scale and mixed afterwards.
    unit = carpm.MultivariateICAR("unit_field", W, np.eye(2), scale=True, dims=("area", "outcome"))
    log_rate = pm.Normal("intercept", -6, 1, dims="outcome") + unit @ chol.T
    pm.Poisson("y", births * pm.math.exp(log_rate), observed=deaths, dims=("area", "outcome"))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit, ["between_stds", "correlation"]))

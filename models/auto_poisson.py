"""Do North Carolina's infant deaths hold down their neighbours'? They do not: ρ piles up at 0.

This is the plain pseudo-posterior, whose intervals are too narrow. The template corrects them.
"""

import numpy as np
import pymc as pm

import carpm

W = carpm.datasets.neighbors("nc_sids")
data = W.align(carpm.datasets.load("nc_sids"))
expected = carpm.expected_counts(data, "SID74", "BIR74").to_numpy()

with pm.Model(coords={"area": W.ids}) as model:
    mean = pm.Normal("intercept") + np.log(expected)
    rho = pm.Deterministic("rho", -pm.HalfNormal("competition", 0.05))
    carpm.AutoPoisson("y", W, rho, mean, observed=data["SID74"], dims="area")

if __name__ == "__main__":
    fit = carpm.sample(model, draws=2000, random_seed=1, target_accept=0.95)
    print(carpm.summary(fit))

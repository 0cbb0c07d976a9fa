"""The spatial Fay-Herriot model: unemployment in the counties of the US South, from a survey that misses half of them.

The survey is simulated from the census of 1990, so the estimates can be held to the truth.
"""

import numpy as np

import carpm

counties, W = carpm.datasets.load("south"), carpm.datasets.neighbors("south")
rng = np.random.default_rng(1)
se = np.where(rng.random(W.n) < 0.5, rng.uniform(1, 4, W.n), np.nan)
survey = counties.assign(se=se, direct=counties["UE90"] + se * rng.standard_normal(W.n))

model = carpm.models.glmm("direct ~ UE80 + RD90", survey, W, family="gaussian", se="se")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    estimates = carpm.area_means(model, fit)
    print(carpm.summary(fit))
    print("Share of intervals that hold the truth:", counties["UE90"].between(estimates.lower, estimates.upper).mean())
    print(carpm.area_means(model, fit, regions="STATE_NAME", weights="PO90"))

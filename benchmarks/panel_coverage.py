"""How often 95% intervals hold the true risk, and next year's count, under expectation propagation.

    python benchmarks/panel_coverage.py [replicates]

Panels come from the model's priors, by dense algebra: 33 areas in seven years, of which the last is forecast.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
from sbc import GRID, W, scaled
from scipy.linalg import block_diag

import carpm

PERIODS = 7
SPACE, TIME = (
    block_diag(scaled(GRID), scaled(1 - np.eye(2)), [[1]]),
    scaled(np.eye(PERIODS, k=1) + np.eye(PERIODS, k=-1)),
)
SCALES = {"sigma": 0.4, "rw_year_sigma": 0.2, "spacetime_year_sigma": 0.2}  # of half-normal priors


def replicate(seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    rng, (area, year) = np.random.default_rng(seed), np.divmod(np.arange(W.n * PERIODS), PERIODS)
    sigmas, ones = np.abs(rng.normal(0, list(SCALES.values()))), np.ones((PERIODS, PERIODS))
    parts = np.kron(SPACE, ones), np.kron(np.ones_like(SPACE), TIME), np.kron(SPACE, TIME)
    covariance = 0.25 + sum(sigma**2 * part for sigma, part in zip(sigmas, parts))
    risk, expected = (
        np.exp(rng.multivariate_normal(0 * area, covariance, method="eigh")),
        np.geomspace(1, 100, W.n)[area],
    )
    counts, is_future = rng.poisson(expected * risk), year == PERIODS - 1
    data = pd.DataFrame({"area": area, "year": year, "expected": expected, "y": np.where(is_future, np.nan, counts)})
    priors = {name: pm.HalfNormal.dist(scale) for name, scale in SCALES.items()} | {"beta": pm.Normal.dist(0, 0.5)}
    options = {"area": "area", "exposure": "expected", "field": "icar", "priors": priors}
    options |= {"parts": "pooled", "future": "fitted"}  # as the data were drawn
    model = carpm.models.glmm("y ~ rw(year) + spacetime(year)", data, W, **options)
    fit = carpm.sample(model, 500, method="ep", random_seed=seed, progressbar=False, cores=1)
    table = carpm.relative_risk(model, fit, baseline=1, by="year")
    holds = (table.lower.to_numpy() < risk) & (risk < table.upper.to_numpy())
    # Ties between counts are broken at random, so that an exact forecast covers 95% and not more.
    forecasts, actual = fit.posterior["y_missing"].to_numpy(), counts[is_future]
    rank = (forecasts < actual).mean(axis=(0, 1)) + rng.random(W.n) * (forecasts == actual).mean(axis=(0, 1))
    found = holds[~is_future], holds[is_future], np.abs(rank - 0.5) < 0.475
    return dict(zip(("risk", "next year's risk", "next year's count"), map(np.mean, found)))


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        shares = pd.DataFrame(pool.map(replicate, range(int(sys.argv[1]) if sys.argv[1:] else 200)))
    print(shares.agg(["mean", "sem"]).round(3))

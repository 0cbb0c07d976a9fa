"""Simulation-based calibration of the Poisson BYM2 template (Talts et al. 2018).

    python benchmarks/sbc.py [ep | nuts] [replicates]

Data come from the priors, by dense algebra. If the posterior is right, the truth's rank among the draws is
uniform. Under NUTS each replicate compiles its own model, which is most of the time.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.linalg import block_diag

import carpm

KEPT = 99  # thinned draws, so a rank is one of 0 to 99
GRID = carpm.Neighbors.lattice(5, 6).sparse.toarray()
W = carpm.Neighbors(block_diag(GRID, [[0, 1], [1, 0]], [[0]]))  # with a pair and an island
DATA = pd.DataFrame({"x": np.sin(np.arange(W.n)), "expected": np.geomspace(0.5, 200, W.n)})


def scaled(A: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(np.diag(A.sum(axis=1)) - A, rcond=1e-10)
    return inverse / stats.gmean(np.diag(inverse))


def replicate(method: str, task: tuple[int, float]) -> dict[str, int]:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    (seed, rho), rng = task, np.random.default_rng(task[0])
    beta, sigma = rng.normal(0, 0.5, 2), rng.exponential(1 / -np.log(0.01))
    cov = rho * block_diag(scaled(GRID), scaled(1 - np.eye(2)), [[1]]) + (1 - rho) * np.eye(W.n)
    spatial = sigma * rng.multivariate_normal(np.zeros(W.n), cov)
    data = DATA.assign(y=rng.poisson(DATA.expected * np.exp(beta[0] + beta[1] * DATA.x + spatial)))
    model = carpm.models.glmm(
        "y ~ x", data, W, exposure="expected", parts="pooled", priors={"beta": pm.Normal.dist(0, 0.5)}
    )
    fit = carpm.sample(model, 10 * KEPT, 1, method, per_area=True, random_seed=seed, progressbar=False, cores=1)
    draws = {name: fit.posterior[name].values[0, ::10] for name in ("beta", "sigma", "rho", "spatial")}
    below = {name: (draws[name] < truth).sum(axis=0) for name, truth in zip(draws, (beta, sigma, rho, spatial))}
    return {
        "intercept": below["beta"][0],
        "slope": below["beta"][1],
        "sigma": below["sigma"],
        "rho": below["rho"],
        "effect, small count": below["spatial"][0],
        "effect, large count": below["spatial"][29],
        "effect, pair": below["spatial"][30],
        "effect, island": below["spatial"][32],
        "flagged": bool(fit.posterior.attrs["doubts"] if method == "ep" else fit.sample_stats["diverging"].any()),
    }


if __name__ == "__main__":
    method = sys.argv[1] if sys.argv[1:] else "ep"
    count = int(sys.argv[2]) if sys.argv[2:] else 1000 if method == "ep" else 100
    mixing = pm.draw(carpm.priors.PCMixing.dist(W, size=count), random_seed=0)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        ranks = pd.DataFrame(pool.map(partial(replicate, method), enumerate(mixing)))
    print(f"{count} replicates, {ranks.pop('flagged').sum()} with a divergence or a warning from EP\n")
    print("| quantity | ranks in each fifth | chi-squared p |\n| --- | --- | --- |")
    for name, column in ranks.items():
        counts = np.bincount(column // 20, minlength=5)
        print(f"| {name} | {', '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")

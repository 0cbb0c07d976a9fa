"""What run.py times for panels: from a frame and a fresh graph to 4,000 draws and the table of risks."""

import gc
import time

import numpy as np
import pandas as pd
import scipy.sparse as sp
from count_workloads import by_tmb
from workloads import QUIET, simulated

import carpm

FORMULAS = {
    "ar_leroux": "y ~ x1 + x2 + x3 + spacetime(year, time='ar1', space='leroux', stationary=False)",
    "type_iv": "y ~ x1 + rw(year) + spacetime(year)",
    "groups": "y ~ x1 + (1 | age) + (1 | job)",
}
TMB = """
d <- d[order(d$year, d$area), ]
once <- function() {
  data <- list(y = d$y, log_exposure = log(d$expected), X = model.matrix(~ x1 + x2 + x3, d), H = R,
               eigenvalues = eigen(as.matrix(R), TRUE, TRUE)$values)
  start <- list(beta = numeric(4), log_sigma = -1, logit_rho = 0, logit_ar = 0, u = numeric(nrow(d)))
  model <- MakeADFun(data, start, random = "u", DLL = "model", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr)
  estimated <<- proc.time()[["elapsed"]]
  sdreport(model)
  exp(fit$par[["log_sigma"]])
}
"""


def panel(n: int, periods: int) -> tuple[pd.DataFrame, sp.csr_array]:
    """Counts near 50, with a trend, a map, and smooth changes to the map that persist."""
    (table, A), rng = simulated(n), np.random.default_rng(1)
    changes = shocks = rng.normal(size=(n, periods))
    for _ in range(20):
        changes = shocks + 0.8 * (A @ changes) / A.sum(axis=1)[:, None]
    area, year = np.divmod(np.arange(n * periods), periods)
    x, expected = rng.normal(size=(3, len(area))), rng.lognormal(3.6, 0.8, n)[area]
    eta = 0.1 * table["y"].to_numpy()[area] + 0.2 * np.sin(year / 4) + 0.1 * x[0]
    eta += 0.1 * changes.cumsum(axis=1).ravel() / np.sqrt(periods)
    columns = {"area": area, "year": 2000 + year, "x1": x[0], "x2": x[1], "x3": x[2], "expected": expected}
    return pd.DataFrame(columns | {"y": rng.poisson(expected * np.exp(eta))}), A


def strata(rows: int) -> tuple[pd.DataFrame, sp.csr_array]:
    (table, A), rng = simulated(1400), np.random.default_rng(1)
    area, age, job = rng.integers(0, [1400, 18, 40], (rows, 3)).T
    x = rng.normal(size=rows)
    eta = 0.1 * (table["y"].to_numpy()[area] + x) + rng.normal(0, 0.5, 18)[age] + rng.normal(0, 0.2, 40)[job]
    return pd.DataFrame(
        {"area": area, "age": age, "job": job, "x1": x, "expected": 1.0, "y": rng.poisson(np.exp(eta))}
    ), A


def fit(name: str, *sizes: int) -> dict[str, float]:
    """For areas and periods, or for a number of rows."""
    (data, A), field = panel(*sizes) if sizes[1:] else strata(*sizes), None if name == "ar_leroux" else "bym2"
    gc.collect()  # as R's system.time does
    start = time.perf_counter()
    model = carpm.models.glmm(FORMULAS[name], data, carpm.Neighbors(A), area="area", exposure="expected", field=field)
    found = carpm.sample(model, method="ep", **QUIET)
    carpm.relative_risk(model, found, by="year" if sizes[1:] else None)
    seconds, posterior = time.perf_counter() - start, found.posterior
    sigma = float(posterior["spacetime_year_sigma" if sizes[1:] else "sigma"].mean())
    return {"seconds": seconds, "sigma": sigma, "doubts": len(posterior.attrs["doubts"])}


def individuals(rows: int) -> dict[str, float]:
    """0/1 rows in 100 areas, with a continuous covariate, so that no two share a predictor."""
    (table, A), rng = simulated(100), np.random.default_rng(1)
    area, x = rng.integers(0, 100, rows), rng.normal(size=rows)
    y = rng.logistic(0.2 * table["y"].to_numpy()[area] + 0.5 * x - 1) > 0
    data, start = pd.DataFrame({"area": area, "x1": x, "y": 1 * y}), time.perf_counter()
    model = carpm.models.glmm("y ~ x1", data, carpm.Neighbors(A), area="area", family="bernoulli")
    carpm.relative_risk(model, carpm.sample(model, method="ep", **QUIET))
    return {"seconds": time.perf_counter() - start}


def tmb(framework: str, threads: int, repeats: int) -> dict[str, float]:
    data, A = panel(271, 5)
    return by_tmb("ar_leroux.cpp", TMB, data, sp.diags_array(A.sum(axis=1)) - A, framework, threads, repeats)

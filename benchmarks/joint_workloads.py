"""What run.py times for three correlated outcomes: from a frame and a fresh graph to 4,000 draws and the risks."""

import gc
import time

import numpy as np
import pandas as pd
import scipy.sparse as sp
from count_workloads import by_tmb
from workloads import QUIET, simulated, south

import carpm

OUTCOMES = ("70", "80", "90")
TMB = """
once <- function() {
  y <- as.matrix(d[c("y70", "y80", "y90")]); E <- as.matrix(d[c("E70", "E80", "E90")])
  start <- list(beta = log(colSums(y) / colSums(E)), log_sigma = rep(-1, 3), logit_rho = numeric(3),
                below = numeric(3), u = matrix(0, n, 3), v = matrix(0, n, 3))
  held <- factor(ifelse(row(start$u) == 1, NA, seq_along(start$u)))
  model <- MakeADFun(list(y = y, log_exposure = log(E), R = R), start, list(u = held), random = c("u", "v"),
                     DLL = "model", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr)
  estimated <<- proc.time()[["elapsed"]]
  sdreport(model)
  exp(fit$par[[4]])
}
"""


def problem(name: str) -> tuple[pd.DataFrame, sp.csr_array]:
    """South's homicides in three decades; or on a simulated map, diseases with about 60, 15 and 4 cases in an area."""
    if name == "south":
        data, A = south()
        counts = {f"y{k}": data[f"HOM{k}"].round() for k in OUTCOMES}
        return pd.DataFrame(counts | {f"E{k}": 3 * data[f"PO{k}"] for k in OUTCOMES}).reset_index(drop=True), A
    A, rng = simulated(int(name))[1], np.random.default_rng(1)
    fields = shocks = rng.normal(size=(int(name), 4))
    for _ in range(40):
        fields = shocks + 0.95 * (A @ fields) / A.sum(axis=1)[:, None]
    fields = (fields - fields.mean(axis=0)) / fields.std(axis=0)
    risks, size = np.exp(0.25 * fields[:, :1] + 0.2 * fields[:, 1:]), rng.lognormal(-0.3, 0.8, int(name))
    expected = {f"E{k}": mean * size for k, mean in zip(OUTCOMES, (60, 15, 4))}
    counts = {f"y{k}": rng.poisson(expected[f"E{k}"] * risk) for k, risk in zip(OUTCOMES, risks.T)}
    return pd.DataFrame(counts | expected), A


def fit(name: str, repeats: int = 1) -> dict[str, float]:
    """The first time in a process includes loading Numba's cache. `later` is the median of any more."""
    first, *others = (_fit(name) for _ in range(repeats))
    return first | ({"later": float(np.median([other["seconds"] for other in others]))} if others else {})


def _fit(name: str) -> dict[str, float]:
    data, A = problem(name)
    gc.collect()  # as R's system.time does
    start, W = time.perf_counter(), carpm.Neighbors(A)
    model = carpm.models.joint({f"y{k}": carpm.models.glmm(f"y{k} ~ 1", data, W, exposure=f"E{k}") for k in OUTCOMES})
    draws = carpm.sample(model, method="ep", **QUIET)
    carpm.relative_risk(model, draws)
    seconds, posterior = time.perf_counter() - start, draws.posterior
    return {"seconds": seconds, "sigma": float(posterior["y70_sigma"].mean()), "doubts": len(posterior.attrs["doubts"])}


def tmb(framework: str, threads: int, repeats: int) -> dict[str, float]:
    data, A = problem("south")
    structure = carpm.IntrinsicStructure.from_graph(A).scaled().matrix
    return by_tmb("joint.cpp", TMB, data, structure, framework, threads, repeats)

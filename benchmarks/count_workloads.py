"""What run.py times for counts: from a frame and a fresh graph to 4,000 draws and the table of risks."""

import gc
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import scipy.io
import shapely
from geopandas import GeoSeries
from workloads import QUIET, scored, simulated, south

import carpm

FORMULA = "HOM80 ~ RD80 + PS80"
TMB_RUN = """
suppressMessages(library(TMB)); invisible(compile("model.cpp", framework = "{framework}", openmp = {threads} > 1))
dyn.load(dynlib("model")); if ({threads} > 1) openmp({threads}, autopar = TRUE, DLL = "model")
d <- read.csv("data.csv"); R <- as(Matrix::readMM("R.mtx"), "generalMatrix"); n <- nrow(d)
{once}
seconds <- system.time(sigma <- once())[["elapsed"]]
cat("\\n", seconds, seconds - (proc.time()[["elapsed"]] - estimated), sigma)
"""
TMB = """
once <- function() {
  data <- list(y = d$HOM80, log_exposure = log(3 * d$PO80), X = model.matrix(~ RD80 + PS80, d), R = R)
  start <- list(beta = c(log(sum(d$HOM80) / sum(3 * d$PO80)), 0, 0), log_sigma = -1, logit_rho = 0,
                u = numeric(n), v = numeric(n))
  model <- MakeADFun(data, start, list(u = factor(c(NA, 2:n))), random = c("u", "v"), DLL = "model", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr)
  estimated <<- proc.time()[["elapsed"]]
  sdreport(model)
  exp(fit$par[["log_sigma"]])
}
"""


def problem(name: str) -> tuple[pd.DataFrame, object, str, object]:
    if name == "south":
        data, A = south()
        return data, A, FORMULA, 3 * data["PO80"]
    if name == "nc_sids":
        data = carpm.datasets.load(name)
        return data, carpm.Neighbors.contiguity(data).sparse, "SID74 ~ I(NWBIR74 / BIR74)", data["BIR74"]
    return *simulated(int(name)), "count ~ x1 + x2", None


def fit(name: str, method: str, repeats: int = 1) -> dict[str, float]:
    """The first time in a process includes loading Numba's cache. `later` is the median of any more."""
    (data, A, formula, exposure), results = problem(name), []
    for _ in range(repeats):
        gc.collect()  # as R's system.time does
        start = time.perf_counter()
        model = carpm.models.glmm(formula, data, carpm.Neighbors(A, data.index), exposure=exposure)
        found = carpm.sample(model, method=method, **QUIET)
        carpm.relative_risk(model, found)
        results.append(scored(found, start, ["beta", "sigma", "rho"]) | {"sigma": float(found.posterior.sigma.mean())})
        del found
    return results[0] | ({"later": float(np.median([r["seconds"] for r in results[1:]]))} if repeats > 1 else {})


def by_hand() -> dict[str, float]:
    """South's model in plain PyMC, with the template's priors."""
    data, A, _, exposure = problem("south")
    gc.collect()
    start, W = time.perf_counter(), carpm.Neighbors(A, data.index)
    with pm.Model():
        field = carpm.BYM2("field", W, carpm.priors.PCMixing("rho", W), carpm.priors.PCSigma("sigma"))
        trend = np.column_stack([np.ones(W.n), data[["RD80", "PS80"]]]) @ pm.Flat("beta", shape=3)
        pm.Poisson("y", exposure.to_numpy() * pm.math.exp(trend + field), observed=data["HOM80"].to_numpy())
        carpm.area_summary(carpm.sample(method="ep", **QUIET), "field")
    return {"seconds": time.perf_counter() - start}


def report(n: int) -> dict[str, float]:
    """Of a map whose Voronoi cells are given a hundred or so ragged points each, as a county has."""
    (data, A), rng = simulated(n), np.random.default_rng(0)
    square = shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.random((n, 2))), extend_to=square, ordered=True)
    outlines = shapely.segmentize(shapely.intersection(cells.geoms, square), 0.04 / n**0.5)
    ragged = shapely.transform(outlines, lambda xy: xy + 0.02 / n**0.5 * np.sin(40 * n**0.5 * xy[:, ::-1]))
    model = carpm.models.glmm("count ~ x1 + x2", data, carpm.Neighbors(A, data.index))
    found = carpm.sample(model, method="ep", **QUIET)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        path = carpm.report(model, found, Path(folder) / "report.html", GeoSeries(ragged))
        return {"seconds": time.perf_counter() - start, "megabytes": path.stat().st_size / 1e6}


def tmb(framework: str, threads: int, repeats: int) -> dict[str, float]:
    """The Laplace point estimate with sdreport. Neither the C++ compilation nor the field's scaling is timed."""
    data, A = south()
    structure = carpm.IntrinsicStructure.from_graph(A).scaled().matrix
    return by_tmb("bym2.cpp", TMB, data[["HOM80", "PO80", "RD80", "PS80"]], structure, framework, threads, repeats)


def by_tmb(
    template: str, once: str, data: pd.DataFrame, matrix: object, framework: str, threads: int, repeats: int
) -> dict[str, float]:
    """The medians over several processes.

    `once` is R code for a function that fits the data `d`, with the matrix `R`, and returns σ. It notes in
    `estimated` when it has the estimates, before their standard errors.
    """
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(Path(__file__).parent / template, Path(name) / "model.cpp")
        data.to_csv(Path(name) / "data.csv")
        scipy.io.mmwrite(Path(name) / "R.mtx", matrix)
        script = TMB_RUN.format(once=once, framework=framework, threads=threads)
        outputs = [
            subprocess.run(["Rscript", "-e", script], cwd=name, capture_output=True, text=True, check=True).stdout
            for _ in range(repeats)
        ]
    figures = np.array([output.split()[-3:] for output in outputs], dtype=float)
    return dict(zip(("seconds", "without_errors", "sigma"), np.median(figures, axis=0)))


def pylgm() -> dict[str, float]:
    from pylgm import IID, LGM, Besag, Fixed, Hyperparameter, PCPrecision, Poisson

    data, A, _, exposure = problem("nc_sids")
    ids = np.array(data.index, dtype=str)
    columns = {"y": data["SID74"], "x": data["NWBIR74"] / data["BIR74"], "offset": np.log(exposure), "area": ids}
    frame = pd.DataFrame(columns).reset_index(drop=True)
    start = time.perf_counter()
    graph = {str(area): ids[A[[i]].indices].tolist() for i, area in enumerate(ids)}
    smooth, rough = (Hyperparameter(name, initial=10.0, prior=PCPrecision(1.0, 0.01)) for name in ("smooth", "rough"))
    predictor = Fixed("1 + x") + Besag("u", "area", graph, smooth) + IID("v", "area", rough)
    LGM("y", Poisson(), predictor, offset="offset").fit(frame, engine="laplace", hyperparameters="integrate")
    return {"seconds": time.perf_counter() - start}

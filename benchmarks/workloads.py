"""What run.py times. Each function does its imports and makes its data before it starts the clock."""

import os
import subprocess
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import nutpie  # noqa: F401
import pandas as pd
import pymc as pm
import scipy.sparse as sp
from scipy.spatial import Delaunay
from scipy.special import logsumexp

import carpm

TERMS = ["RD80", "PS80", "MA80", "DV80", "UE80"]
HOMICIDE = "HR80 ~ " + " + ".join(TERMS)
QUIET = {"random_seed": 1, "progressbar": False}
PEER = QUIET | {"chains": 4, "cores": os.cpu_count(), "nuts_sampler": "nutpie"}  # PyMC would take half the cores

for name in carpm.__all__:  # imports are not timed
    getattr(carpm, name)
logsumexp([0.0])  # SciPy's first call imports JAX, if that is installed


def south() -> tuple[pd.DataFrame, sp.csr_array]:
    data = carpm.datasets.load("south")
    return data, carpm.Neighbors.contiguity(data).sparse


def simulated(n: int) -> tuple[pd.DataFrame, sp.csr_array]:
    """A Delaunay graph of random points, with a smooth signal that no fitted model made."""
    rng = np.random.default_rng(0)
    corners = Delaunay(rng.random((n, 2))).simplices
    links = sp.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())), (n, n))
    A = sp.csr_array((links + links.T) > 0, dtype=float)
    field = shock = rng.normal(size=n)
    for _ in range(30):
        field = shock + 0.7 * (A @ field) / A.sum(axis=1)
    x = rng.normal(size=(2, n))
    y = 1 + x[0] - x[1] + field + rng.normal(size=n)
    return pd.DataFrame({"x1": x[0], "x2": x[1], "y": y, "count": rng.poisson(8 * np.exp(0.3 * field))}), A


def scored(fit: object, start: float, names: list[str]) -> dict[str, float]:
    seconds = time.perf_counter() - start
    ess = az.ess(fit, var_names=names)
    return {"seconds": seconds, "ess": min(float(ess[name].min()) for name in names)}


def template(model: str, method: str) -> dict[str, float]:
    data, A = south()
    start = time.perf_counter()
    built = getattr(carpm.models, model)(HOMICIDE, data, carpm.Neighbors(A, data.index))
    fit = carpm.sample(built, method=method, **QUIET)
    return scored(fit, start, ["beta", "sigma", "tau_c" if model == "icar" else "rho"])


def pymc_car() -> dict[str, float]:
    """With a sparse W, since a dense one is several times slower."""
    data, A = south()
    start = time.perf_counter()
    X = np.column_stack([np.ones(len(data)), data[TERMS]])
    with pm.Model():
        beta, sigma, rho = pm.Flat("beta", shape=6), pm.HalfNormal("sigma", 30), pm.Uniform("rho", 0, 1)
        W = sp.csr_matrix(A)
        pm.CAR("y", mu=X @ beta, W=W, alpha=rho, tau=sigma**-2, observed=data["HR80"].to_numpy())
        fit = pm.sample(**PEER)
    return scored(fit, start, ["beta", "sigma", "rho"])


def in_r(data: pd.DataFrame, A: sp.csr_array, call: str) -> tuple[float, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv")
        carpm.Neighbors(A, range(1, len(data) + 1)).write(Path(folder) / "map.gal")
        script = f"""
        suppressMessages({{library(spdep); library(spatialreg)}}); set.seed(1)
        d <- read.csv("data.csv"); w <- nb2listw(read.gal("map.gal", override.id = TRUE))
        cat(system.time(fit <- {call})[["elapsed"]])
        write.csv(if (is.matrix(fit)) as.data.frame(unclass(fit)) else coef(fit), "fit.csv", row.names = FALSE)"""
        output = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=True)
        return float(output.stdout.split()[-1]), pd.read_csv(Path(folder) / "fit.csv")


def spatialreg_bayes(method: str) -> dict[str, float]:
    data, A = south()
    call = f"spBreg_err({HOMICIDE}, d, w, control = list(ndraw = 4500L, nomit = 500L, SE_method = '{method}'))"
    seconds, draws = in_r(data[["HR80", *TERMS]], A, call)
    return {"seconds": seconds, "ess": min(float(az.ess(draws[name].to_numpy()[None])) for name in draws)}


def spatialreg_ml(n: int | None, method: str) -> dict[str, float]:
    (data, A), formula = (south(), HOMICIDE) if n is None else (simulated(n), "y ~ x1 + x2")
    return {"seconds": in_r(data.select_dtypes("number"), A, f"errorsarlm({formula}, d, w, method = '{method}')")[0]}


def spreg_ml(n: int | None, method: str) -> dict[str, float]:
    import spreg
    from libpysal.weights import W

    data, A = south() if n is None else simulated(n)
    y, X = (data[["HR80"]], data[TERMS]) if n is None else (data[["y"]], data[["x1", "x2"]])
    w = W.from_sparse(sp.csr_matrix(A))
    w.transform = "r"
    start = time.perf_counter()
    spreg.ML_Error(y.to_numpy(), X.to_numpy(), w, method=method)
    return {"seconds": time.perf_counter() - start}


def maximum_likelihood() -> dict[str, float]:
    data, A = south()
    start = time.perf_counter()
    carpm.mle(carpm.models.sar(HOMICIDE, data, carpm.Neighbors(A, data.index)))
    return {"seconds": time.perf_counter() - start}


def large(n: int, model: str, logdet: str) -> dict[str, float]:
    data, A = simulated(n)
    start = time.perf_counter()
    built = getattr(carpm.models, model)("y ~ x1 + x2", data, carpm.Neighbors(A), logdet=logdet)
    carpm.sample(built, per_area=False, **QUIET)
    return {"seconds": time.perf_counter() - start}


def factorisation(n: int, back_end: str) -> dict[str, float]:
    """The median of five numeric factorisations by the library itself, after its analysis."""
    A = simulated(n)[1]
    upper = sp.csc_matrix(sp.triu(sp.diags_array(A.sum(axis=1)) - 0.9 * A))
    if back_end == "qdldl":
        import qdldl

        solver = qdldl.Solver(upper, upper=True)
        once = partial(solver.update, upper, upper=True)
    else:
        from cvxopt import cholmod, spmatrix

        entries = upper.tocoo()
        matrix = spmatrix(entries.data, entries.row.astype("int64"), entries.col.astype("int64"))
        once = partial(cholmod.numeric, matrix, cholmod.symbolic(matrix, uplo="U"))
    return {"seconds": float(np.median(timeit.repeat(once, number=1, repeat=5)))}


def bym2() -> dict[str, float]:
    data, A = south()
    start = time.perf_counter()
    W = carpm.Neighbors(A, data.index)
    model = carpm.models.glmm(HOMICIDE.replace("HR80", "HOM80"), data, W, exposure=3 * data["PO80"])
    return scored(carpm.sample(model, method="nuts", per_area=False, **QUIET), start, ["beta", "sigma", "rho"])


def bym2_by_hand() -> dict[str, float]:
    """The usual non-centred BYM2 on pm.ICAR, with carpm's priors. Its scaling factor is not timed."""
    data, A = south()
    W = carpm.Neighbors(A)
    scaling = np.exp(np.log(carpm.IntrinsicStructure.from_graph(W).variances()).mean())
    start = time.perf_counter()
    X = data[TERMS].to_numpy()
    X = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    with pm.Model():
        beta = pm.Flat("beta", shape=6, initval=np.array([-9.0, 0, 0, 0, 0, 0]))
        sigma, rho = carpm.priors.PCSigma("sigma"), carpm.priors.PCMixing("rho", W)
        u, v = pm.ICAR("u", W=A.toarray().astype(int)), pm.Normal("v", shape=len(X))
        effect = sigma * (pm.math.sqrt(rho / scaling) * u + pm.math.sqrt(1 - rho) * v)
        pm.Poisson("y", 3 * data["PO80"].to_numpy() * pm.math.exp(X @ beta + effect), observed=data["HOM80"])
        fit = pm.sample(var_names=["beta", "sigma", "rho"], **PEER)
    return scored(fit, start, ["beta", "sigma", "rho"])


def bym2_memory(n: int) -> dict[str, float]:
    """A few short trajectories, which reach the sampler's peak memory."""
    data, A = simulated(n)
    start = time.perf_counter()
    model = carpm.models.glmm("count ~ x1", data, A)
    carpm.sample(
        model,
        10,
        2,
        per_area=False,
        tune=10,
        nuts={"max_treedepth": 3},
        compute_convergence_checks=False,
        **QUIET,
    )
    return {"seconds": time.perf_counter() - start}


def own_model(n: int) -> dict[str, float]:
    data, A = simulated(n)
    start = time.perf_counter()
    W = carpm.Neighbors(A)
    with pm.Model():
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * data["x1"].to_numpy()
        carpm.CAR(
            "y",
            W,
            carpm.priors.ModifiedJeffreys("rho", W),
            pm.HalfNormal("sigma", 10),
            mean,
            observed=data["y"],
        )
        fit = pm.sample(chains=2, **QUIET)
    return scored(fit, start, ["a", "b", "sigma", "rho"])


def reading(n: int) -> dict[str, float]:
    """Read a GAL file and a shuffled CSV whose ids have lost their zeros, and match them."""
    from carpm.formula.building import build_design
    from carpm.tables.reading import read_table

    data, A = simulated(n)
    with tempfile.TemporaryDirectory() as name:
        folder, data.index = Path(name), 1001 + data.index
        carpm.Neighbors(A, [f"{i:08}" for i in data.index]).write(folder / "map.gal")
        data.sample(frac=1, random_state=0).to_csv(folder / "table.csv", index_label="id")
        start = time.perf_counter()
        build_design(
            "y ~ x1 + x2",
            read_table(folder / "table.csv", ["id"]),
            carpm.Neighbors.read(folder / "map.gal"),
            "id",
        )
        return {"seconds": time.perf_counter() - start}

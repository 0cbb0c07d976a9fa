"""What run.py times for SAC and panels: from a frame and a fresh graph to 4,000 draws."""

import time

import numpy as np
import pandas as pd
import scipy.sparse as sp
from workloads import HOMICIDE, QUIET, TERMS, in_r, simulated, south

import carpm


def sac() -> dict[str, float]:
    """It includes each area's log likelihood."""
    data, A = south()
    start, W = time.perf_counter(), carpm.Neighbors(A, data.index)
    carpm.sample(carpm.models.spatial_lag(HOMICIDE, data, W, error_W=W), **QUIET)
    return {"seconds": time.perf_counter() - start}


def sacsarlm(method: str) -> dict[str, float]:
    data, A = south()
    return {"seconds": in_r(data[["HR80", *TERMS]], A, f"sacsarlm({HOMICIDE}, d, w, method = '{method}')")[0]}


def simulated_panel(n: int, periods: int) -> tuple[pd.DataFrame, sp.csr_array]:
    """Its rows run by period, as spreg needs."""
    A, rng = simulated(n)[1], np.random.default_rng(1)
    x = rng.normal(size=(2, n, periods))
    y = shocks = rng.normal(size=(n, 1)) + x[0] - x[1] + rng.normal(size=(n, periods))
    for _ in range(30):
        y = shocks + 0.5 * (A @ y) / A.sum(axis=1)[:, None]
    year, area = np.divmod(np.arange(n * periods), n)
    return pd.DataFrame({"area": area, "year": year, "x1": x[0].T.ravel(), "x2": x[1].T.ravel(), "y": y.T.ravel()}), A


def panel(n: int, periods: int) -> dict[str, float]:
    data, A = simulated_panel(n, periods)
    start = time.perf_counter()
    model = carpm.models.spatial_lag("y ~ x1 + x2", data, carpm.Neighbors(A), area="area", time="year")
    fit = carpm.sample(model, per_area=False, **QUIET)
    return {"seconds": time.perf_counter() - start, "rho": float(fit.posterior["rho"].mean())}


def spreg_panel(n: int, periods: int) -> dict[str, float]:
    import spreg
    from libpysal.weights import W

    data, A = simulated_panel(n, periods)
    weights = W.from_sparse(sp.csr_matrix(A))
    weights.transform = "r"
    start = time.perf_counter()
    estimate = spreg.Panel_FE_Lag(data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy(), weights)
    return {"seconds": time.perf_counter() - start, "rho": float(estimate.rho)}

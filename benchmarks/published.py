"""Poisson models whose posteriors are in print, and a Fay-Herriot model, by expectation propagation and by NUTS.

    python benchmarks/published.py FOLDER

The tables belong to others, so they are not here. FOLDER holds scotland.csv (id, y, E, aff) and nyc.csv (id, y, E),
and the pairs of neighbouring row numbers (focal, neighbor) in scotland_edges.csv, scotland_islands_edges.csv and
nyc_edges.csv.gz. It also holds glasgow.csv (id, observed, expected, year, jsa, price, pm10) and grapes.csv (grapehect,
var, hectares, workdays), with their edges. docs/validation.md gives their sources.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
from scipy.special import softmax

import carpm

LIP_CANCER = "y ~ I(aff / 10)"


def stan_priors(scale: float) -> dict[str, object]:
    return {"beta": pm.Normal.dist(0, scale), "sigma": pm.HalfNormal.dist(scale), "rho": pm.Beta.dist(0.5, 0.5)}


# The table, its edges, the formula, the options, and the printed mean and standard deviation of β, σ and ρ.
CASES = {
    "Scotland, GeoBUGS": (
        "scotland.csv",
        "scotland_islands_edges.csv",
        LIP_CANCER,
        {"field": "icar", "scale": False, "priors": {"sigma": carpm.priors.GammaPrecision.dist(0.5, 0.0005)}},
        [(-0.3006, 0.1155), (0.4474, 0.1204), (0.6664, 0.1198)],
    ),
    "Scotland, Stan": (
        "scotland.csv",
        "scotland_edges.csv",
        LIP_CANCER,
        {"priors": stan_priors(5)},
        [(-0.217, 0.129), (0.365, 0.134), (0.514, 0.0885), (0.878, 0.144)],
    ),
    "New York, Stan": (
        "nyc.csv",
        "nyc_edges.csv.gz",
        "y ~ 1",
        {"priors": stan_priors(1)},
        [(-6.61, 0.0232), (1.18, 0.0335), (0.540, 0.040)],
    ),
    # CARBayesST centres its field, so its intercept is another one. It prints σ², and intervals.
    "Glasgow, CARBayesST": (
        "glasgow.csv",
        "glasgow_edges.csv",
        "observed ~ jsa + price + pm10 + spacetime(year, time='ar1', space='leroux', stationary=False, name='u')",
        {
            "field": None,
            "exposure": "expected",
            "priors": {"u_sigma": carpm.priors.GammaPrecision.dist(1, 0.01), "u_ar": pm.Uniform.dist(0, 1)},
        },
        [
            (np.nan, np.nan),
            (0.0673, (0.0773 - 0.0570) / 3.92),
            (-0.1944, (0.2357 - 0.1538) / 3.92),
            (0.0334, (0.0445 - 0.0217) / 3.92),
            (0.0588, (0.0691 - 0.0496) / 3.92),
            (0.568, (0.730 - 0.408) / 3.92),
            (0.756, (0.816 - 0.694) / 3.92),
        ],
    ),
}


def graph_of(path: Path, n: int) -> carpm.Neighbors:
    edges = pd.read_csv(path)
    half = sp.csr_array((np.ones(len(edges)), (edges.focal, edges.neighbor)), (n, n))
    return carpm.Neighbors(half + half.T)


def fay_herriot(folder: Path) -> None:
    """The largest misses in the areas' means and standard deviations, against dense quadrature over σ and ρ."""
    data = pd.read_csv(folder / "grapes.csv")
    W, X, y = (
        graph_of(folder / "grapes_edges.csv", len(data)),
        data[["hectares", "workdays"]].to_numpy(),
        data.grapehect,
    )
    A, logs, moments = W.sparse.toarray(), [], []
    for rho in np.linspace(0, 1, 41)[:-1] + 1 / 80:
        unit = np.linalg.inv(rho * (np.diag(A.sum(axis=1)) - A) + (1 - rho) * np.eye(W.n))
        for sigma in np.arange(0.25, 30, 0.5):
            Q = np.linalg.inv(sigma**2 * unit + np.diag(data["var"]))
            P = Q - Q @ X @ np.linalg.solve(X.T @ Q @ X, X.T @ Q)
            logs.append((np.linalg.slogdet(Q)[1] - np.linalg.slogdet(X.T @ Q @ X)[1] - y @ P @ y) / 2)
            means = y - data["var"] * (P @ y)
            moments.append([means, means**2 + data["var"] - data["var"] ** 2 * np.diag(P)])
    mean, square = np.tensordot(softmax(logs), moments, 1)
    sd, options = np.sqrt(square - mean**2), {"se": data["var"] ** 0.5, "priors": {"sigma": pm.Uniform.dist(0, 30)}}
    model = carpm.models.glmm(
        "grapehect ~ 0 + hectares + workdays", data, W, family="gaussian", field="leroux", **options
    )
    table = carpm.area_means(model, carpm.sample(model, 25_000, method="ep", random_seed=1, progressbar=False))
    print(f"Grapes: means {np.abs((table['mean'] - mean) / sd).max():.3f}, sds {np.abs(table.sd / sd - 1).max():.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print("| source | method | misses, in printed standard deviations |\n| --- | --- | --- |")
    for name, (table, edges, formula, options, printed) in CASES.items():
        data, (means, sds) = pd.read_csv(Path(sys.argv[1], table)), np.transpose(printed)
        data["area"] = data["id"].factorize()[0]
        W = graph_of(Path(sys.argv[1], edges), data["id"].nunique())
        model = carpm.models.glmm(formula, data, W, area="area", **{"exposure": "E"} | options)
        for method in ("ep", "nuts"):
            fit = carpm.sample(model, method=method, random_seed=1, progressbar=False)
            found = carpm.summary(fit)["mean"]
            if "u_sigma" in found:
                found["u_sigma"] = float((fit.posterior["u_sigma"] ** 2).mean())
            misses = ", ".join(f"{key} {miss:+.2f}" for key, miss in ((found - means) / sds).items())
            print(f"| {name} | {method} | {misses} |", flush=True)
    fay_herriot(Path(sys.argv[1]))

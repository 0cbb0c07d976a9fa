"""Poisson models whose posteriors are in print, by expectation propagation and by NUTS.

    python benchmarks/published.py FOLDER

The tables belong to others, so they are not here. FOLDER holds scotland.csv (id, y, E, aff) and nyc.csv (id, y, E),
and the pairs of neighbouring row numbers (focal, neighbor) in scotland_edges.csv, scotland_islands_edges.csv and
nyc_edges.csv.gz. docs/validation.md gives their sources.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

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
}


def graph_of(path: Path, n: int) -> carpm.Neighbors:
    edges = pd.read_csv(path)
    half = sp.csr_array((np.ones(len(edges)), (edges.focal, edges.neighbor)), (n, n))
    return carpm.Neighbors(half + half.T)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print("| source | method | misses, in printed standard deviations |\n| --- | --- | --- |")
    for name, (table, edges, formula, options, printed) in CASES.items():
        data, (means, sds) = pd.read_csv(Path(sys.argv[1], table)), np.transpose(printed)
        model = carpm.models.glmm(formula, data, graph_of(Path(sys.argv[1], edges), len(data)), exposure="E", **options)
        for method in ("ep", "nuts"):
            found = carpm.summary(carpm.sample(model, method=method, random_seed=1, progressbar=False))["mean"]
            misses = ", ".join(f"{key} {miss:+.2f}" for key, miss in ((found - means) / sds).items())
            print(f"| {name} | {method} | {misses} |", flush=True)

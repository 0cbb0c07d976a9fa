"""A national problem: Spain's 7,907 municipalities in 25 periods, with a type III interaction.

    python benchmarks/national.py FOLDER [AREAS] [dask]

FOLDER holds spain.csv.gz (id, obs, exp) and spain_edges.csv.gz (focal, neighbor), from R's bigDM. The counts are
simulated on that map, round its expected counts. AREAS keeps only the first so many. With `dask`, the search over the
parameters runs on a local cluster, and the summary that it prints should be the same.
"""

import resource
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from distributed import Client

import carpm

PERIODS = 25


def problem(folder: Path, areas: int | None) -> tuple[pd.DataFrame, carpm.Neighbors]:
    expected, edges = pd.read_csv(folder / "spain.csv.gz")["exp"].to_numpy(), pd.read_csv(folder / "spain_edges.csv.gz")
    links = sp.csr_array((np.ones(len(edges)), (edges["focal"], edges["neighbor"])), (len(expected),) * 2)
    A, expected, rng = (links + links.T)[:areas, :areas], expected[:areas], np.random.default_rng(0)
    maps = shocks = rng.normal(size=(len(expected), 1 + PERIODS))
    for _ in range(50):
        maps = shocks + 0.97 * (A @ maps) / np.maximum(A.sum(axis=1), 1)[:, None]
    maps = (maps - maps.mean(axis=0)) / maps.std(axis=0)
    eta = 0.25 * maps[:, :1] + 0.1 * maps[:, 1:] + 0.15 * np.sin(np.arange(PERIODS) / 5)
    area, year = np.divmod(np.arange(eta.size), PERIODS)
    columns = {"area": area, "year": 1991 + year, "expected": expected[area]}
    return pd.DataFrame(columns | {"y": rng.poisson(expected[area] * np.exp(eta.ravel()))}), carpm.Neighbors(A)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    data, W = problem(Path(sys.argv[1]), next((int(word) for word in sys.argv[2:] if word.isdigit()), None))
    with Client(threads_per_worker=1, dashboard_address=None) if "dask" in sys.argv else nullcontext() as client:
        start, formula = time.perf_counter(), "y ~ rw(year) + spacetime(year, time='iid')"
        model = carpm.models.glmm(formula, data, W, area="area", exposure="expected")
        fit = carpm.sample(model, 250, method="ep", per_area=False, random_seed=1, executor=client)
        carpm.relative_risk(model, fit)
        minutes, peak = (time.perf_counter() - start) / 60, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(carpm.summary(fit)[["median", "lower", "upper"]].to_string(float_format="{:.8f}".format))
    print(f"{minutes:.1f} minutes, {peak / (1e9 if sys.platform == 'darwin' else 1e6):.1f} GB in this process")

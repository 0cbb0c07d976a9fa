"""Rerun the simulation studies of De Oliveira (2009) and Keefe et al. (2019), as Markdown tables.

python benchmarks/papers.py de_oliveira   # Tables 1 to 4 for the paper's three priors, timed
python benchmarks/papers.py more          # the same for ML and the two priors that the paper lacks
python benchmarks/papers.py keefe
"""

import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

import carpm

# The paper's figures in thousandths (errors in units of 1e-5), by method: σ² = 0.1 then 2, p = 1 then 3, then ρ.
PRINTED = {
    ("sigma2", "coverage"): {
        "independence_jeffreys": [957, 950, 950, 948, 939, 950, 937, 947, 948, 944, 942, 955],
        "jeffreys_rule": [958, 946, 951, 933, 932, 950, 934, 948, 950, 936, 936, 953],
        "uniform": [961, 956, 944, 949, 940, 943, 938, 950, 944, 950, 947, 943],
        "ml": [934, 935, 946, 940, 896, 932, 912, 932, 943, 898, 897, 940],
    },
    ("rho", "coverage"): {
        "independence_jeffreys": [952, 952, 968, 948, 954, 978, 948, 948, 974, 949, 947, 968],
        "jeffreys_rule": [952, 947, 955, 939, 929, 931, 950, 949, 962, 926, 925, 922],
        "uniform": [965, 964, 878, 966, 969, 884, 961, 960, 893, 963, 958, 886],
        "ml": [935, 932, 917, 918, 920, 906, 932, 927, 920, 906, 908, 893],
    },
    ("sigma2", "mean_absolute_error"): {
        "independence_jeffreys": [1130, 1136, 1140, 1144, 1183, 1172, 23737, 23292, 23282, 23043, 23636, 23524],
        "jeffreys_rule": [1132, 1132, 1140, 1156, 1187, 1173, 23678, 23160, 23310, 23404, 23520, 23461],
        "uniform": [1126, 1134, 1217, 1140, 1177, 1237, 23666, 23166, 24953, 22950, 23462, 25093],
        "ml": [1134, 1130, 1140, 1164, 1194, 1176, 23702, 23147, 23234, 23610, 23602, 23570],
    },
    ("rho", "mean_absolute_error"): {
        "independence_jeffreys": [5750, 5410, 1486, 6012, 5756, 1525, 5761, 5307, 1375, 6125, 5872, 1604],
        "jeffreys_rule": [5632, 5421, 1906, 6134, 6361, 2850, 5727, 5372, 1760, 6268, 6232, 2961],
        "uniform": [5090, 4856, 2562, 5205, 5120, 2930, 5127, 4865, 2415, 5316, 5110, 2965],
        "ml": [5473, 5277, 2263, 5991, 6310, 9713, 5570, 5246, 2110, 6127, 6144, 3462],
    },
}  # fmt: skip
SCENARIOS = list(product([0.1, 2], [1, 3], [0.05, 0.12, 0.25]))


def show(header: list[str], rows: list[list[str]]) -> None:
    print("\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n")


def de_oliveira(methods: list[str], executor: Executor) -> None:
    W, X = (
        carpm.Neighbors.lattice(10, 10),
        np.column_stack([np.ones(100), *np.indices((10, 10)).reshape(2, -1) + 1]),
    )
    common = {
        "kind": "homogeneous",
        "methods": methods,
        "replicates": 1500,
        "draws": 3000,
        "executor": executor,
    }
    results = [
        carpm.calibrate(W, rho=rho, sigma=variance**0.5, X=X[:, :p], beta=[10, 1, 1][:p], random_seed=seed, **common)
        for seed, (variance, p, rho) in enumerate(SCENARIOS)
    ]
    for (parameter, score), printed in PRINTED.items():
        unit, digits, rows, z = (1, 3, [], []) if score == "coverage" else (100, 2, [], [])
        for (k, scenario), result in zip(enumerate(SCENARIOS), results):
            rows.append([str(value) for value in scenario])
            for method in methods:
                value, error = result.loc[(method, parameter), [score, f"{score}_se"]] * unit
                cell = f"{value:.{digits}f} ± {error:.{digits}f}"
                if method in printed:
                    cell += f" ({printed[method][k] / 1000:.{digits}f})"
                    z.append(abs(value - printed[method][k] / 1000) / (error * np.sqrt(2)))
                rows[-1].append(cell)
        print(
            f"{score} of {parameter}: {np.sum(np.array(z) < 3)} of {len(z)} within three standard errors of the paper\n"
        )
        show(["σ²", "p", "ρ", *methods], rows)


def keefe(executor: Executor) -> None:
    methods, rows = ["reference", "gamma_carbayes", "gamma_best"], []
    for seed, (side, tau_c) in enumerate(product([5, 7, 10], [0.01, 0.032, 0.1, 0.32, 1, 3.2, 10])):
        X = np.column_stack([np.ones(side**2), np.random.default_rng(side).normal(size=(side**2, 5))])
        truth = {"tau_c": tau_c, "sigma": 2**0.5, "X": X, "beta": [-3, -2, -1, 1, 2, 3]}
        table: pd.DataFrame = carpm.calibrate(
            carpm.Neighbors.lattice(side, side),
            "icar",
            methods=methods,
            random_seed=seed,
            executor=executor,
            **truth,
        ).xs("tau_c", level="parameter")
        cells = [
            f"{row.coverage:.3f} ± {row.coverage_se:.3f}, {row.interval_length:.3g}, {row.mean_squared_error:.3g}"
            for row in table.itertuples()
        ]
        rows.append([str(side**2), str(tau_c), *cells])
    show(["n", "τ_c", *methods], rows)


if __name__ == "__main__":
    if sys.argv[1:] not in (["de_oliveira"], ["more"], ["keefe"]):
        sys.exit(__doc__)
    start = time.perf_counter()
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "keefe":
            keefe(pool)
        elif sys.argv[1] == "more":
            de_oliveira(["ml", "modified_jeffreys", "reference"], pool)
        else:
            de_oliveira(["independence_jeffreys", "jeffreys_rule", "uniform"], pool)
    print(f"{time.perf_counter() - start:.0f} s")

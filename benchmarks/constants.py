"""The error and the cost of each way to the normalising constant, on rook lattices at ρ = 0.2."""

import time
import warnings

import numpy as np

import carpm
from carpm.linalg.logdet import log_determinant

warnings.simplefilter("ignore", carpm.CarpmWarning)
print("| areas | log k | exact (sparse) | one step | path | Barry and Pace |\n" + "| --- " * 6 + "|")
for side in (16, 40, 100):
    waves = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    truth = -np.log1p(-0.2 * (waves[:, None] + waves)).sum() / 2
    W = carpm.Neighbors.lattice(side, side)
    start = time.perf_counter()
    exact = -log_determinant(W, "homogeneous", "sparse").pencil.factor([1, 0.2]).logdet() / 2
    cells = [f"{exact - truth:+.0e}, {time.perf_counter() - start:.3f} s"]
    for estimator, options in (
        (carpm.simulated_constant, {}),
        (carpm.simulated_constant, {"steps": max(20, side // 2)}),
        (carpm.barry_pace_constant, {}),
    ):
        start = time.perf_counter()
        found = estimator(W, 0.2, "homogeneous", random_seed=1, **options)
        size = f", ESS {found.effective_sample_size:.0f}" if estimator is carpm.simulated_constant else ""
        cells.append(
            f"{found.log_k - truth:+.2f} ± {found.standard_error:.2f}{size}, {time.perf_counter() - start:.1f} s"
        )
    print(f"| {side**2:,} | {truth:.2f} | " + " | ".join(cells) + " |")

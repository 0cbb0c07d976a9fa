"""Coverage of the auto-models' 95% intervals, with and without the curvature adjustment.

The intervals are those of the pseudo-posterior's normal limit, which needs no sampler for each data set.
"""

import numpy as np

import carpm
from carpm.likelihood.pseudo_likelihood import curvature_adjustment
from carpm.structures.gibbs import AutoModel

REPLICATES = 500
rng = np.random.default_rng(0)
A, X = carpm.Neighbors.lattice(30, 30).sparse, np.column_stack([np.ones(900), rng.normal(size=900)])
print("| model | ρ | adjusted: intercept, slope, ρ | plain |\n" + "| --- " * 4 + "|")
for name, trials, truth in [
    ("autologistic", np.ones(900), [-0.6, 0.7, 0.3]),
    ("autologistic", np.ones(900), [-1.8, 0.7, 0.9]),
    ("autologistic, 4 trials", np.full(900, 4), [-1.6, 0.5, 0.2]),
    ("auto-Poisson", None, [1.5, 0.4, -0.12]),
]:
    model, z = AutoModel(A, trials), []
    for _ in range(REPLICATES):
        estimate, root, adjustment = curvature_adjustment(model, X, model.draw(X @ truth[:2], truth[2], 500, rng))
        z.append([(estimate - truth) / np.linalg.norm(r, axis=1) for r in (root, adjustment @ root)])
    cells = [", ".join(f"{share:.3f}" for share in row) for row in (np.abs(z) < 1.96).mean(axis=0)]
    print(f"| {name} | {truth[2]} | {cells[0]} | {cells[1]} |")

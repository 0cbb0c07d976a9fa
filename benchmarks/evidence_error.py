"""The leading term that expectation propagation leaves out of log p(y | θ), at the mode of θ, by dense algebra.

It is the sum over pairs of areas of their cumulants' products (Opper, Paquet and Winther 2013).
"""

import warnings

import numpy as np
from workloads import simulated

import carpm
from carpm.base import Workers
from carpm.latent.expectation_propagation import approximate
from carpm.latent.hyperposterior import Explorer


def neglected_term(model: object) -> float:
    with Workers(1) as workers:
        explorer = Explorer(model.recipe.description.model(), workers)
        explorer.first_mode()
    best = explorer.best()
    found = approximate(explorer.model.problem(best.u, best.start))
    covariance = found.gaussian.predictor(*found.gaussian.response(np.eye(len(found.gaussian.eta))))
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd) - np.eye(len(sd))
    third, fourth = found.tilted.skewness, found.tilted.excess_kurtosis
    return third @ correlation**3 @ third / 12 + fourth @ correlation**4 @ fourth / 48


warnings.simplefilter("ignore", carpm.CarpmWarning)
south = carpm.datasets.load("south")
homicides = carpm.models.glmm("HOM80 ~ RD80 + PS80", south, carpm.Neighbors.contiguity(south), exposure="PO80")
print(f"South: {neglected_term(homicides):.3f}")
for n in (400, 1600, 6400):
    data, A = simulated(n)
    signal = data["y"] - data["x1"] + data["x2"]
    risk = np.exp(0.8 * (A @ signal) / A.sum(axis=1))
    data["count"] = np.random.default_rng(1).poisson(0.5 * risk / risk.mean())
    print(f"{n:,} areas, with one case in two: {neglected_term(carpm.models.glmm('count ~ 1', data, A)):.3f}")

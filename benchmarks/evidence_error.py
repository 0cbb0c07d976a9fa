"""What expectation propagation leaves out of log p(y | θ), at the mode of θ, by dense algebra.

The leading term is the sum over all pairs of areas of their cumulants' products (Opper, Paquet and Winther 2013).
carpm's correction counts only neighbours.
"""

import warnings

import numpy as np
import pymc as pm
from workloads import simulated

import carpm
from carpm.base import Workers
from carpm.graph.reader import read
from carpm.latent.approximation import modes_of, solved


def neglected_term(model: pm.Model) -> float:
    description = read(model).description
    with Workers(1) as workers:
        search, _, modes = modes_of(description, workers)
    found = solved(description.problems(modes[0].u[None])[0], search.nearest(modes[0].u).start)
    covariance = found.gaussian.predictor(*found.gaussian.response(np.eye(len(found.gaussian.eta))))
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd) - np.eye(len(sd))
    third, fourth = found.tilted.skewness, found.tilted.excess_kurtosis
    return third @ correlation**3 @ third / 12 + fourth @ correlation**4 @ fourth / 48 - found.correction()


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

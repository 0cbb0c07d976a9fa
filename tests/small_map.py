"""Twelve areas in three pieces, with every family and field of a mixed model and their dense counterparts."""

import dense
import numpy as np
from helpers import frame, pieces
from scipy import stats
from scipy.special import expit

from carpm import Neighbors, models

A = pieces()
N, W = len(A), Neighbors(A, ids=range(len(A)))
SCALED = dense.scaled_covariance(A, W.components.to_numpy())
DATA = frame(N).assign(k=[0, 3, 1, 0, 9, 4, 2, 7, 0, 5, 1, 6], size=np.arange(9.0, 21), flag=[0, 1, 1, 0] * 3)
# Options, and SciPy's density given η and the family's own parameter.
FAMILIES = {
    "poisson": ("k", {"exposure": "size"}, lambda y, eta, m, _: stats.poisson.logpmf(y, m * np.exp(eta))),
    "negative_binomial": (
        "k",
        {"exposure": "size"},
        lambda y, eta, m, a: stats.nbinom.logpmf(y, a, a / (a + m * np.exp(eta))),
    ),
    "zero_inflated_poisson": (
        "k",
        {"exposure": "size"},
        lambda y, eta, m, psi: np.log(psi * stats.poisson.pmf(y, m * np.exp(eta)) + (1 - psi) * (y == 0)),
    ),
    "binomial": ("k", {"trials": "size"}, lambda y, eta, m, _: stats.binom.logpmf(y, m, expit(eta))),
    "bernoulli": ("flag", {}, lambda y, eta, m, _: stats.bernoulli.logpmf(y, expit(eta))),
    "gaussian": ("y", {}, lambda y, eta, m, s: stats.norm.logpdf(y, eta, s)),
}
FIELDS = ["bym2", "icar", "leroux", "car", "sar"]


def build(family, field, data=DATA, **options):
    """The dense counterparts sum to zero in each part; test_parts.py has those with levels."""
    response, sizes, _ = FAMILIES[family]
    return models.glmm(f"{response} ~ x", data, W, family=family, field=field, **{"parts": "pooled"} | sizes | options)


def own_parameter(values):
    return next((values[name] for name in ("alpha", "psi", "noise") if name in values), None)


def unit_covariance(field, values):
    if field in ("bym2", "icar"):
        return SCALED
    rho = values["rho"]
    return (
        np.linalg.inv(rho * dense.laplacian(A) + (1 - rho) * np.eye(N))
        if field == "leroux"
        else dense.covariance(field, A, rho)
    )


def effect_covariance(field, values):
    """Of `spatial`."""
    if field is None:
        return np.zeros((N, N))
    unit = unit_covariance(field, values)
    return values["sigma"] ** 2 * (values["rho"] * unit + (1 - values["rho"]) * np.eye(N) if field == "bym2" else unit)

from itertools import product

import numpy as np
import pymc as pm
import pytest
from helpers import FALSE_ALARM, draw, logp
from scipy import stats
from scipy.special import comb, expit, gammaln, softmax

import carpm
from carpm import Neighbors


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(
    ("shape", "top", "make", "base", "rho"),
    [
        ((3, 3), 1, carpm.AutoLogistic.dist, lambda y: 0 * y, 0.6),
        (
            (2, 2),
            3,
            lambda *a, **k: carpm.AutoLogistic.dist(*a, trials=3, **k),
            lambda y: np.log(comb(3, y)),
            0.3,
        ),
        ((1, 3), 12, carpm.AutoPoisson.dist, lambda y: -gammaln(y + 1), -0.4),
    ],
)
def test_gibbs_draws_against_enumeration(shape, top, make, base, rho):
    W = Neighbors.lattice(*shape)
    mu, states = np.linspace(-1.2, 0.2, W.n), np.array(list(product(range(top + 1), repeat=W.n)))
    chances = softmax(states @ mu + rho * (states @ W.sparse * states).sum(axis=1) / 2 + base(states).sum(axis=1))
    draws = draw(make(W, rho, mu, sweeps=50, size=20_000))
    counts = np.bincount(draws @ (top + 1) ** np.arange(W.n)[::-1], minlength=len(states))
    cell = np.unique(np.where(chances * 20_000 > 10, np.arange(len(states)), -1), return_inverse=True)[
        1
    ]  # pools rare states
    assert stats.chisquare(np.bincount(cell, counts), 20_000 * np.bincount(cell, chances)).pvalue > FALSE_ALARM


def test_logp_is_the_pseudo_likelihood():
    W, y = Neighbors.lattice(2, 3), np.array([0, 2, 1, 1, 0, 2])
    eta = 0.2 - 0.3 * W.sparse @ y
    assert logp(carpm.AutoLogistic.dist(W, -0.3, 0.2, 2), y) == pytest.approx(
        stats.binom.logpmf(y, 2, expit(eta)).sum()
    )
    assert logp(carpm.AutoPoisson.dist(W, -0.3, 0.2), y) == pytest.approx(stats.poisson.logpmf(y, np.exp(eta)).sum())
    with pm.Model(), pytest.warns(carpm.CarpmWarning, match="pseudo-likelihood"):
        carpm.AutoLogistic("latent", W, 0.1)

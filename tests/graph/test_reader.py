"""Random models are either read exactly, or declined."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import PYTHON, one_in

import carpm
from carpm import Neighbors
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.latent.general import Solver

W, rng = Neighbors.lattice(2, 3), np.random.default_rng(0)
AREA, GROUP, X = rng.permutation(np.arange(9) % 6), np.arange(9) % 3, rng.normal(size=(9, 2))


def scale(name, **options):
    return pm.HalfNormal(f"{name}_sigma", **options)


def share(name):
    return pm.Beta(f"{name}_rho", 2, 2)


def correlated(n):
    root = pm.LKJCholeskyCov(f"{n}_root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0]
    return (root @ carpm.ICAR(n, W, shape=(2, 6)))[GROUP % 2, AREA]


# Each gives a value for each of the nine rows.
AFFINE = {
    "coefficients": lambda n: pm.Data(f"{n}_X", X) @ pm.Normal(n, 1, [2, 3]),
    "flat": lambda n: pm.Flat(n) * (X[:, 0] + rng.normal(size=9)),
    "centred": lambda n: pm.Normal(n, pm.Normal(f"{n}_mean"), scale(n), shape=3)[GROUP],
    "log scale": lambda n: (pt.exp(pm.Normal(f"{n}_log")) * pm.Normal(n, shape=3))[GROUP],
    "loading": lambda n: pm.Normal(f"{n}_loading", 1) * carpm.ICAR(n, W)[AREA],
    "bym2": lambda n: carpm.BYM2(n, W, share(n), scale(n), mu=pm.Normal(f"{n}_mean"))[AREA],
    "batch": lambda n: (carpm.Leroux(n, W, share(n), scale(n, shape=2), shape=(2, 6))[:, AREA].T * X).sum(axis=1),
    "sar": lambda n: -carpm.SAR(n, W, share(n))[AREA] / scale(n),
    "cholesky": correlated,
    "zero sum": lambda n: pm.ZeroSumNormal(n, scale(n), shape=3)[GROUP],
    "walk": lambda n: pm.GaussianRandomWalk(n, 0.3, scale(n), init_dist=pm.Normal.dist(1, 2), shape=3)[GROUP],
    "cumulative": lambda n: pt.concatenate([[0.5], pm.Normal(n, shape=2).cumsum()])[GROUP],
    "mvnormal": lambda n: pm.MvNormal(n, np.arange(3.0), scale(n) * np.eye(3) + 0.5)[GROUP],
    "switch": lambda n: pt.where(X[:, 1] > 0, pm.Normal(n), pm.Normal(f"{n}_other", shape=(3, 3)).reshape((9,))),
    "set": lambda n: pt.set_subtensor(pt.ones(9)[2:5], pm.Normal(n, shape=3) - pm.Normal(f"{n}_shift")),
    "stack": lambda n: pt.stack([pm.Normal(n), 0.0, pm.Normal(f"{n}_other", shape=2).mean()])[GROUP],
    "heavy tails": lambda n: pm.StudentT(n, 4) * X[:, 1] + pm.Normal(f"{n}_intercept"),
}
# These look Gaussian or affine, and are not.
TRAPS = {
    "ordered": lambda n: pm.Normal(n, shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2])[GROUP],
    "truncated": lambda n: pm.TruncatedNormal(n, lower=0, shape=3)[GROUP],
    "bent": lambda n: pt.tanh(pm.Normal(n)) * X[:, 0],
    "largest": lambda n: pm.Normal(n, shape=3).max(),
    "bent mean": lambda n: pm.Normal(n, pt.exp(pm.Normal(f"{n}_log")), shape=3)[GROUP],
    "quotient": lambda n: pm.Normal(n, shape=3)[GROUP] / pm.Normal(f"{n}_below", 9),
    "collision": lambda n: pt.inc_subtensor(pt.zeros(9)[[1, 1, 2]], pm.Normal(n, shape=3)),
    "chosen": lambda n: pm.Normal(n, shape=3)[pt.argmax(pm.Uniform(f"{n}_pick", shape=3))],
}


def dense_log_posterior(model, reading, u):
    """Given θ the log density must be quadratic in the latent values, so differences give its integral."""
    function, start = model.compile_logp(mode=PYTHON), model.initial_point()
    names = [model.rvs_to_values[rv].name for rv in reading.latent]
    theta = {model.rvs_to_values[rv].name: value for rv, value in zip(reading.theta, reading.values_at(u))}
    ends = np.cumsum([start[name].size for name in names])

    def logp(x):
        return function(theta | {k: part.reshape(start[k].shape) for k, part in zip(names, np.split(x, ends[:-1]))})

    unit, base = np.eye(ends[-1]), logp(np.zeros(ends[-1]))
    steps, hessian = np.array([logp(e) - base for e in unit]), np.zeros((ends[-1], ends[-1]))
    for i, j in zip(*np.triu_indices(ends[-1])):
        hessian[i, j] = hessian[j, i] = logp(unit[i] + unit[j]) - base - steps[i] - steps[j]
    gradient = steps - np.diag(hessian) / 2
    mode = np.linalg.solve(-hessian, gradient)
    assert logp(mode) == pytest.approx(base + gradient @ mode / 2)
    return logp(mode) - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2


@pytest.mark.parametrize("seed", one_in(13, range(len(AFFINE) + len(TRAPS)), touch_pymc=True))
def test_a_random_model_is_read_exactly_or_declined(seed):
    rng, pieces = np.random.default_rng(seed), AFFINE | TRAPS
    chosen = [list(pieces)[seed], rng.choice(["coefficients", "centred", "zero sum", "cumulative", "heavy tails"])]
    with pm.Model() as model:
        mean = sum(pieces[kind](f"v{k}") for k, kind in enumerate(chosen))
        pm.Normal("y", mean, pm.LogNormal("noise"), observed=rng.normal(size=9))
    try:
        reading = read(model)
    except Declined:
        assert chosen[0] in TRAPS
        return
    assert "v0" in [rv.name for rv in reading.latent] or chosen[0] in (*TRAPS, "heavy tails")
    u = reading.start + rng.normal(0, 0.4, len(reading.start))
    # The quadrature is exact for a Gaussian row, and sites that have settled leave an error of second order.
    assert Solver(reading.description()).log_posterior(u[None])[0] == pytest.approx(
        dense_log_posterior(model, reading, u), abs=1e-3
    )


def test_what_is_declined_is_named():
    def reason(effect):
        with pm.Model():
            pm.Poisson("y", pt.exp(pm.Normal("a") + effect()), observed=np.arange(30))
            return carpm.explain().reason

    assert "k is discrete" in reason(lambda: pm.Bernoulli("k", 0.5))
    assert "t is no Gaussian that carpm knows, so it has 30 hyper" in reason(lambda: pm.StudentT("t", 4, shape=30))
    assert "multiplies another latent" in reason(lambda: pm.Normal("u", shape=30) * pm.Normal("v", shape=30))


@pytest.mark.slow
@pytest.mark.parametrize("family", [pm.ZeroInflatedPoisson, pm.HurdlePoisson])
def test_a_mixture_with_zeros_has_a_site_for_each_distinct_predictor(family):
    with pm.Model() as model:
        family("y", pm.Beta("psi", 2, 2), np.arange(1, 10) * pt.exp(pm.Normal("u", shape=3))[GROUP], observed=AREA)
    assert read(model).pattern.shape == (3, 3)

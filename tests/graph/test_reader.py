"""Random models are either read exactly, or declined."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import PYTHON, one_in
from pytensor.compile.mode import Mode
from scipy import stats
from scipy.special import expit

import carpm
from carpm import Neighbors
from carpm.base import Workers
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.hyperparameters.target import Record
from carpm.latent.nodes import Nodes

W, rng = Neighbors.lattice(2, 3), np.random.default_rng(0)
AREA, GROUP, X = rng.permutation(np.arange(9) % 6), np.arange(9) % 3, rng.normal(size=(9, 2))

INTERACTION = carpm.IntrinsicStructure.interaction(W, carpm.IntrinsicStructure.random_walk(3))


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
    "anisotropic": lambda n: carpm.AnisotropicICAR(n, 2, 3, share(n), scale(n))[AREA],
    "circle": lambda n: carpm.CircularCAR(n, 3, share(n), scale(n))[GROUP],
    "outcomes": lambda n: carpm.MultivariateCAR(n, W, share(n), chol=scale(n) * np.tril(X[:2] ** 2))[AREA, GROUP % 2],
    "interaction": lambda n: carpm.IntrinsicGMRF(n, INTERACTION, scale(n), scale=True)[3 * AREA + GROUP],
    "pymc's car": lambda n: pm.CAR(n, np.zeros(6), W.sparse.toarray(), share(n), scale(n))[AREA],
    "pymc's icar": lambda n: scale(n) * pm.ICAR(n, W.sparse.toarray().astype(int), 0.7, 0.1)[AREA],
    "ar": lambda n: pm.AR(n, [share(n), -0.2], scale(n), init_dist=pm.Normal.dist(0, 2), shape=6)[AREA],
    "two loadings": lambda n: scale(n, shape=3)[GROUP] * carpm.Leroux(n, W, share(n))[AREA],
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
    mode = Mode("py", "o2") if model["v0"].owner.op.name == "car" else PYTHON  # its graph runs only once rewritten
    function, start = model.compile_logp(mode=mode), model.initial_point()
    names = [model.rvs_to_values[rv].name for rv in reading.latent]
    theta = {model.rvs_to_values[rv].name: value for rv, (value,) in zip(reading.theta.rvs, reading.theta.values(u))}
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
    u, d = reading.theta.start + rng.normal(0, 0.4, (2, len(reading.theta.start))), len(reading.theta.start)
    with Workers(1) as workers:
        record = Record(Nodes(reading.description, workers))
        (ours, slopes), step = record.evaluate(u), 1e-4 * rng.normal(size=d)
        ends = record.evaluate(u[0] + np.outer([1, -1], step))[0]
    theirs = np.array([dense_log_posterior(model, reading, point[None]) for point in u])
    if chosen[0] in ("pymc's car", "pymc's icar"):  # PyMC leaves out their constants
        theirs += ours[0] - theirs[0]
    assert ours == pytest.approx(theirs, abs=1e-5)
    assert 2 * slopes[0] @ step == pytest.approx(ends[0] - ends[1], rel=1e-4)


def test_what_is_declined_is_named():
    def reason(effect):
        with pm.Model():
            pm.Poisson("y", pt.exp(pm.Normal("a") + effect()), observed=np.arange(30))
            return carpm.explain().reason

    assert "k is discrete" in reason(lambda: pm.Bernoulli("k", 0.5))
    assert "t is no Gaussian that carpm knows, so it has 30 hyper" in reason(lambda: pm.Gamma("t", 4, 1, shape=30))
    assert "multiplies another latent" in reason(lambda: pm.Normal("u", shape=30) * pm.Normal("v", shape=30))


@pytest.mark.slow
@pytest.mark.parametrize("family", [pm.ZeroInflatedPoisson, pm.HurdlePoisson])
def test_a_mixture_with_zeros_has_a_site_for_each_distinct_predictor(family):
    with pm.Model() as model:
        family("y", pm.Beta("psi", 2, 2), np.arange(1, 10) * pt.exp(pm.Normal("u", shape=3))[GROUP], observed=AREA)
    description = read(model).description
    assert len(description.site_rows) == 3 and description.likelihood.is_smooth == (family is pm.ZeroInflatedPoisson)


@pytest.mark.parametrize(
    ("observe", "is_family"),
    [
        (lambda eta: pm.Poisson("y", (1 + AREA) * pt.exp(eta), observed=GROUP), True),
        (lambda eta: pm.NegativeBinomial("y", mu=2 * pt.exp(eta), alpha=scale("y"), observed=GROUP), True),
        (lambda eta: pm.Binomial("y", 2 + AREA, logit_p=eta, observed=GROUP), True),
        (lambda eta: pm.Bernoulli("y", pm.math.invlogit(eta), observed=GROUP % 2), True),
        (lambda eta: pm.Normal("y", eta, 1 + AREA, observed=GROUP), True),
        (lambda eta: pm.Poisson("y", pt.softplus(eta), observed=GROUP), False),
        (lambda eta: pm.Poisson("y", scale("y") * pt.exp(eta), observed=GROUP), False),
        (lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=GROUP % 2), False),
        (lambda eta: pm.Normal("y", eta, scale("y", shape=3)[GROUP], observed=GROUP), False),
        (lambda eta: pm.Normal("y", 0, pt.exp(eta), observed=GROUP), False),
    ],
)
def test_a_family_is_recognised_only_under_its_own_link(observe, is_family):
    with pm.Model() as model:
        observe(X @ pm.Normal("beta", shape=2))
    assert read(model).description.likelihood.is_smooth == is_family


def test_a_wrong_reading_is_caught(monkeypatch):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("u", 0, 2, shape=3))[GROUP], observed=AREA)
    monkeypatch.setattr("carpm.graph.affine.Linear.times", lambda linear, *_: linear)
    assert "the density of u is not" in carpm.explain(model).reason


def test_equal_rows_that_read_two_predictors_each_are_evaluated_together():
    """Apart, their cost would grow with the square of the rows."""
    y, eta = np.linspace(0.1, 0.9, 30), np.linspace(-1, 1, 30)
    with pm.Model() as model:
        level = np.ones((30, 1)) @ pm.Normal("level", shape=1)
        pm.Beta("y", 5 * pm.math.sigmoid(level), 5 * pm.math.sigmoid(-level), observed=y)
    reading = read(model)
    (rows,), ((auxiliary,),) = (
        reading.description.likelihood.parts,
        reading.offsets_and_auxiliaries(np.empty((1, 0)))[1],
    )
    assert rows.evaluations < 100
    either = [stats.beta(5 * expit(sign * eta), 5 * expit(-sign * eta)).logpdf(y) for sign in (1, -1)]
    assert any(np.allclose(rows.log_density(eta, auxiliary), densities) for densities in either)

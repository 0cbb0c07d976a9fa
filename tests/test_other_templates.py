"""The auto-models and the multivariate template."""

from itertools import product

import dense
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import FALSE_ALARM, PYTHON, assert_converged, assert_near, delaunay, draw, exact, flat, frame, logp, nuts
from scipy import stats
from scipy.special import comb, expit, gammaln, softmax

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.posterior.pseudo import adjusted
from carpm.structures.auto import AutoModel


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


def test_a_positive_poisson_interaction_and_evidence_are_refused():
    W = Neighbors.lattice(15, 15)
    with pytest.raises(CarpmError, match="positive interaction"):
        carpm.AutoPoisson.dist(W, 0.1)
    clustered = frame(225).assign(y=np.random.default_rng(0).poisson(np.exp(1 + draw(carpm.ICAR.dist(W, 0.7)))))
    with pytest.raises(CarpmError, match="positive interaction"):
        models.auto_poisson("y ~ x", clustered, W)
    model = models.autologistic("y ~ x", clustered.assign(y=clustered.y > 2), W)
    for call in (carpm.log_marginal_likelihood, exact):
        with pytest.raises(CarpmError, match="pseudo-likelihood"):
            call(model)


@pytest.mark.parametrize(
    ("template", "dist", "truth"),
    [
        (models.autologistic, carpm.AutoLogistic, [-1.2, 0.7, 0.6]),
        pytest.param(models.auto_poisson, carpm.AutoPoisson, [1.5, 0.4, -0.12], marks=pytest.mark.slow),
    ],
)
def test_auto_templates_recover_their_parameters(template, dist, truth):
    W, data = Neighbors.lattice(30, 30), frame(900)
    data["y"] = draw(dist.dist(W, truth[2], truth[0] + truth[1] * data.x))
    fit = nuts(template("y ~ x", data, W))
    assert_converged(fit)
    assert "pseudo-posterior" in fit.posterior.attrs["note"]
    table = carpm.summary(fit)
    assert_near(table["mean"], truth, table.sd)
    # The pseudo-posterior must have the sandwich's spread, whose coverage is tested below.
    trials = np.ones(900) if dist is carpm.AutoLogistic else None
    root = adjusted(AutoModel(W.sparse, trials), np.column_stack([np.ones(900), data.x]), data.y.to_numpy() * 1.0).root
    assert_near(np.log(table.sd), np.log(np.linalg.norm(root, axis=1)), 1 / np.sqrt(table.ess_bulk))


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(("trials", "truth"), [(np.ones(900), [-1.2, 0.7, 0.6]), (None, [1.5, 0.4, -0.12])])
def test_adjusted_intervals_cover_where_plain_ones_do_not(trials, truth):
    model, rng = AutoModel(Neighbors.lattice(30, 30).sparse, trials), np.random.default_rng(1)
    X, z = np.column_stack([np.ones(900), frame(900).x]), []
    for _ in range(300):
        estimate, root, magnifier = adjusted(model, X, model.draw(X @ truth[:2], truth[2], 200, rng))
        z.append([(estimate - truth) / np.linalg.norm(r, axis=1) for r in (root, magnifier @ root)])
    adjusted_cover, plain_cover = (np.abs(z) < 1.96).mean(axis=0)
    assert_near(adjusted_cover, 0.95, np.sqrt(0.95 * 0.05 / 300))
    assert plain_cover[2] < adjusted_cover[2]


@pytest.mark.parametrize("rho", [pytest.param(0.8, marks=pytest.mark.slow), [0.9, -0.5]])
def test_multivariate_car_recovers_its_parameters(rho):
    W, data = Neighbors(delaunay(300)), frame(300)
    beta, cov = np.array([[1, -20], [0.5, 3]]), np.array([[1, 6], [6, 100]])
    X = np.column_stack([np.ones(300), data.x])
    data[["a", "b"]] = draw(carpm.MultivariateCAR.dist(W, rho, cov, X @ beta))
    fit = nuts(models.multivariate_car("a + b ~ x", data, W, shared_rho=np.ndim(rho) == 0))
    assert_converged(fit, ["beta", "sigma", "rho"])
    for name, truth in {
        "beta": beta,
        "sigma": [1, 10],
        "rho": rho,
        "correlation": [[1, 0.6], [0.6, 1]],
    }.items():
        assert_near(flat(fit, name).mean(axis=0), truth, flat(fit, name).std(axis=0))
    first = {name: flat(fit, name)[0] for name in ("beta", "sigma", "rho", "correlation")}
    L = first["sigma"][:, None] * np.linalg.cholesky(first["correlation"])
    Q = sum(
        np.kron(dense.car(W.sparse.toarray(), r, "weighted"), np.outer(m, m))
        for r, m in zip(np.resize(first["rho"], 2), np.linalg.inv(L))
    )
    score = Q[:2] @ (data[["a", "b"]].to_numpy() - X @ first["beta"]).ravel()
    expected = stats.multivariate_normal.logpdf(np.linalg.solve(Q[:2, :2], score), cov=np.linalg.inv(Q[:2, :2]))
    assert flat(fit, "y", "log_likelihood")[0, 0] == pytest.approx(expected)


def test_the_coefficients_change_of_variable_has_its_jacobian():
    data = frame(30).assign(z=frame(30, 1).y)
    model = models.multivariate_car("y + z ~ x", data, delaunay(30), shared_rho=False)
    change, z = model.rvs_to_transforms[model["beta"]], pt.matrix(shape=(2, 2))
    context = None, None, pt.constant([3.0, 0.5], dtype="float64"), pt.constant([[2.0, 0], [1, 0.7]], dtype="float64")
    value, at = change.backward(z, *context), {z: np.array([[0.3, -1], [2, 0.5]])}
    columns = [
        (value.eval({z: at[z] + step.reshape(2, 2)}, mode=PYTHON) - value.eval(at, mode=PYTHON)).ravel()
        for step in np.eye(4)
    ]
    assert change.log_jac_det(z, *context).eval(at, mode=PYTHON) == pytest.approx(np.linalg.slogdet(columns)[1])
    assert change.forward(value, *context).eval(at, mode=PYTHON) == pytest.approx(at[z])


@pytest.mark.slow
def test_the_anisotropy_is_recovered():
    field = draw(carpm.AnisotropicICAR.dist(20, 25, 0.8, 2.0))
    with pm.Model() as model:
        carpm.AnisotropicICAR("y", 20, 25, pm.Uniform("weight"), pm.HalfNormal("sigma", 5), observed=field)
    table = carpm.summary(nuts(model, per_area=False))
    assert_near(table["mean"][["weight", "sigma"]], [0.8, 2], table.sd[["weight", "sigma"]])

"""Every Gaussian distribution against SciPy's, on a dense covariance."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import (
    LEVELS,
    PYTHON,
    allowing,
    assert_covariance,
    assert_near,
    assert_quantiles,
    draw,
    evaluate,
    flat,
    held_out,
    logp,
    nuts,
    one_in,
    pieces,
)
from scipy import stats

import carpm
from carpm import CarpmError, IntrinsicStructure, Neighbors

A = pieces(weighted=True)
W, N = Neighbors(A), len(A)
H, LABELS = dense.laplacian(A), W.components.to_numpy()
SCALED = dense.scaled_covariance(A, LABELS)
E, MU = np.linspace(1, 5, N), np.linspace(-1, 1, N)
DIRECTED = np.triu(A) + np.tril(A > 0.9)
SECOND = W.higher_order(2, exact=True).sparse.toarray()
BETWEEN = np.array([[1, 0.6], [0.6, 2.0]])
inv = np.linalg.inv


def walk(n, order, cyclic=False):
    differences = np.eye(n)
    for _ in range(order):
        differences = np.roll(differences, -1, axis=0) - differences if cyclic else np.diff(differences, axis=0)
    return differences.T @ differences


def ring(n):
    return np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0)


def by_outcome(rhos):
    L = np.linalg.cholesky(BETWEEN)
    return sum(np.kron(inv(dense.car(A, rho, "weighted")), np.outer(L[:, j], L[:, j])) for j, rho in enumerate(rhos))


def intrinsic(structure, **fixed):
    return lambda t, s, **k: carpm.IntrinsicGMRF.dist(structure, s, **fixed, **k)


def normalised(cov):
    return cov / np.exp(np.log(np.diag(cov)).mean())


# name: (the distribution given θ and σ, θ, the mean, the covariance at σ = 1)
CASES = {
    **{
        f"CAR {kind} {method}": (
            lambda t, s, kind=kind, method=method, **k: carpm.CAR.dist(
                W, t, s, MU, kind, E if kind == "rates" else None, logdet=method, **k
            ),
            rho,
            MU,
            inv(dense.car(A, rho, kind, E)),
        )
        for kind, rho, method in [
            ("weighted", 0.9, "auto"),
            ("weighted", -0.7, "qdldl"),
            ("weighted", 0.9, "cholmod"),
            ("homogeneous", 0.12, "auto"),
            ("autocorrelation", -0.2, "auto"),
            ("rates", 0.12, "auto"),
        ]
    },
    "CAR of two graphs": (
        lambda t, s, **k: carpm.CAR.dist([W, SECOND], pt.as_tensor(t)[..., None] * [1, -0.5], s, MU, **k),
        0.8,
        MU,
        inv(np.diag(dense.degrees(A + SECOND)) - 0.8 * A + 0.4 * SECOND),
    ),
    "SAR weighted": (
        lambda t, s, **k: carpm.SAR.dist(W, t, s, MU, **k),
        0.7,
        MU,
        inv(dense.sar(A, 0.7, "weighted")),
    ),
    "SAR homogeneous": (
        lambda t, s, **k: carpm.SAR.dist(W, t, s, MU, "homogeneous", **k),
        0.1,
        MU,
        inv(dense.sar(A, 0.1, "homogeneous")),
    ),
    "SAR directed": (
        lambda t, s, **k: carpm.SAR.dist(DIRECTED, t, s, MU, **k),
        0.7,
        MU,
        inv(dense.sar(DIRECTED, 0.7, "weighted")),
    ),
    "SAR directed, sparse": (
        lambda t, s, **k: carpm.SAR.dist(DIRECTED, t, s, MU, "homogeneous", logdet="sparse", **k),
        0.15,
        MU,
        inv(dense.sar(DIRECTED, 0.15, "homogeneous")),
    ),
    "Leroux": (
        lambda t, s, **k: carpm.Leroux.dist(W, t, s, MU, **k),
        0.8,
        MU,
        inv(0.8 * H + 0.2 * np.eye(N)),
    ),
    "BYM2": (lambda t, s, **k: carpm.BYM2.dist(W, t, s, MU, **k), 0.7, MU, 0.7 * SCALED + 0.3 * np.eye(N)),
    "ICAR": (lambda t, s, **k: carpm.ICAR.dist(W, s, **k), None, 0, dense.pinv(H)),
    "ICAR scaled": (lambda t, s, **k: carpm.ICAR.dist(W, s, scale=True, **k), None, 0, SCALED),
    "circle": (
        lambda t, s, **k: carpm.CircularCAR.dist(7, t, s, 1.0, **k),
        0.9,
        1,
        inv(np.eye(7) - 0.45 * ring(7)),
    ),
    "torus": (
        lambda t, s, **k: carpm.TorusCAR.dist(3, 4, t, -0.1, s, **k),
        0.35,
        0,
        inv(np.eye(12) - 0.35 * np.kron(np.eye(3), ring(4)) + 0.1 * np.kron(ring(3), np.eye(4))),
    ),
    "anisotropic": (
        lambda t, s, **k: carpm.AnisotropicICAR.dist(3, 4, t, s, **k),
        0.8,
        0,
        dense.pinv(4 * (0.4 * np.kron(np.eye(3), walk(4, 1)) + 0.1 * np.kron(walk(3, 1), np.eye(4)))),
    ),
    **{
        f"walk {order} {cyclic}": (
            intrinsic(IntrinsicStructure.random_walk(8, order, cyclic)),
            None,
            0,
            dense.pinv(walk(8, order, cyclic)),
        )
        for order in (1, 2)
        for cyclic in (False, True)
    },
    "own matrix, scaled": (
        intrinsic(walk(9, 3), null_space=np.vander(np.arange(9), 3), scale=True),
        None,
        0,
        normalised(dense.pinv(walk(9, 3))),
    ),
    "grid interaction": (
        intrinsic(IntrinsicStructure.interaction(3, 4)),
        None,
        0,
        dense.pinv(np.kron(walk(3, 1), walk(4, 1))),
    ),
    "space and time": (
        intrinsic(IntrinsicStructure.interaction(W, IntrinsicStructure.random_walk(4, 2)), scale=True),
        None,
        0,
        np.kron(SCALED, normalised(dense.pinv(walk(4, 2)))),
    ),
    **{
        f"thin plate {count}": (
            intrinsic(plate := IntrinsicStructure.thin_plate(4, 5, count)),
            None,
            0,
            dense.pinv(plate.matrix.toarray()),
        )
        for count in (12, 24)
    },
    "multivariate": (
        lambda t, s, **k: carpm.MultivariateCAR.dist(
            W, pt.as_tensor(t)[..., None], pt.as_tensor(s)[..., None, None] ** 2 * BETWEEN, [1, 2], **k
        ),
        0.8,
        np.tile([1, 2], N),
        np.kron(inv(dense.car(A, 0.8, "weighted")), BETWEEN),
    ),
    "multivariate, a rho each": (
        lambda t, s, **k: carpm.MultivariateCAR.dist(
            W,
            pt.as_tensor(t)[..., None] * [1, -0.5],
            chol=pt.as_tensor(s)[..., None, None] * np.linalg.cholesky(BETWEEN),
            **k,
        ),
        0.8,
        0,
        by_outcome([0.8, -0.4]),
    ),
    "multivariate intrinsic": (
        lambda t, s, **k: carpm.MultivariateICAR.dist(
            W, chol=pt.as_tensor(s)[..., None, None] * np.linalg.cholesky(BETWEEN), **k
        ),
        None,
        0,
        np.kron(dense.pinv(H), BETWEEN),
    ),
}
each_case = pytest.mark.parametrize(
    ("make", "theta", "mean", "cov"), one_in(3, CASES.values(), touch_pymc=True), ids=CASES
)


def scipy_normal(mean, cov):
    return stats.multivariate_normal(np.broadcast_to(mean, len(cov)), cov, allow_singular=True)


@each_case
def test_logp_and_draws(make, theta, mean, cov):
    draws = draw(make(theta, 1.5, size=4000))
    assert_covariance(draws.reshape(4000, -1), mean, 2.25 * cov)
    expected = scipy_normal(mean, 2.25 * cov).logpdf(draws[:3].reshape(3, -1))
    assert np.isfinite(expected).all()
    assert logp(make(theta, 1.5), draws[:3]) == pytest.approx(expected, abs=1e-8)


@each_case
def test_batches(make, theta, mean, cov):
    thetas, sigmas = np.array([[1.0], [0.5]]) * (theta or 0), np.array([0.5, 1, 2])
    dist = make(thetas, sigmas)
    values = draw(dist)
    found = logp(dist, values)
    assert found.shape == ((2, 3) if theta else (3,))
    assert evaluate(pm.distributions.distribution.support_point(dist)).shape == values.shape
    first = values[0] if theta else values
    expected = [scipy_normal(mean, s**2 * cov).logpdf(value.ravel()) for s, value in zip(sigmas, first)]
    assert (found[0] if theta else found) == pytest.approx(expected, abs=1e-8)


@each_case
def test_gradients_and_support(make, theta, mean, cov):
    value, direction = draw(make(theta, 1.0, size=2))
    direction = direction - np.broadcast_to(mean, value.size).reshape(value.shape)  # stays on the support
    point = pt.vector(shape=(3,))
    density = pm.logp(make(point[0], point[1]), value + point[2] * direction)
    function = pytensor.function([point], [density, pt.grad(density, point)], mode=PYTHON)
    at = np.array([theta or 0, 1.3, 0.1])
    differences = [(function(at + step)[0] - function(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert function(at)[1] == pytest.approx(differences, rel=1e-5, abs=1e-6)
    with np.errstate(all="ignore"):
        for outside in [[theta or 0, 0, 0]] + [[bad, 1, 0] for bad in (5, -5) if theta]:
            assert function(np.array(outside, dtype=float))[0] == -np.inf


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if np.linalg.matrix_rank(case[3]) < len(case[3])]
)
def test_constraints_are_met_by_an_isometry(name):
    make, theta, _, cov = CASES[name]
    dist = make(theta, 1.0)
    transform, value = pm.distributions.transforms._default_transform(dist.owner.op, dist), draw(dist)
    free = evaluate(transform.forward(pt.as_tensor(value)))
    assert free.size == np.linalg.matrix_rank(cov)
    assert np.linalg.norm(free) == pytest.approx(np.linalg.norm(value))
    assert evaluate(transform.backward(pt.as_tensor(free))) == pytest.approx(value, abs=1e-12)
    assert logp(dist, value + 0.01) == -np.inf


def test_boundaries_and_negative_sigma():
    value = np.ones(N)
    for rho in W.rho_bounds():
        assert logp(carpm.CAR.dist(W, rho), value) == -np.inf
    assert logp(carpm.CAR.dist(W, 0.5, -1), value) == -np.inf
    assert logp(carpm.Leroux.dist(W, 0.0), value) == pytest.approx(stats.norm.logpdf(value).sum())
    assert logp(carpm.Leroux.dist(W, -0.01), value) == -np.inf
    with pytest.raises(CarpmError, match="rho_bounds"):
        draw(carpm.CAR.dist(W, 1.5))


def test_labelled_data_meets_the_graph_by_id():
    graph = Neighbors(A, ids=list("abcdefghijkl"))
    y = pd.Series(np.arange(N, dtype=float), graph.ids)
    with pm.Model() as model:
        carpm.CAR("y", graph, 0.5, mu=y[::-1] / 2, observed=y.sample(frac=1, random_state=0))
    assert evaluate(model.logp()) == pytest.approx(logp(carpm.CAR.dist(A, 0.5, mu=y.values / 2), y.values))
    with pm.Model(coords={"area": graph.ids[::-1], "short": range(3)}):
        with pytest.raises(CarpmError, match="another order"):
            carpm.ICAR("u", graph, dims="area")
        with pytest.raises(CarpmError, match="Make them agree"):
            carpm.ICAR("u", graph, dims="short")
        with pytest.raises(CarpmError, match="each of the graph's ids"):
            carpm.CAR("y", graph, 0.5, observed=y.reset_index(drop=True))
        with pytest.raises(CarpmError, match="missing values"):
            carpm.CAR("y", graph, 0.5, observed=y.where(y > 0))


@allowing("may not have converged")
@pytest.mark.slow
def test_icar_under_nuts_with_a_prior_on_sigma():
    with pm.Model(coords={"area": W.ids}) as model:
        sigma = pm.LogNormal("sigma", 0, 0.3)
        u = carpm.ICAR("u", W, sigma=sigma, dims="area")
        pm.Normal("y", u, 1e4, observed=MU, dims="area")  # says nothing, so the posterior is the prior
    fit = nuts(model, idata_kwargs={"include_transformed": True})  # which keeps the field's own transform
    assert np.abs(flat(fit, "u") @ (LABELS[:, None] == np.arange(3))).max() < 1e-12
    assert_quantiles(fit, "sigma", stats.lognorm(0.3).ppf(LEVELS))
    assert held_out(fit).shape == (4, 1000, N)


@pytest.mark.slow
def test_predictive_sampling_on_the_default_back_end():
    with pm.Model(coords={"area": W.ids}):
        rho = carpm.priors.ModifiedJeffreys("rho", W)
        carpm.ICAR("u", W, dims="area")
        carpm.SAR("y", W, 0.7, mu=rho, observed=MU, dims="area")
        prior = pm.sample_prior_predictive(2000, random_seed=1)
        replicates = pm.sample_posterior_predictive(
            carpm.compat.group(prior, "prior"), random_seed=2, progressbar=False
        )
    assert_covariance(flat(prior, "u", "prior"), 0, dense.pinv(H))
    errors = flat(replicates, "y", "posterior_predictive") - flat(prior, "rho", "prior")[:, None]
    assert_covariance(errors, 0, inv(dense.sar(A, 0.7, "weighted")))


def test_the_chapters_autocovariances():
    printed = [2.3375035, 1.4861150, 0.9649742, 0.6582722, 0.4978530, 0.4480677]
    assert carpm.CircularCAR.autocovariance(10, 0.9)[:6] == pytest.approx(printed, abs=5e-8)
    torus = carpm.TorusCAR.autocovariance(29, 29, 0.2496, 0.2496)
    assert (torus[[0, 14], [1, 14]] / torus[0, 0]) == pytest.approx([0.669, 0.186], abs=5e-4)
    assert carpm.TorusCAR.autocovariance(3, 4, 0.35, -0.1).ravel() == pytest.approx(CASES["torus"][3][0])


@pytest.mark.parametrize(
    ("structure", "precision", "weights"),
    [
        (IntrinsicStructure.interaction(9, 9), 4, {(0, 1): 1 / 2, (1, 1): -1 / 4}),
        (IntrinsicStructure.thin_plate(9, 9), 20, {(0, 1): 8 / 20, (1, 1): -2 / 20, (0, 2): -1 / 20}),
        (
            IntrinsicStructure.thin_plate(9, 9, 24),
            13,
            {k: v / 468 for k, v in {(0, 1): 144, (1, 1): 8, (0, 2): -18, (1, 2): -8, (2, 2): -1}.items()},
        ),
    ],
)
def test_the_chapters_interior_conditionals(structure, precision, weights):
    row = structure.matrix.toarray()[40].reshape(9, 9)
    assert row[4, 4] == pytest.approx(precision)
    for i, j in set(np.ndindex(9, 9)) - {(4, 4)}:
        assert -row[i, j] / precision == pytest.approx(weights.get(tuple(sorted((abs(i - 4), abs(j - 4)))), 0))
    values = np.linalg.eigvalsh(structure.matrix.toarray())
    assert values[0] > -1e-10
    assert structure.rank == (values > 1e-9).sum() == (64 if precision == 4 else 78)


def test_a_large_torus():
    dist = carpm.TorusCAR.dist(1000, 1000, 0.3, 0.15)
    value = draw(dist).reshape(1000, 1000)
    cov = carpm.TorusCAR.autocovariance(1000, 1000, 0.3, 0.15)
    error = np.sqrt(2 * (cov**2).sum() / value.size)  # bounds that of any sample autocovariance
    assert_near(np.array([(value * np.roll(value, 1, axis)).mean() for axis in (0, 1)]), cov[[1, 0], [0, 1]], error)
    assert np.isfinite(logp(dist, value.ravel()))


def test_a_wrong_null_space_is_refused():
    with pytest.raises(CarpmError, match="Add the directions"):
        IntrinsicStructure(walk(8, 2), np.ones(8))
    with pytest.raises(CarpmError, match="not zero"):
        IntrinsicStructure(walk(8, 1), np.arange(8))


@pytest.mark.slow
@pytest.mark.one_version
def test_the_anisotropy_is_recovered():
    field = draw(carpm.AnisotropicICAR.dist(20, 25, 0.8, 2.0))
    with pm.Model() as model:
        carpm.AnisotropicICAR("y", 20, 25, pm.Uniform("weight"), pm.HalfNormal("sigma", 5), observed=field)
    table = carpm.summary(nuts(model, per_area=False))
    assert_near(table["mean"][["weight", "sigma"]], [0.8, 2], table.sd[["weight", "sigma"]])

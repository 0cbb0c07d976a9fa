"""Informed and Noisy, against dense Gaussian formulas."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    PYTHON,
    assert_covariance,
    assert_same_posterior,
    draw,
    evaluate,
    exact,
    flat,
    logp,
    made_up_fit,
    nuts,
    one_in,
)
from scipy import stats
from small_map import DATA, SCALED, A, N, W

import carpm
from carpm import CarpmError, IntrinsicStructure, Neighbors
from carpm.inference import fits

WALK = np.diff(np.eye(N), 2, axis=0)
STEPS = [np.diff(np.eye(k), axis=0).T @ np.diff(np.eye(k), axis=0) for k in (3, 4)]
LEVEL, Y, NOISE = np.linspace(-1, 1, N), DATA.y.to_numpy(), np.linspace(0.3, 1.5, N)
SECOND = W.higher_order(2, exact=True)
# The field with σ = 2, its mean, and its covariance at σ = 1.
FIELDS = {
    "CAR": (lambda: carpm.CAR.dist(W, 0.8, 2, LEVEL), LEVEL, dense.covariance("car", A, 0.8)),
    "two graphs": (
        lambda: carpm.CAR.dist([W, SECOND], [0.1, -0.05], 2, kind="homogeneous"),
        0,
        np.linalg.inv(np.eye(N) - 0.1 * A + 0.05 * SECOND.sparse.toarray()),
    ),
    "SAR": (lambda: carpm.SAR.dist(W, 0.6, 2, 3), 3, dense.covariance("sar", A, 0.6)),
    "ICAR": (lambda: carpm.ICAR.dist(W, 2), 0, dense.pinv(dense.laplacian(A))),
    "ICAR scaled": (lambda: carpm.ICAR.dist(W, 2, scale=True), 0, SCALED),
    "walk": (lambda: carpm.IntrinsicGMRF.dist(IntrinsicStructure.random_walk(N, 2), 2), 0, dense.pinv(WALK.T @ WALK)),
    "anisotropic": (
        lambda: carpm.AnisotropicICAR.dist(3, 4, 0.3, 2),
        0,
        dense.pinv(0.6 * np.kron(np.eye(3), STEPS[1]) + 1.4 * np.kron(STEPS[0], np.eye(4))),
    ),
}
LATENT = FIELDS | {
    "Normal": (lambda: pm.Normal.dist(LEVEL, 2), LEVEL, np.eye(N)),
    "BYM2": (lambda: carpm.BYM2.dist(W, 0.7, 2, LEVEL), LEVEL, 0.7 * SCALED + 0.3 * np.eye(N)),
    "interaction": (
        lambda: carpm.IntrinsicGMRF.dist(IntrinsicStructure.interaction(3, 4), 2),
        0,
        dense.pinv(np.kron(*STEPS)),
    ),
}


def given_data(mean, cov):
    gain = 4 * cov @ np.linalg.inv(4 * cov + np.diag(NOISE**2))
    return mean + gain @ (Y - 1 - mean), 4 * (cov - gain @ cov)


@pytest.mark.parametrize("name", one_in(3, FIELDS, touch_pymc=True))
def test_noisy_has_the_dense_density_conditionals_and_field(name):
    field, mean, cov = FIELDS[name]
    total, centre = 4 * cov + np.diag(NOISE**2), 1 + mean * np.ones(N)
    assert logp(carpm.Noisy.dist(field(), NOISE, 1), Y) == pytest.approx(
        stats.multivariate_normal.logpdf(Y, centre, total)
    )
    assert_covariance(draw(carpm.Noisy.dist(field(), NOISE, 1, size=2000)), centre, total)
    with pm.Model(coords={"area": W.ids}) as model:
        carpm.Noisy("y", field(), NOISE, pm.Flat("mean"), observed=Y, dims="area")
    fit = made_up_fit(model, 2000, mean=1.0)
    assert flat(fit, "y_held_out", "log_likelihood")[0] == pytest.approx(dense.conditional_logp(Y, centre, total))
    assert_covariance(flat(fit, "y_field"), *given_data(mean, cov))


@pytest.mark.parametrize("name", one_in(2, LATENT, touch_pymc=True))
def test_informed_leaves_the_posterior_as_it_is_and_whitens_it(name):
    """The model is Gaussian in the sampler's coordinates too, so a few values of its density give its moments."""
    field, mean, cov = LATENT[name]
    for estimate, precision in ((Y - 1, NOISE**-2), (np.cos(LEVEL), np.arange(N) % 3)):
        with pm.Model() as model:
            pm.Normal("y", 1 + carpm.Informed("u", field(), estimate, precision), NOISE, observed=Y)
        density = model.logp()
        outputs = [
            density,
            pt.concatenate(pt.grad(density, model.value_vars)),
            *model.replace_rvs_by_values([model["u"]]),
        ]
        at, size = (
            model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON, point_fn=False),
            9 if name == "interaction" else N,
        )
        parts = len(model.value_vars)
        height, slope, origin = at(*np.zeros((parts, size)))
        _, slopes, values = map(np.array, zip(*(at(*z.reshape(parts, size)) for z in np.eye(parts * size))))
        hessian, loading = slope - slopes, (values - origin).T
        mode, (true_mean, true_cov) = np.linalg.solve(hessian, slope), given_data(mean, cov)
        assert origin + loading @ mode == pytest.approx(true_mean, abs=1e-6)
        assert loading @ np.linalg.solve(hessian, loading.T) == pytest.approx(true_cov, abs=1e-6)
        evidence = height + (slope @ mode - np.linalg.slogdet(hessian / (2 * np.pi))[1]) / 2
        assert evidence == pytest.approx(
            stats.multivariate_normal.logpdf(Y - 1 - mean, cov=4 * cov + np.diag(NOISE**2))
        )
        if precision[0] and name != "interaction":
            assert hessian == pytest.approx(np.eye(len(hessian)), abs=1e-5)


def test_informed_takes_several_outcomes():
    chol, rho, mu = np.array([[2.0, 0], [-1, 0.5]]), [0.8, -0.3], np.array([1.0, 2])
    with pm.Model(coords={"area": W.ids, "outcome": ["a", "b"]}) as model:
        field = carpm.MultivariateCAR.dist(W, rho, chol=chol, mu=mu)
        carpm.Informed("u", field, np.c_[Y, LEVEL], 3.0, dims=("area", "outcome"))
    values = {name: draws[0] for name, draws in fits.flattened(fits.posterior_of(made_up_fit(model, 1))).items()}
    total = sum(logp(model[name], values[name]) for name in ("u_0", "u_1"))
    cov = sum(np.kron(dense.covariance("car", A, r), np.outer(column, column)) for r, column in zip(rho, chol.T))
    assert total == pytest.approx(stats.multivariate_normal.logpdf((values["u"] - mu).ravel(), cov=cov))


def test_labelled_inputs_meet_the_areas_by_id():
    graph, backward = Neighbors(A, list("abcdefghijkl")), slice(None, None, -1)
    y, noise = (pd.Series(values, graph.ids)[backward] for values in (Y, NOISE))
    with pm.Model() as model:
        carpm.Noisy("y", carpm.ICAR.dist(graph, 2), noise, observed=y)
    assert evaluate(model.logp()) == pytest.approx(logp(carpm.Noisy.dist(carpm.ICAR.dist(W, 2), NOISE), Y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: carpm.Noisy("y", carpm.ICAR("u", W), 1), "unnamed field"),
        (lambda: carpm.Noisy("y", carpm.ICAR.dist(W), 0), "positive standard deviation"),
        (lambda: carpm.Noisy("y", LATENT["interaction"][0](), 1), "cannot be integrated out"),
        (lambda: carpm.Informed("u", pm.Gamma.dist(1, 1), 0, 1), "unnamed field"),
        (lambda: carpm.Informed("u", carpm.ICAR.dist(W), np.zeros(5), 1), "estimate has 5 values for 12"),
        (lambda: carpm.Informed("u", carpm.ICAR.dist(W), np.full(N, -np.inf), 1), "estimate is NaN or infinite"),
        (lambda: carpm.Informed("u", carpm.ICAR.dist(W), 0, -1), "must not be negative"),
        (lambda: carpm.Informed("u", pm.Normal.dist(0, NOISE), 0, 1), "one sigma"),
    ],
)
def test_refusals(call, message):
    with pm.Model(), pytest.raises(CarpmError, match=message):
        call()


@pytest.mark.one_version
@pytest.mark.slow
def test_noisy_under_nuts_has_the_icar_templates_posterior(columbus):
    data, graph = columbus
    X = data[["INC"]].assign(Intercept=1.0)
    with pm.Model(coords={"area": graph.ids}) as model:
        sigma, tau_c = carpm.priors.ScaleInvariant("sigma"), carpm.priors.ICARReference("tau_c", graph, X)
        # The level's standard deviation is σ/√n, a funnel as σ → 0 unless it is sampled in those units.
        level = data["CRIME"].mean() + sigma / graph.n**0.5 * pm.Flat("z")
        pm.Potential("flat_level", pm.math.log(sigma))
        mean = level + (data["INC"] - data["INC"].mean()).to_numpy() * pm.Flat("slope")
        carpm.Noisy("y", carpm.ICAR.dist(graph, sigma / tau_c**0.5), sigma, mean, observed=data["CRIME"], dims="area")
    fit, reference = nuts(model, target_accept=0.95), exact(carpm.models.icar("CRIME ~ INC", data, graph), 25_000)
    assert int(fit.sample_stats["diverging"].sum()) == 0
    for ours, theirs in (("sigma", "sigma"), ("tau_c", "tau_c"), ("y_field", "spatial")):
        assert_same_posterior(fit, ours, flat(reference, theirs))

"""Exact draws, NUTS and the evidence, against dense quadrature."""

import dense
import numpy as np
import pymc as pm
import pytest
from helpers import (
    CRIME,
    DEFAULTS,
    LEVELS,
    PYTHON,
    REFERENCE,
    allowing,
    assert_converged,
    assert_covariance,
    assert_near,
    assert_quantiles,
    assert_same_posterior,
    dataset,
    exact,
    flat,
    for_nuts,
    frame,
    held_out,
    nuts,
    one_in,
    pieces,
    template,
)
from scipy import stats

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.models.recipe import recipe_of

KEYS = [(name, key) for name in REFERENCE for key in REFERENCE[name]["posterior"]]


def quantiles(model):
    density = recipe_of(model).posterior.density
    return recipe_of(model).regression.structure.link.backward(density.quantile(LEVELS))


@pytest.mark.parametrize(("name", "key"), one_in(3, KEYS))
def test_reference_values(name, key):
    expected, model = dict(REFERENCE[name]["posterior"][key]), template(name, key)
    if "log_marginal_likelihood" in expected:
        assert carpm.log_marginal_likelihood(model) == pytest.approx(expected.pop("log_marginal_likelihood"), abs=2e-3)
    fit = exact(model, 10_000, per_area=False)
    for variable, values in expected.items():
        assert_quantiles(fit, variable, values, independent=True)
        if variable in ("rho", "tau_c"):
            assert quantiles(model) == pytest.approx(values, rel=5e-4)


@allowing("tails too heavy")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"),
    [
        pytest.param(name, key, marks=[] if (name, key) == ("columbus", DEFAULTS[0]) else pytest.mark.one_version)
        for name in REFERENCE
        for key in DEFAULTS
    ]
    + [
        pytest.param("columbus", f"car/homogeneous/{prior}", marks=pytest.mark.one_version)
        for prior in ("jeffreys_rule", "independence_jeffreys")
    ],
)
def test_nuts_agrees(name, key):
    fit = nuts(template(name, key))
    assert_converged(fit)
    for variable, values in REFERENCE[name]["posterior"][key].items():
        if variable != "log_marginal_likelihood":
            assert_quantiles(fit, variable, values)
    assert held_out(fit).shape == (4, 1000, len(dataset(name)[0]))


@allowing("have no response")
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (models.independent, {}),
        (models.spatial_lag, {"durbin": True}),
        (models.car, {"prior": "reference"}),
        (models.car, {"kind": "rates", "exposure": "HOVAL", "prior": "uniform"}),
        (models.sar, {"kind": "homogeneous", "prior": "jeffreys_rule"}),
        (models.icar, {"prior": "gamma_best"}),
    ],
)
def test_the_pymc_model_is_the_exact_posterior(columbus, build, options):
    """In the sampler's coordinates the density must be π(u | y) times a known law, wherever it is taken."""
    data, W = columbus
    data.loc[[3, 20], "CRIME"] = np.nan
    model = build(CRIME, data, W, **options)
    posterior, model = recipe_of(model).posterior, for_nuts(model)
    function = model.compile_fn(model.logp(), mode=PYTHON)
    regression, rng, gaps = posterior.regression, np.random.default_rng(0), []
    for u in (-3.0, 0.5, 6.0, 17.0):
        z, theta = rng.normal(), rng.normal(size=regression.p)
        point = dict(zip([value.name for value in model.value_vars][::-1], [theta, z, u]))
        log_ratio = z / np.sqrt(2 * regression.n)  # of σ to its fitted value
        expected = -theta @ theta / 2 - posterior.shape * (2 * log_ratio + np.exp(-2 * log_ratio))
        gaps.append(function(point) - expected - (posterior.log_density(np.array([u]))[0] if len(point) == 3 else 0))
    assert np.ptp(gaps) < 1e-5


@allowing("have no response", "tails too heavy")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(
    ("build", "options"), [(models.spatial_lag, {}), (models.car, {"prior": "reference"}), (models.icar, {})]
)
def test_both_paths_agree_with_missing_responses(columbus, build, options):
    data, W = columbus
    data.loc[[3, 20, 21], "CRIME"] = np.nan
    model = build(CRIME, data, W, **options)
    fit, truth = nuts(model), exact(model, 15_000)
    assert_converged(fit)
    for name in ("beta", "sigma", "y_missing"):
        assert_same_posterior(fit, name, flat(truth, name))


@pytest.mark.slow
def test_plain_pm_sample_under_spawn(columbus):
    model = models.car(CRIME, *columbus, kind="homogeneous", prior="uniform")
    with model:
        fit = pm.sample(
            700,
            tune=500,
            chains=2,
            cores=2,
            nuts_sampler="pymc",
            mp_ctx="spawn",
            random_seed=1,
            progressbar=False,
        )
    assert_quantiles(fit, "rho", REFERENCE["columbus"]["posterior"]["car/homogeneous/uniform"]["rho"])
    assert held_out(carpm.add_per_area(model, fit)).shape == (2, 700, 49)


@pytest.mark.one_version
@pytest.mark.slow
@allowing("have no response")
@pytest.mark.parametrize("logdet", one_in(2, ["eigenvalues", "qdldl"]))
def test_marginals_stand_in_for_the_fields_draws(columbus, logdet):
    data, W = columbus
    model = models.icar(CRIME, data.assign(CRIME=data.CRIME.mask(data.index == 5)), W, logdet=logdet)
    small, draws = exact(model, 2500, per_area=False), flat(exact(model, 2500), "spatial")
    assert "spatial" not in small.posterior
    table, count = carpm.area_summary(small, threshold=1), len(draws)
    assert_near(table["mean"].to_numpy(), draws.mean(axis=0), draws.std(axis=0) / count**0.5)
    squares = (draws - draws.mean(axis=0)) ** 2
    assert_near(table.sd.to_numpy() ** 2, squares.mean(axis=0), squares.std(axis=0) / count**0.5)
    for column, level in zip(("lower", "median", "upper"), LEVELS):
        assert_near((draws < table[column].to_numpy()).mean(axis=0), level, np.sqrt(level * (1 - level) / count))
    assert_near(table.exceedance.to_numpy(), (draws > 1).mean(axis=0), 0.5 / count**0.5)


def test_the_field_has_its_conditional_distribution():
    A, data = pieces(weighted=True), frame(12)
    H, X = dense.laplacian(A), np.column_stack([np.ones(12), data.x])
    for logdet in ("eigenvalues", "qdldl", "cholmod"):
        model = models.icar("y ~ x", data, A, logdet=logdet, parts="pooled")
        fit = exact(model, per_area=False)
        fit.posterior["tau_c"][:], fit.posterior["sigma"][:], fit.posterior["beta"][:] = 0.4, 1.7, [0.2, 0.9]
        spatial = flat(carpm.add_per_area(model, fit, random_seed=2), "spatial")
        prior = dense.pinv(H) / 0.4
        gain = prior @ np.linalg.inv(prior + np.eye(12))
        assert_covariance(spatial, gain @ (data.y - X @ [0.2, 0.9]), 1.7**2 * gain)
        assert np.abs([spatial[:, :9].sum(axis=1), spatial[:, 9:11].sum(axis=1), spatial[:, 11]]).max() < 1e-10
        assert carpm.area_summary(fit)["exceedance"].to_numpy() == pytest.approx((spatial > 0).mean(axis=0))


@pytest.mark.parametrize(("prior", "field"), [("gamma_carbayes", 0.001), ("gamma_best", 0.1)])
def test_gamma_priors_against_a_grid_over_both_precisions(columbus, prior, field):
    data, W = columbus
    X = np.column_stack([np.ones(49), data.INC, data.HOVAL])
    L = dense.null_space(X.T)
    xi, vectors = np.linalg.eigh(L.T @ dense.pinv(dense.laplacian(W.sparse.toarray())) @ L)
    squares = (vectors.T @ L.T @ data.CRIME) ** 2
    noise, spatial = np.meshgrid(*[np.linspace(-12, 12, 601)] * 2, indexing="ij")  # log precisions
    variances = np.exp(-noise)[..., None] + np.exp(-spatial)[..., None] * xi
    logs = -(np.log(2 * np.pi * variances) + squares / variances).sum(axis=-1) / 2 - np.linalg.slogdet(X.T @ X)[1] / 2
    logs += stats.loggamma.logpdf(noise + np.log(0.001), 0.001) + stats.loggamma.logpdf(spatial + np.log(field), field)
    model = models.icar(CRIME, data, W, prior=prior)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(dense.logsumexp(logs) + 2 * np.log(0.04), abs=2e-3)
    mass, fit = np.exp(logs - dense.logsumexp(logs)), exact(model, per_area=False)
    for draws, grid in (
        (-2 * np.log(flat(fit, "sigma")), noise),
        (np.log(flat(fit, "tau_c")), spatial - noise),
    ):
        assert_near(draws.mean(), (mass * grid).sum(), draws.std() / np.sqrt(len(draws)))


def test_propriety(columbus):
    data, W = columbus
    for build in (models.car, models.sar):
        with pytest.raises(CarpmError, match=r"improper posterior.*modified_jeffreys"):
            build(CRIME, data, W, prior="independence_jeffreys")
        with pytest.raises(CarpmError, match="improper posterior"):
            build(CRIME, data, W, prior="independence_jeffreys", priors={"beta": pm.Flat.dist()})
        with pytest.raises(CarpmError, match="upper bound"):
            build(
                "y ~ x",
                frame(25),
                Neighbors.lattice(5, 5, torus=True),
                kind="homogeneous",
                prior="independence_jeffreys",
            )
    chequered = frame(16).assign(black=np.indices((4, 4)).sum(axis=0).ravel() % 2 - 0.5)
    with pytest.raises(CarpmError, match="lower bound"):
        models.car("y ~ black - 1", chequered, Neighbors.lattice(4, 4), prior="independence_jeffreys")
    for prior in ("independence_jeffreys", "jeffreys_rule"):
        with pytest.raises(CarpmError, match=r"improper posterior.*reference"):
            models.icar(CRIME, data, W, prior=prior)
    # These leave an extreme eigenvector free, so they are proper.
    for model in (
        models.car("CRIME ~ INC - 1", data, W, prior="independence_jeffreys"),
        models.sar("y ~ x", frame(12), pieces(), prior="independence_jeffreys"),
        models.spatial_lag(CRIME, data, W, prior="independence_jeffreys"),
        models.sar(CRIME, data, W, prior="jeffreys_rule"),
    ):
        assert quantiles(model)[1] < 1 - 1e-6


def test_a_heavy_tail_keeps_its_mass(columbus):
    """With a power near 1 most of the posterior lies beyond any grid, where the density is e^−(1 − power)u."""
    density = recipe_of(models.car(CRIME, *columbus, power=0.99)).posterior.density
    far = density.quantile(np.array([0.9, 0.99]))
    assert np.diff(far)[0] == pytest.approx(np.log(10) / 0.01, rel=1e-4)


def test_tau_is_summarised_by_its_median_and_shortest_interval(columbus):
    fit = exact(models.icar(CRIME, *columbus))
    row, draws = carpm.summary(fit).loc["tau_c"], flat(fit, "tau_c")
    assert row["median"] == pytest.approx(np.median(draws))
    assert np.mean((row.lower <= draws) & (draws <= row.upper)) == pytest.approx(0.95, abs=1e-3)
    assert row.upper - row.lower < 0.7 * np.ptp(np.quantile(draws, [0.025, 0.975]))
    assert np.isnan(row["mean"])

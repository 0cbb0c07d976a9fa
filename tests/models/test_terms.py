"""Each term of a formula against its definition, under both engines."""

import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from dense_terms import BY_AREA, PANEL, SEEN, TERMS, THETA, columns, counted, in_space, measured, named, parameters_of
from helpers import (
    PYTHON,
    allowing,
    assert_converged,
    assert_moments,
    assert_near,
    assert_same_posterior,
    draw,
    ep,
    evaluate,
    flat,
    importance_error,
    logp,
    long,
    nuts,
    one_in,
    pointwise_loo,
    z_limit,
)
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp
from small_map import N

import carpm
from carpm.distributions.base import law_of
from carpm.distributions.effects import SteeredField

pytestmark = allowing("constrained to leave out")

Y, SE = PANEL.y.to_numpy()[SEEN], PANEL.se.to_numpy()[SEEN]


def posterior(X, Z, covariances, masses, rows=slice(None)):
    """Dividing each row by its standard error makes the noise 1."""
    y, se = Y[rows], SE[rows]
    X, Z = (matrix[SEEN][rows] / se[:, None] for matrix in (X, Z))
    evidence, *rest = brute_force.gaussian_posterior(y / se, X, Z, covariances, np.ones(len(masses)), masses)
    return evidence - np.log(se).sum(), *rest


def assert_joint(draws, X, Z, masses, means, spreads):
    """Each value, each row's η, and some mixtures."""
    mixtures = np.random.default_rng(0).normal(size=(5, means.shape[1])) * draws.std(axis=0).clip(1e-9) ** -1
    combinations = np.vstack([np.eye(means.shape[1]), np.hstack([X, Z]), mixtures * (draws.std(axis=0) > 1e-9)])
    variances = ((combinations @ spreads) * combinations).sum(axis=2)
    assert_moments(draws @ combinations.T, masses, means @ combinations.T, np.abs(variances))


def held(names, prefix="f_"):
    """Priors that all but fix the parameters at THETA."""
    return {prefix + name: pm.Uniform.dist(THETA[name] - 1e-5, THETA[name] + 1e-5) for name in names}


@pytest.mark.parametrize("term", one_in(3, TERMS))
def test_a_term_has_the_dense_posterior_by_expectation_propagation(term):
    (Z, unit, joined), names = TERMS[term], parameters_of(term)
    priors = {"sigma": stats.uniform(0.2, 0.6), "rho": stats.uniform(0.1, 0.8), "ar": stats.uniform(-0.3, 1.1)}
    grid, masses = brute_force.prior_grid({name: priors[name] for name in names}, 20 if len(names) < 3 else 7)
    model = measured(named(term), priors={f"f_{name}": pm.Uniform.dist(*priors[name].support()) for name in names})
    assert model.coords["coef"] == ("Intercept", *joined)
    X, covariances = columns(joined), [theta["sigma"] ** 2 * unit(theta) for theta in grid]
    evidence, masses, means, spreads = posterior(X, Z, covariances, masses)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.01)
    fit = ep(model, 2000, per_area=True)
    for name in names:
        assert_moments(flat(fit, f"f_{name}")[:, None], masses, np.array([[theta[name]] for theta in grid]), 0)
    assert_joint(np.hstack([flat(fit, "beta"), flat(fit, "f").reshape(8000, -1)]), X, Z, masses, means, spreads)


@pytest.mark.parametrize("term", one_in(2, [term for term in TERMS if "bym2" not in term], touch_pymc=True))
def test_a_term_has_the_dense_prior_and_an_exact_transform_under_nuts(term):
    (_, unit, _), names, rng = TERMS[term], parameters_of(term), np.random.default_rng(0)
    law, covariance = law_of(measured(named(term))["f"]), THETA["sigma"] ** 2 * unit(THETA)
    normal, theta = stats.multivariate_normal(cov=covariance, allow_singular=True), [THETA[name] for name in names]
    prior = law.dist(0.0, *theta)
    x = draw(prior)
    assert logp(prior, x) == pytest.approx(normal.logpdf(x.ravel()), abs=1e-3 if term.startswith("s(") else 1e-6)
    # The density in the sampler's coordinates is a Gaussian in z, and must integrate to one.
    change = SteeredField(law.field).change
    size = change.rotation.shape[1]
    z = np.vstack([np.zeros(size), np.eye(size)])
    given = [pt.as_tensor(np.float64(v)) for v in (rng.uniform(0, 9, size), rng.normal(size=size), *theta[1:])]
    values = evaluate(change.from_sampler(pt.as_tensor(z), *given))
    at_zero = evaluate(change.log_jacobian(pt.as_tensor(z[0]), *given))
    moves = values[1:] - values[0]
    singular = np.linalg.svd(moves, compute_uv=False)
    rank = normal.cov_object.rank
    assert np.isfinite(normal.logpdf(values)).all()
    assert at_zero == pytest.approx(np.log(singular[:rank]).sum() - (size - rank) * np.log(2 * np.pi) / 2, abs=1e-6)
    assert evaluate(change.to_sampler(pt.as_tensor(values[1]), *given)).shape == z[1].shape


def test_prior_draws_of_an_interaction_have_its_covariance():
    term = "spacetime(year, time='ar1', space='icar')"
    field, rng = law_of(measured(named(term))["f"]).field, np.random.default_rng(0)
    draws, covariance = np.array([field.standard_draw(rng, 0.6) for _ in range(1500)]), TERMS[term][1](THETA)
    errors = np.sqrt((np.outer(np.diag(covariance), np.diag(covariance)) + covariance**2) / len(draws))
    assert_near(draws.T @ draws / len(draws), covariance, errors)


SEVERAL = {"a": "s(x, k=7)", "b": "spatial(by=z)", "c": "rw(year)", "d": "spacetime(year, time='rw1', space='icar')"}
SEVERAL_Z = np.hstack([BY_AREA, *(TERMS[term][0] for term in SEVERAL.values())])


def several_covariance(theta):
    terms = [theta[f"{name}_sigma"] ** 2 * TERMS[term][1](theta) for name, term in SEVERAL.items()]
    return block_diag(theta["sigma"] ** 2 * in_space("bym2", theta), *terms)


def several(build=measured, **options):
    return build(" + ".join(named(term, name) for name, term in SEVERAL.items()), field="bym2", **options)


@long
def test_six_parameters_have_the_posterior_of_dense_importance_sampling():
    """The fit's own draws of θ, widened, are the proposal."""
    priors = {name: stats.expon(scale=0.4) for name in ("sigma", *(f"{name}_sigma" for name in SEVERAL))}
    model = several(priors={name: pm.Exponential.dist(2.5) for name in priors} | {"rho": pm.Beta.dist(2, 2)})
    fit, priors = ep(model, 2500), priors | {"rho": stats.beta(2, 2)}
    assert not fit.posterior.attrs["doubts"]
    scores = np.transpose([stats.norm.ppf(prior.cdf(flat(fit, name))) for name, prior in priors.items()])
    uniforms = stats.qmc.Sobol(6, rng=0).random(2**13)
    wide = stats.t(5, scores.mean(axis=0), scores.std(axis=0))
    points = wide.ppf(uniforms).clip(-7, 7)
    masses = np.exp((stats.norm.logpdf(points) - wide.logpdf(points)).sum(axis=1)) / len(points)
    values = np.transpose([prior.ppf(stats.norm.cdf(column)) for prior, column in zip(priors.values(), points.T)])
    X, logs, moments = columns(["x", "z"]), [], []
    picks = np.vstack([np.eye(3 + SEVERAL_Z.shape[1]), np.hstack([X, SEVERAL_Z])])
    for row in values:
        evidence, _, (mean,), (spread,) = posterior(X, SEVERAL_Z, [several_covariance(dict(zip(priors, row)))], [1])
        logs.append(evidence)
        moments.append([picks @ mean, ((picks @ spread) * picks).sum(axis=1)])
    evidence = logsumexp(logs, b=masses)
    masses, (means, variances) = masses * np.exp(logs - evidence), np.swapaxes(moments, 0, 1)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.05)
    assert_moments(np.transpose([flat(fit, name) for name in priors]), masses, values, 0)
    draws = np.hstack([flat(fit, name).reshape(10_000, -1) for name in ("beta", "spatial", *SEVERAL)])
    assert_moments(draws @ picks.T, masses, means, np.abs(variances))


@long
def test_leaving_out_an_area_with_several_effects_is_the_ratio_of_evidences():
    names = ["sigma", *(f"{name}_sigma" for name in SEVERAL)]
    priors = {name: held(["sigma"])["f_sigma"] for name in names} | held(["rho"], "")
    fit, X = ep(several(priors=priors), 250), columns(["x", "z"])
    K, areas = [several_covariance(THETA | dict.fromkeys(names, THETA["sigma"]))], PANEL.id.to_numpy()[SEEN]
    whole = posterior(X, SEVERAL_Z, K, [1])[0]
    exact = [whole - posterior(X, SEVERAL_Z, K, [1], areas != area)[0] for area in range(N)]
    assert pointwise_loo(fit)[0] == pytest.approx(exact, abs=1e-4)  # the parameters are all but fixed


@pytest.mark.one_version
@pytest.mark.slow
def test_leaving_out_an_area_of_counts_agrees_with_refits():
    def build(data):
        priors = {"beta": pm.Normal.dist(-2, 1)} | held(["sigma"], "") | held(["sigma", "ar"])
        return counted(named("spacetime(year, time='ar1', space='iid')"), data, field="icar", priors=priors)

    fit, whole = ep(build(PANEL), 2500), carpm.log_marginal_likelihood(build(PANEL))
    areas = [0, 4, 9, 11]
    exact = [whole - carpm.log_marginal_likelihood(build(PANEL.assign(k=PANEL.k.mask(PANEL.id == a)))) for a in areas]
    errors = importance_error(flat(fit, "y_held_out", "log_likelihood"))[areas]
    assert_near(pointwise_loo(fit)[0][areas], exact, errors + 0.02 / z_limit(4))


def test_rows_that_share_an_area_keep_their_correction_beside_a_term():
    """A term that is all but zero changes the evidence only through the pairs of rows."""
    rng, grid = np.random.default_rng(0), carpm.Neighbors.lattice(15, 15)
    rates = np.repeat(0.5 * np.exp(0.5 * rng.normal(size=225)), 6)
    data = pd.DataFrame().assign(y=rng.poisson(rates), area=np.repeat(np.arange(225), 6), age=np.tile(range(6), 225))
    plain = carpm.models.glmm("y ~ 1", data, grid, area="area")
    tiny = {"iid_age_sigma": pm.LogNormal.dist(-9, 0.1)}
    termed = carpm.models.glmm("y ~ (1 | age)", data, grid, area="area", priors=tiny)
    assert carpm.log_marginal_likelihood(termed) == pytest.approx(carpm.log_marginal_likelihood(plain), abs=0.05)


@pytest.mark.parametrize("family", one_in(2, ["gaussian", "binomial"], touch_pymc=True))
def test_the_graph_for_nuts_has_the_dense_likelihood(family):
    build = measured if family == "gaussian" else counted
    options = {} if family == "gaussian" else {"family": family, "exposure": None, "trials": "size"}
    model = build(
        "offset(z / 3) + " + " + ".join(named(t, name) for name, t in SEVERAL.items()), field="icar", **options
    )
    fit = ep(model, 1, chains=1)
    values = {name: flat(fit, name)[0] for name in fit.posterior.data_vars}
    effects = np.concatenate([values[name].ravel() for name in ("spatial", *SEVERAL)])
    eta = (PANEL.z / 3 + columns(["x", "z"]) @ values["beta"] + SEVERAL_Z @ effects)[SEEN]
    size, k = PANEL["size"][SEEN], PANEL.k[SEEN]
    expected = (
        stats.norm.logpdf(Y, eta, SE) if family == "gaussian" else stats.binom.logpmf(k, size, 1 / (1 + np.exp(-eta)))
    )
    total = pm.logp(model["y"], model.rvs_to_values[model["y"]], warn_rvs=False).sum()
    found = total.eval({rv: values[rv.name] for rv in model.free_RVs}, mode=PYTHON, on_unused_input="ignore")
    assert found == pytest.approx(expected.sum())


@pytest.mark.one_version
@allowing("constrained to leave out")
@pytest.mark.slow
def test_nuts_agrees_with_expectation_propagation_on_dates_and_forecasts():
    data = PANEL.assign(day=pd.to_datetime(PANEL.year.astype(str)))
    model = counted(
        "s(x, k=5) + spacetime(day, 'ar1')", data, field=None, priors={"spacetime_day_ar": pm.Uniform.dist(0, 0.8)}
    )
    fit, approximate = nuts(model), ep(model, 20_000)
    assert_converged(fit)
    for name in ("beta", "s_x", "s_x_sigma", "spacetime_day_sigma", "spacetime_day_ar"):
        assert_same_posterior(fit, name, flat(approximate, name))
    assert {name: v.dims for name, v in fit.posterior.items()} == {
        name: v.dims for name, v in approximate.posterior.items()
    }
    assert carpm.relative_risk(model, fit, by="day").index.equals(
        carpm.relative_risk(model, approximate, by="day").index
    )

import itertools

import arviz as az
import brute_force
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import (
    PYTHON,
    allowing,
    assert_converged,
    assert_near,
    assert_same_posterior,
    dataset,
    draw,
    ep,
    exact,
    flat,
    for_nuts,
    frame,
    held_out,
    made_up_fit,
    nuts,
    one_in,
    pointwise_loo,
)
from scipy import stats
from scipy.special import logsumexp
from small_map import DATA, FAMILIES, FIELDS, N, W, build, effect_covariance, own_parameter, unit_covariance

import carpm
from carpm import CarpmError, IntrinsicStructure, Neighbors, models
from carpm.latent.conditionals import Conditionals
from carpm.models.recipe import recipe_of


def random_point(model, seed=0, **densities):
    """The sampler's coordinates at random; the variables that they stand for, and any `densities` there."""
    rng = np.random.default_rng(seed)
    point = {v.name: rng.normal(0, 0.6, v.type.shape) for v in model.value_vars}
    outputs = {v.name: v for v in model.unobserved_value_vars} | densities
    values = model.compile_fn(list(outputs.values()), inputs=model.value_vars, mode=PYTHON)(point)
    return point, dict(zip(outputs, values))


@pytest.mark.parametrize(
    ("family", "field"), one_in(5, list(itertools.product(FAMILIES, [*FIELDS, None])), touch_pymc=True)
)
def test_every_family_with_every_field(family, field):
    model = build(family, field)
    names = ["y", "structured"] if field else ["y"]
    densities = model.logp([model[name] for name in names], jacobian=False, sum=False)
    _, values = random_point(model, **{f"logp_{name}": density for name, density in zip(names, densities)})
    eta = values["beta"][0] + values["beta"][1] * DATA.x + values.get("spatial", 0)
    response, _, density = FAMILIES[family]
    assert values["logp_y"] == pytest.approx(density(DATA[response], eta, DATA["size"], own_parameter(values)))
    if field:
        prior = stats.multivariate_normal(cov=unit_covariance(field, values), allow_singular=True)
        assert values["logp_structured"] == pytest.approx(prior.logpdf(values["structured"]))


def exact_variance_and_no_shifts(centre, k):
    """Only BYM2 has a later block, which adds its own variance. Simulation would give that only roughly."""
    place = centre.order.index(k)
    later = centre.scales[centre.order[place + 1 :]]
    return np.full(N, np.square(later).sum()), np.zeros((N, 1 + len(centre.beta) + N * place))


@pytest.mark.parametrize(
    "field",
    one_in(3, [*FIELDS, IntrinsicStructure.thin_plate(3, 4), IntrinsicStructure.random_walk(N, 2)], touch_pymc=True),
)
def test_nuts_has_an_exact_change_of_variable(field, monkeypatch):
    """With a Gaussian response the field must be standard normal in the sampler's coordinates.

    Its density there is then the marginal likelihood, which checks the Jacobian and every constant.
    """
    monkeypatch.setattr(Conditionals, "later_variance_and_shifts", exact_variance_and_no_shifts)
    template = build("gaussian", field)
    model, X = for_nuts(template), recipe_of(template).design.X
    latent = [rv for rv in model.free_RVs if "block" in rv.name]
    for seed in range(2):
        point, values = random_point(model, seed, logp=model.logp([*latent, model["y"]]))
        cov = unit_covariance(field, values) if isinstance(field, str) else dense.pinv(field.scaled().matrix.toarray())
        cov = values["rho"] * cov + (1 - values["rho"]) * np.eye(N) if field == "bym2" else cov
        marginal = stats.multivariate_normal.logpdf(
            DATA.y, X @ values["beta"], values["sigma"] ** 2 * cov + values["noise"] ** 2 * np.eye(N)
        )
        white = sum(stats.norm.logpdf(point[model.rvs_to_values[rv].name]).sum() for rv in latent)
        assert values["logp"] == pytest.approx(marginal + white, abs=1e-5)


@pytest.mark.slow
@pytest.mark.one_version
def test_the_gradient_matches_finite_differences():
    model = for_nuts(build("negative_binomial", "bym2", DATA.assign(k=DATA.k.where(DATA.k > 1)), censored=(0, 1)))
    point, _ = random_point(model)
    function = model.compile_fn([model.logp(), model.dlogp()], mode=PYTHON)
    direction = random_point(model, 1)[0]
    ends = [function({k: v + step * direction[k] for k, v in point.items()})[0] for step in (1e-6, -1e-6)]
    along = function(point)[1] @ np.concatenate([np.ravel(v) for v in direction.values()])
    assert along == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)


@allowing("have no row with covariates")
@pytest.mark.parametrize("family", one_in(2, FAMILIES))
def test_log_likelihood_without_effects_sums_each_areas_rows(family):
    """There are several rows in some areas, none in one, and some counts in a range."""
    response, _, density = FAMILIES[family]
    data = pd.concat([DATA, DATA.iloc[[1, 2]].assign(x=[0.3, -1])]).drop(index=6)
    hidden = (data.k < 2).to_numpy() & (response == "k")
    model = build(family, None, data.assign(k=data.k.mask(hidden)), censored=(0, 2) if hidden.any() else None)
    fit = made_up_fit(model, 1)
    values = {name: flat(fit, name)[0] for name in fit.posterior.data_vars}
    eta, size = values["beta"][0] + values["beta"][1] * data.x.to_numpy(), data["size"].to_numpy()
    each = [density(y, eta, size, own_parameter(values)) for y in (data[response].to_numpy(), 0, 1, 2)]
    expected = pd.Series(np.where(hidden, logsumexp(each[1:], axis=0), each[0])).groupby(data.index).sum()
    assert held_out(fit).observed_area.values.tolist() == expected.index.tolist()
    assert held_out(fit).values[0, 0] == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("copies", [1, 2, 7])
@pytest.mark.parametrize("field", ["bym2", "icar", "leroux"])
def test_log_likelihood_is_exact_for_a_gaussian_response(field, copies):
    """With several rows in an area, they are left out together."""
    data = pd.concat([frame(N, seed) for seed in range(copies)])
    fit = made_up_fit(build("gaussian", field, data), 3)
    X, areas, y = np.c_[np.ones(len(data)), data.x], data.index.to_numpy(), data.y.to_numpy()
    for k, found in enumerate(held_out(fit).values[0]):
        values = {name: flat(fit, name)[k] for name in fit.posterior.data_vars}
        cov = effect_covariance(field, values)[areas][:, areas] + values["noise"] ** 2 * np.eye(len(y))

        def evidence(rows, cov=cov):
            V = cov[rows][:, rows]
            args = y[rows], X[rows], np.eye(rows.sum()), [V], [0], np.ones(1)
            return brute_force.gaussian_posterior(*args)[0]

        assert found == pytest.approx([evidence(areas >= 0) - evidence(areas != i) for i in range(N)], abs=1e-6)


@pytest.mark.one_version
@allowing("have no row with covariates")
@pytest.mark.slow
def test_a_fit_with_gaps_ranges_and_repeats():
    data, graph = dataset("nc_sids")
    years = [data[[f"SID{y}", f"BIR{y}"]].set_axis(["deaths", "births"], axis=1).assign(year=y) for y in (74, 79)]
    rows = pd.concat(years).drop(index="37001").reset_index()
    rows["expected"] = carpm.expected_counts(rows, "deaths", "births", "year")
    rows["top"] = np.where(rows.deaths < 2, 1, np.nan)
    rows.loc[rows.deaths < 2, "deaths"] = np.nan
    rows.loc[4, ["deaths", "top"]] = np.nan
    model = models.glmm("deaths ~ 1", rows, graph, area="FIPS", exposure="expected", censored=(0 * rows.top, "top"))
    fit = nuts(model)
    assert_converged(fit)
    predicted = fit.posterior["y_missing"]
    assert sorted(predicted.missing_row.values) == list(rows.index[rows.deaths.isna()])
    assert predicted.drop_sel(missing_row=4).max() == 1 < predicted.sel(missing_row=4).max()
    risk = carpm.relative_risk(model, fit, threshold=1.2, baseline=1)
    draws = np.exp(flat(fit, "beta") + flat(fit, "spatial"))
    assert risk["median"].to_numpy() == pytest.approx(np.median(draws, axis=0))
    assert risk.exceedance.to_numpy() == pytest.approx((draws > 1.2).mean(axis=0))
    assert data.join(risk).rows["37001"] == 0
    assert data.join(risk).sort_values("median").NAME.iloc[-1] in (
        "Anson",
        "Columbus",
        "Robeson",
        "Scotland",
        "Halifax",
    )
    assert 0.01 < carpm.moran_check(model, fit, random_seed=1).p_value < 0.99


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"k": -1}, {}, "negative in the rows of the areas 4"),
        ({"k": 2.5}, {}, "not whole numbers in the rows of the areas 4"),
        ({"size": 0}, {"exposure": "size"}, "zero exposure in the rows of the areas 4"),
        ({"size": np.nan}, {"exposure": "size"}, "missing or negative in the rows of the areas 4"),
        ({"k": 99}, {"family": "binomial", "trials": "size"}, "above the trials in the rows of the areas 4"),
        ({}, {"family": "binomial"}, "needs trials"),
        ({}, {"trials": "size"}, "takes no trials"),
        ({"k": np.nan}, {"censored": (5, 2)}, "censoring ranges of the areas 4"),
        ({}, {"field": "bym"}, "Did you mean 'bym2'"),
    ],
)
def test_bad_counts(change, options, message):
    data = DATA.astype(float)
    for column, value in change.items():
        data.loc[4, column] = value
    with pytest.raises(CarpmError, match=message):
        models.glmm("k ~ x", data, W, **options)


def test_separation_is_refused_under_the_flat_prior():
    for formula, family in (("k ~ I(k == 0)", "poisson"), ("flag ~ I(flag + x / 100)", "bernoulli")):
        with pytest.raises(CarpmError, match="no finite estimate"):
            models.glmm(formula, DATA, W, family=family)
        assert "beta" in models.glmm(formula, DATA, W, family=family, priors={"beta": pm.Normal.dist(0, 5)}).named_vars


def tokyo(data):
    return models.glmm("db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP", data, dataset("tokyo")[1], exposure="eb2564")


@pytest.mark.slow
@pytest.mark.one_version
def test_leave_one_out_on_tokyo_agrees_with_refitting():
    data = dataset("tokyo")[0]
    fit = nuts(tokyo(data))
    assert_converged(fit)
    (estimates, k), X = pointwise_loo(fit), data[["OCC_TEC", "OWNH", "POP65", "UNEMP"]].to_numpy()
    densities = held_out(fit).to_numpy()
    for i in np.argsort(k)[-3:]:
        refit = ep(tokyo(data.assign(db2564=data.db2564.mask(data.index == i)))).posterior
        eta = refit["beta"].values @ np.append(1, X[i]) + refit["spatial"].values[..., i]
        chances = stats.poisson.pmf(data.db2564[i], data.eb2564[i] * np.exp(eta))
        errors = [az.mcse(w, method="mean") / w.mean() for w in (chances, np.exp(-densities[..., i]))]
        assert_near(estimates[i], np.log(chances.mean()), np.hypot(*errors))


@pytest.mark.slow
@pytest.mark.one_version
def test_the_gaussian_family_agrees_with_the_icar_template():
    graph = Neighbors.lattice(12, 12)
    data = frame(144).assign(y=lambda d: d.y + draw(carpm.ICAR.dist(graph, 1.5)))
    priors = {
        "noise": carpm.priors.GammaPrecision.dist(0.001, 0.001),
        "sigma": carpm.priors.GammaPrecision.dist(0.1, 0.1),
    }
    fit = nuts(
        models.glmm("y ~ x", data, graph, family="gaussian", field="icar", scale=False, priors=priors),
        draws=4000,  # a chain that has met few of σ's excursions overrates its own effective sample size
        target_accept=0.99,
    )
    truth = exact(models.icar("y ~ x", data, graph, prior="gamma_best"), 25_000)
    assert_same_posterior(fit, "beta", flat(truth, "beta"))
    assert_same_posterior(fit, "noise", flat(truth, "sigma"))
    assert_same_posterior(fit, "sigma", flat(truth, "sigma") / np.sqrt(flat(truth, "tau_c")))
    assert_same_posterior(fit, "spatial", flat(truth, "spatial"))


@pytest.mark.slow
@pytest.mark.one_version
def test_smoothing_a_noisy_grid_is_one_call():
    down, across = np.indices((15, 15)).reshape(2, -1) / 14
    surface = 3 * down + np.sin(4 * across) * np.cos(3 * down)
    data = pd.DataFrame({"y": surface + np.random.default_rng(0).normal(0, 0.4, 225)})
    model = models.glmm("y ~ 1", data, family="gaussian", field=IntrinsicStructure.thin_plate(15, 15))
    fit = nuts(model)
    assert_converged(fit)
    assert_near(flat(fit, "noise").mean(), 0.4, flat(fit, "noise").std())
    smooth = flat(fit, "beta") @ recipe_of(model).design.X.T + flat(fit, "spatial")
    assert_near(smooth.mean(axis=0), surface, smooth.std(axis=0))
    assert np.std(smooth.mean(axis=0) - surface) < 0.2  # half the noise

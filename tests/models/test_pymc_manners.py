"""A template behaves as any PyMC model does."""

import re
import warnings

import cloudpickle
import dense
import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from helpers import (
    CRIME,
    allowing,
    assert_near,
    assert_same_posterior,
    dataset,
    ep,
    exact,
    flat,
    made_up_fit,
    nuts,
    one_in,
)
from scipy import stats
from small_map import DATA, A, W

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat, models

TEMPLATES = {
    "independent": lambda: models.independent("y ~ x", DATA),
    "car": lambda: models.car("y ~ x", DATA, W),
    "two graphs": lambda: models.car("y ~ x", DATA, [W, W.higher_order(2, exact=True)]),
    "sar": lambda: models.sar("y ~ x", DATA, W),
    "spatial_lag": lambda: models.spatial_lag("y ~ x", DATA, W),
    "icar": lambda: models.icar("y ~ x", DATA, W),
    "glmm": lambda: models.glmm("k ~ x + rw(size) + iid(flag)", DATA, W, priors={"beta": pm.Normal.dist(0, 100)}),
    "multivariate_car": lambda: models.multivariate_car("y + k ~ x", DATA, W),
    "autologistic": lambda: models.autologistic("CP ~ INC", *dataset("columbus")),
}


def edges(model):
    return {tuple(pair) for pair in re.findall(r"(\w+) --> (\w+)", pm.model_to_mermaid(model))}


@pytest.mark.parametrize("name", one_in(3, TEMPLATES, touch_pymc=True))
def test_diagrams_and_text_show_the_statistical_model(name):
    model = TEMPLATES[name]()
    before = [list(rv.owner.inputs) for rv in model.basic_RVs]
    assert {("beta", "y")} == {edge for edge in edges(model) if "beta" in edge}
    assert "beta -> y" in pm.model_to_graphviz(model).source
    assert re.search(r"beta ~ (Flat\(\)|Normal\(0, 100\))\n", model.str_repr()) and model.str_repr("latex")
    assert before == [rv.owner.inputs for rv in model.basic_RVs]
    assert compat.PYMC_5 or model.table().row_count >= len(model.basic_RVs)


def test_the_text_of_two_templates():
    assert TEMPLATES["car"]().str_repr().split() == (
        "rho ~ modified_jeffreys() sigma ~ ScaleInvariant(0, 0) beta ~ Flat() y ~ car(beta, sigma, rho)".split()  # noqa: SIM905
    )
    model = TEMPLATES["glmm"]()
    assert all(line in model.str_repr() for line in ("iid_flag ~ Normal(0, iid_flag_sigma)", "structured ~ ICAR(0, 1)"))
    assert {parent for parent, child in edges(model) if child == "rw_size"} == {"rw_size_sigma"}


def test_an_improper_prior_has_no_draws():
    model = models.glmm("k ~ x", DATA, W)
    assert flat(pm.sample_prior_predictive(3, model, var_names=["spatial"]), "spatial", "prior").shape == (3, 12)
    for improper, name in ((model, "coefficient"), (TEMPLATES["icar"](), "coefficient|sigma|tau_c")):
        with pytest.raises(CarpmError, match=f"({name}) has an improper prior"):
            pm.sample_prior_predictive(3, improper)


@pytest.mark.parametrize(("name", "method"), [("icar", "auto"), ("glmm", "ep")])
def test_a_deterministic_keeps_the_fast_paths(name, method):
    plain = carpm.sample(TEMPLATES[name](), 20, method=method, random_seed=1)
    with TEMPLATES[name]() as model:
        ratio = pm.Deterministic("ratio", model["beta"] / pm.Data("unit", 2.0), dims="coef")
        pm.Deterministic("total", ratio.sum() + model["y"].sum() + model.named_vars.get("spatial", ratio)[0])
        pm.set_data({"unit": 4.0})
        fit = carpm.sample(draws=20, method=method, random_seed=1)
    beta = flat(plain, "beta")
    assert fit.posterior.attrs["method"] != "nuts" and fit.posterior["ratio"].dims == ("chain", "draw", "coef")
    assert np.array_equal(flat(fit, "ratio"), beta / 4)
    rest = flat(fit, "spatial")[:, 0] + DATA.k.sum() if name == "glmm" else beta[:, 0] / 4 + DATA.y.sum()
    assert flat(fit, "total") == pytest.approx(beta.sum(axis=1) / 4 + rest)
    assert name != "glmm" or "total" in ep(model, 5, per_area=False).posterior


@allowing("may not have converged")
@pytest.mark.parametrize("fitted", [exact, ep, pytest.param(nuts, marks=pytest.mark.slow)])
def test_var_names_and_log_prior(fitted):
    model = models.glmm("k ~ x", DATA, W, field="leroux") if fitted is ep else TEMPLATES["icar"]()
    fit = fitted(model, draws=20, var_names=["sigma", "spatial"], idata_kwargs={"log_prior": True})
    assert set(fit.posterior.data_vars) == {"sigma", "spatial"} and "y_held_out" in fit.log_likelihood
    sigma, rate = flat(fit, "sigma"), -np.log(0.01)
    expected = stats.expon.logpdf(sigma, scale=1 / rate) if fitted is ep else -np.log(sigma)
    assert flat(fit, "sigma", "log_prior") == pytest.approx(expected) and not flat(fit, "beta", "log_prior").any()
    with pytest.raises(CarpmError, match="Did you mean 'sigma'"):
        fitted(model, var_names=["Sigma"])


@allowing("keeps no draws by area")
def test_log_prior_of_a_field_and_of_a_lean_fit():
    model = models.glmm("k ~ x", DATA, W, field="leroux")
    fit = ep(model, 2, log_prior=["structured"])
    precisions = [rho * dense.laplacian(A) + (1 - rho) * np.eye(12) for rho in flat(fit, "rho")]
    expected = [
        stats.multivariate_normal.logpdf(x, cov=np.linalg.inv(Q)) for x, Q in zip(flat(fit, "structured"), precisions)
    ]
    assert flat(fit, "structured", "log_prior") == pytest.approx(expected)
    assert set(ep(model, 2, log_prior=True, per_area=False).log_prior.data_vars) == {"beta", "sigma", "rho"}
    assert set(ep(model, 2, log_prior=["rho"]).log_prior.data_vars) == {"rho"}


def test_sample_says_what_it_needs():
    with pytest.raises(CarpmError, match="with model:"):
        carpm.sample()
    with TEMPLATES["car"](), pytest.raises(CarpmError, match="draws=500"):
        carpm.sample(500)


@pytest.mark.parametrize("name", one_in(3, TEMPLATES, touch_pymc=True))
def test_pickle(name):
    model = TEMPLATES[name]()
    fitted = {"glmm": ep, "two graphs": made_up_fit, "multivariate_car": None, "autologistic": made_up_fit}.get(
        name, exact
    )
    fit = fitted and fitted(model, 5)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert copy.is_unchanged() and copy.str_repr() == model.str_repr()
    if fitted:
        assert flat(fitted(copy, 5), "y_held_out", "log_likelihood") == pytest.approx(
            flat(fit, "y_held_out", "log_likelihood")
        )
    copy, beta = cloudpickle.loads(cloudpickle.dumps((model, model["beta"])))
    assert copy["beta"] is beta


def test_the_warning_on_islands_comes_once_for_a_graph():
    for graph in (Neighbors(A), sp.csr_array(A)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CarpmWarning)
            models.car("y ~ x", DATA, graph), models.icar("y ~ x", DATA, graph), models.glmm("k ~ x", DATA, graph)
            with pm.Model():
                carpm.ICAR("u", graph)
        assert sum("Islands: 11" in str(warning.message) for warning in caught) == 1


def test_a_map_of_many_components_is_described_by_their_sizes():
    graph = Neighbors(sp.block_diag([Neighbors.lattice(2, k).sparse for k in (3, 5, *[4] * 30)]))
    with pm.Model(), pytest.warns(CarpmWarning, match="32 connected components. The largest have 10, 8, 8") as caught:
        carpm.ICAR("u", graph)
    assert "apart" not in str(caught[0].message)


@allowing("may not have converged")
@pytest.mark.slow
def test_observe_gives_the_posterior_of_the_new_responses(columbus):
    data, graph = columbus
    model = pm.observe(models.sar(CRIME, data, graph), {"y": np.log1p(data.CRIME.to_numpy())})
    reference = exact(models.sar("log1p(CRIME) ~ INC + HOVAL", data, graph), 50_000, per_area=False)
    fit = nuts(model)
    for name in ("rho", "sigma", "beta"):
        assert_same_posterior(fit, name, flat(reference, name))


@allowing("may not have converged")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("name", ["icar", "glmm"])
def test_numpyro_and_advi(name):
    """ADVI is an approximation, so it is held only to half a standard deviation in the slope."""
    data, graph = dataset("columbus")
    model = (
        models.icar(CRIME, data, graph)
        if name == "icar"
        else models.glmm("round(CRIME) ~ INC", data, graph, field="icar")
    )
    reference = (exact if name == "icar" else ep)(model, 25_000, per_area=False)
    assert_same_posterior(
        nuts(model, nuts_sampler="numpyro", chains=1, draws=200, tune=200), "sigma", flat(reference, "sigma")
    )
    slope = flat(pm.fit(10_000, model=model, random_seed=1, progressbar=False).sample(1000, random_seed=1), "beta")[
        :, 1
    ]
    truth = flat(reference, "beta")[:, 1]
    assert_near(max(abs(slope.mean() - truth.mean()) - truth.std() / 2, 0), 0, slope.std() / 1000**0.5)

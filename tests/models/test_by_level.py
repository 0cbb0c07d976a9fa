"""Terms with a copy for each level of a factor, and nested groups."""

import brute_force
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import delaunay, ep, flat, made_up_fit, one_in

import carpm
from carpm import CarpmError, Neighbors, models, plots
from carpm.models.recipe import recipe_of

A, RNG = delaunay(8), np.random.default_rng(0)
W = Neighbors(A, ids=range(8))
DATA = pd.MultiIndex.from_product([range(8), range(5), ["f", "m"]], names=["id", "t", "g"]).to_frame(index=False)
DATA = DATA.assign(y=RNG.normal(size=80) + (DATA.g == "m") * DATA.t, z=RNG.normal(size=80), se=1.0)


def built(term):
    return models.glmm(f"y ~ {term}", DATA, W, area="id", family="gaussian", se="se", field=None)


def scaled(W):
    return dense.scaled_covariance(W, np.zeros(len(W), int))


@pytest.mark.parametrize("term", ["rw(t, by=g)", "spatial(by=g)", "iid(id, by=C(g))", "rw(t, by=z)"])
def test_the_evidence_is_that_of_independent_copies(term):
    model, t, area = built(term), DATA.t.to_numpy(), DATA.id.to_numpy()
    walk, same = scaled(np.eye(5, k=1) + np.eye(5, k=-1))[t][:, t], np.equal.outer(*[DATA.g.to_numpy()] * 2)
    covariances = {
        "rw(t, by=g)": (walk * same, DATA.g == "m"),
        "spatial(by=g)": (scaled(A.toarray())[area][:, area] * same, DATA.g == "m"),
        "iid(id, by=C(g))": (np.equal.outer(area, area) * same, None),
        "rw(t, by=z)": (walk * np.outer(DATA.z, DATA.z), DATA.z),
    }
    (cov, column), (sigma,) = covariances[term], recipe_of(model).parameters
    X = np.column_stack([np.ones(80), *([] if column is None else [column])])
    expected = brute_force.gaussian_posterior(DATA.y.to_numpy(), X, np.eye(80), [0.49 * cov], [1.0], np.ones(1))[0]
    assert carpm.log_marginal_likelihood(pm.do(model, {sigma: 0.7})) == pytest.approx(expected, abs=1e-6)


TERMS = ["rw(t, 2, by=g)", "s(t, by=g)", "ar(t, by=g)", "s(t, by=z)", "spatial(by=g, field='bym2')", "(1 | id/g)"]


@pytest.mark.parametrize("term", one_in(3, TERMS))
def test_predictions_of_the_fitted_rows_are_the_fitted_values(term):
    model = built(term)
    fit, recipe = ep(model, 10), recipe_of(model)
    fitted = recipe.rows.predictor({name: flat(fit, name) for name in ["beta", *(e.name for e in recipe.effects)]})
    assert carpm.predict(model, fit, DATA, mean=True).values.reshape(40, -1) == pytest.approx(fitted)


@pytest.mark.renders
def test_each_levels_curve_includes_its_own_trend():
    model = built("rw(t, 2, by=g)")
    fit = ep(model, 50)
    curves = carpm.term_summary(model, fit, "rw_t")["mean"].unstack()
    means = carpm.predict(model, fit, DATA[:10], mean=True).mean(("chain", "draw")).values.reshape(5, 2)
    assert curves.to_numpy() == pytest.approx(means - means.mean(axis=0))
    assert len(plots.term_curve(model, fit, "rw_t").collections) == 2
    with pytest.raises(CarpmError, match="no g other"):
        carpm.predict(model, fit, DATA.assign(g="other"))


def test_nested_groups_and_a_surface():
    assert [(term.name, term.shape) for term in recipe_of(built("(1 | id/g)")).terms] == [
        ("iid_id", (8,)),
        ("iid_id_g", (16,)),
    ]
    with pytest.raises(CarpmError, match="surface in two covariates"):
        built("s(t, z)")


@pytest.mark.parametrize("term", ["s(t, by=g)", "rw(t, 2, by=male)"])
def test_results_by_level_are_adjusted_for_the_terms_own_column(term):
    """The first area lacks a period, and so gets what the model predicts there."""
    data = DATA.assign(male=1.0 * (DATA.g == "m"))
    model = models.glmm(f"y ~ {term}", data[2:], W, area="id", family="gaussian", se="se", field="icar")
    fit = made_up_fit(model, 3)
    means = carpm.predict(model, fit, data, mean=True).values.reshape(3, 8, 5, 2)
    found = carpm.area_draws(model, fit, by="g", adjusted=["t"]).values[0]
    assert found == pytest.approx(np.average(means, axis=2, weights=[7, 8, 8, 8, 8]))

"""Models written by hand: their labels, their data, and when one area can be left out."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import allowing, dataset, ep, exact, flat, made_up_fit

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat, models, plots

DATA, W = dataset("columbus")
Y, LAGGED = DATA["CRIME"].to_numpy(), W.sparse @ DATA["CRIME"].to_numpy() / W.sparse.sum(axis=1)


def prior_fit(model):
    prior = pm.sample_prior_predictive(3, model, random_seed=0)
    groups = {name: compat.group(prior, name) for name in ("observed_data", "constant_data")}
    return compat.new_fit({"posterior": compat.group(prior, "prior")} | {k: v for k, v in groups.items() if v})


def test_a_field_takes_its_graphs_ids():
    other = W.subset(W.ids[:20])
    with pm.Model() as model:
        u = carpm.Leroux("u", W, 0.5)
        carpm.Leroux("batch", W, 0.5, shape=(2, 49))
        carpm.Leroux("v", other, 0.5)
        carpm.Informed("w", carpm.BYM2.dist(W, 0.5), np.zeros(49), np.ones(49))
        pm.Deterministic("risk", pm.math.exp(u))
    fit = prior_fit(model)
    for name, ids in (("u", W.ids), ("w", W.ids), ("v", other.ids)):
        assert carpm.area_summary(fit, name).index.tolist() == ids.tolist()
    assert fit.posterior["batch"].dims[-1] == "area"
    with pytest.raises(CarpmError, match="positions for labels"):
        plots.estimate_map(carpm.area_summary(fit, "risk"), DATA)
    with pytest.raises(CarpmError, match="threshold=1"):
        plots.estimate_map(carpm.area_summary(fit, "u"), DATA, center=1)


def test_align_puts_a_table_in_the_graphs_order():
    shuffled = DATA.sort_values("CRIME")
    pd.testing.assert_frame_equal(W.align(shuffled), DATA.loc[W.ids])
    as_text = shuffled.reset_index(names="id").astype({"id": str})
    assert W.align(as_text, "id")["CRIME"].tolist() == W.align(shuffled["CRIME"]).tolist() == Y.tolist()
    for table in (shuffled[1:], pd.concat([shuffled, shuffled[:1]]), shuffled.reset_index(drop=True)):
        with pytest.raises(CarpmError):
            W.align(table)


def test_observed_data_that_lost_its_ids_is_refused():
    with pm.Model(), pytest.raises(CarpmError, match=r"pm\.Data drops"):
        carpm.CAR("y", W, 0.5, observed=pm.Data("crime", DATA["CRIME"]))


def test_data_that_changed_after_the_fit_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", DATA["INC"].to_numpy()), 20, observed=Y)
        fit = prior_fit(model)
        assert "y" in carpm.add_per_area(model, fit).log_likelihood
        pm.set_data({"x": DATA["INC"].to_numpy()[::-1]})
    for call in (carpm.loo, carpm.add_per_area):
        with pytest.raises(CarpmError, match="x is not what it was in the fit"):
            call(model, fit)


@pytest.mark.parametrize("kind", ["lag", "sac", "eigenvalues", "no jacobian"])
def test_a_lag_model_has_no_leave_one_out(kind):
    with pm.Model() as model:
        rho = pm.Uniform("rho")
        lagged = pm.math.dot(W.sparse.toarray(), pm.Data("crime", Y)) if kind == "no jacobian" else LAGGED
        mean = pm.Normal("a") + rho * lagged
        carpm.SAR("y", W, 0.3, 10, mean, observed=Y) if kind == "sac" else pm.Normal("y", mean, 10, observed=Y)
        if kind == "eigenvalues":
            pm.Potential("jacobian", pm.math.log(1 - rho * np.linspace(-0.6, 1, 49)).sum())
        elif kind != "no jacobian":
            pm.Potential("jacobian", carpm.ops.log_determinant(W)(rho))
    draws = xr.Dataset({name: (("chain", "draw"), np.full((1, 3), 0.3)) for name in ("rho", "a")})
    fit = compat.new_fit({"posterior": draws})
    with pytest.raises(CarpmError, match="spatial_lag"):
        carpm.loo(model, fit)
    with pytest.warns(CarpmWarning, match="no log_likelihood"):
        assert compat.group(carpm.add_per_area(model, fit), "log_likelihood") is None


@pytest.mark.parametrize("had_its_own", [False, True])
def test_arviz_cannot_pair_the_densities_with_replicates_of_the_whole_map(had_its_own):
    model = models.car("CRIME ~ INC", DATA, W)
    fit = carpm.add_loo_predictive(model, exact(model, 50), 1) if had_its_own else exact(model, 50)
    whole = pm.sample_posterior_predictive(fit, model, random_seed=1, progressbar=False)
    compat.set_group(fit, "posterior_predictive", compat.group(whole, "posterior_predictive"))
    for name in ("y", "y_held_out"):
        with pytest.raises((KeyError, TypeError, ValueError)):
            az.loo_pit(fit, y=name) if compat.ARVIZ_0 else az.loo_pit(fit, var_names=name)


def test_the_densities_have_one_order_whatever_the_graphs():
    graphs = W, Neighbors(W, W.ids[np.random.default_rng(0).permutation(49)])
    fit, shuffled = exact(models.car("CRIME ~ INC", DATA, W), 5), models.car("CRIME ~ INC", DATA, graphs[1])
    other = made_up_fit(shuffled, 20, **{name: flat(fit, name) for name in ("beta", "sigma", "rho")})
    assert flat(other, "y_held_out", "log_likelihood") == pytest.approx(flat(fit, "y_held_out", "log_likelihood"))
    carpm.add_loo_predictive(shuffled, other, 0)
    for group in ("log_likelihood", "observed_data", "posterior_predictive"):
        assert other[group]["y_held_out"]["area"].values.tolist() == sorted(W.ids)


def test_the_log_prior_leaves_out_the_fields():
    model = models.glmm("y ~ iid(CP)", DATA.assign(y=DATA["CRIME"].round()), W, field="icar")
    assert set(ep(model, 2, log_prior=True).log_prior.data_vars) == {"beta", "sigma", "iid_CP_sigma"}


@allowing("Pareto k")
def test_a_response_takes_the_labels_of_the_field_that_it_follows():
    for family, order in (
        (pm.Poisson, slice(None)),
        (pm.NegativeBinomial, slice(None)),
        (pm.Poisson, np.arange(49)[::-1]),
    ):
        with pm.Model() as model:
            sigma = pm.HalfNormal("sigma", 0.1)
            pm.Potential("prior", -4.6 * sigma)
            u = sigma * carpm.ICAR("u", W)
            mean = pm.Deterministic("mean", 30 * pm.math.exp(u if isinstance(order, slice) else u[order]))
            family("y", mean, *[5] * (family is not pm.Poisson), observed=Y.round())
        fit = compat.new_fit({"posterior": compat.group(pm.sample_prior_predictive(50, model, random_seed=0), "prior")})
        assert carpm.loo(model, fit).index.tolist() == list(W.ids if isinstance(order, slice) else range(49))

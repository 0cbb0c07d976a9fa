import pickle
import re

import arviz as az
import cloudpickle
import dense
import numpy as np
import pymc as pm
import pytest
from helpers import (
    CRIME,
    PYTHON,
    allowing,
    assert_near,
    assert_same_posterior,
    exact,
    flat,
    held_out,
    importance_error,
    pointwise_loo,
)
from scipy import stats
from scipy.special import logsumexp

import carpm
from carpm import CarpmError, compat, models
from carpm.inference import fits


@allowing("have no response")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("template", [models.independent, models.car, models.sar, models.icar, models.spatial_lag])
def test_leave_one_out_agrees_with_leaving_out(columbus, template):
    """p(y_i | y_−i) is the ratio of the evidence with and without area i, under one prior."""
    data, W = columbus
    model = template(CRIME, data, W)
    fit = exact(model, 2500)
    estimates, k = pointwise_loo(fit)
    if template is models.icar:
        # Its prior depends on which rows are observed, so the refits keep the whole map's by hand.
        X, A = np.column_stack([np.ones(49), data.INC, data.HOVAL]), W.sparse.toarray()
        tau, lengths = dense.grid(None, 12, 81)
        prior, covs = (
            lengths * [dense.keefe(dense.xi(A, X), t) for t in tau],
            [dense.covariance("icar", A, t) for t in tau],
        )

        def evidence(keep):
            return dense.integrate(
                [dense.log_likelihood(data.CRIME[keep], X[keep], c[keep][:, keep])[0] for c in covs], prior
            )[0]
    else:

        def evidence(keep):
            return carpm.log_marginal_likelihood(template(CRIME, data.assign(CRIME=data.CRIME.where(keep)), W))

    truth = evidence(np.ones(49, dtype=bool)) - np.array([evidence(data.index != i) for i in data.index])
    reliable = k < 0.7  # where PSIS vouches for itself
    assert reliable.sum() > 35
    assert_near(
        estimates[reliable], truth[reliable], importance_error(flat(fit, "y_held_out", "log_likelihood"))[reliable]
    )


@allowing("have no response")
def test_seeds_and_row_order(columbus):
    data, W = columbus
    data.loc[7, "CRIME"] = np.nan
    for template in (models.car, models.sar, models.icar):
        first = exact(template(CRIME, data, W), 50)
        shuffled = exact(template(CRIME, data.sample(frac=1, random_state=0), carpm.Neighbors(W)), 50)
        for name in ("posterior", "log_likelihood", "observed_data"):
            assert compat.group(first, name).equals(compat.group(shuffled, name))
        assert not np.array_equal(
            flat(first, "sigma"), flat(exact(template(CRIME, data, W), 50, random_seed=2), "sigma")
        )


def test_fits_work_with_arviz_and_netcdf(columbus, tmp_path):
    built = {name: getattr(models, name)(CRIME, *columbus) for name in ("independent", "car", "icar")}
    found = {name: carpm.sample(model, random_seed=1) for name, model in built.items()}
    assert az.compare(found).index[-1] == "independent"
    assert list(az.summary(found["icar"], var_names=["beta", "tau_c"]).index)[::3] == [
        "beta[Intercept]",
        "tau_c",
    ]
    assert found["icar"].posterior["spatial"].dims == ("chain", "draw", "area")
    found["car"].to_netcdf(str(tmp_path / "fit.nc"))
    back = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert np.array_equal(flat(back, "rho"), flat(found["car"], "rho"))
    assert (back.posterior.attrs["prior"], back.posterior.attrs["method"]) == ("modified_jeffreys", "exact")
    assert "spatial" not in exact(built["icar"], per_area=False).posterior
    with pytest.raises(CarpmError, match="its own fit"):
        carpm.add_per_area(built["car"], found["icar"])


@pytest.mark.parametrize(
    "change",
    [
        lambda m: pm.Potential("tilt", -m["rho"], model=m),
        lambda m: pm.Normal("extra", m["rho"], observed=1.0),
        lambda m: pm.Normal("free", m["rho"]),
    ],
)
def test_a_changed_model_gets_no_closed_form(columbus, change):
    with models.car(CRIME, *columbus) as model:
        change(model)
    for call in (exact, carpm.log_marginal_likelihood, carpm.mle):
        with pytest.raises(CarpmError, match="changed after it was built"):
            call(model)


@pytest.mark.slow
def test_a_changed_model_falls_back_to_nuts(columbus):
    plain = flat(exact(models.car(CRIME, *columbus), 100_000, per_area=False), "rho")
    with models.car(CRIME, *columbus) as model:
        pm.Potential("tilt", -5 * model["rho"])
    fit, again = (carpm.sample(model, random_seed=1, progressbar=False) for _ in range(2))
    assert fit.posterior.attrs["method"] == "nuts"
    assert np.array_equal(flat(fit, "rho"), flat(again, "rho"))
    weights = np.exp(-5 * plain)
    assert_same_posterior(fit, "rho", np.random.default_rng(0).choice(plain, 10**6, p=weights / weights.sum()))
    assert held_out(fit).shape == (4, 1000, 49)


def test_new_observations_are_not_given_the_old_statistics(columbus):
    data, W = columbus
    changed = pm.observe(models.car(CRIME, data, W), {"y": data.OPEN.to_numpy()})
    rebuilt = models.car(CRIME, data.assign(CRIME=data.OPEN), W)
    with pytest.raises(CarpmError, match="template"):
        exact(changed)
    fit = exact(rebuilt, 20)
    bare = compat.new_fit({"posterior": compat.group(fit, "posterior")})
    found = flat(carpm.add_per_area(changed, bare), "y_held_out", "log_likelihood")
    assert found == pytest.approx(flat(fit, "y_held_out", "log_likelihood"))


@pytest.mark.slow
def test_own_priors_and_predictive_sampling(columbus):
    data, W = columbus
    priors = {
        "beta": pm.Normal.dist([60, 0, 0], [5, 1, 0.1]),
        "sigma": pm.LogNormal.dist(3, 0.1),
        "rho": pm.Normal.dist(0.5, 0.1),
    }
    model = models.car(CRIME, data, W, priors=priors)
    fit = carpm.sample(model, random_seed=1, progressbar=False)
    assert (fit.posterior.attrs["method"], fit.posterior.attrs["prior"]) == ("nuts", "custom")
    # With β integrated out by hand, the posterior of ρ comes from a grid.
    X, A = np.column_stack([np.ones(49), data.INC, data.HOVAL]), W.sparse.toarray()
    rhos, sigmas, spread = np.linspace(0.1, 0.99, 60), np.linspace(14, 30, 25), X * [25, 1, 0.01] @ X.T
    logs = np.array(
        [
            [
                stats.multivariate_normal.logpdf(
                    data.CRIME, np.full(49, 60), spread + s**2 * dense.covariance("car", A, r)
                )
                for s in sigmas
            ]
            for r in rhos
        ]
    )
    logs += stats.norm.logpdf(rhos, 0.5, 0.1)[:, None] + stats.lognorm.logpdf(sigmas, 0.1, scale=np.exp(3))
    draws = fit.posterior["rho"].to_numpy()
    assert_near(
        draws.mean(),
        rhos @ np.exp(logsumexp(logs, axis=1) - logsumexp(logs)),
        draws.std() / np.sqrt(az.ess(draws)),
    )
    quick = {"model": model, "random_seed": 1, "compile_kwargs": {"mode": PYTHON}}
    assert pm.sample_prior_predictive(10, **quick).prior_predictive["y"].shape == (1, 10, 49)
    replicates = flat(pm.sample_posterior_predictive(fit, progressbar=False, **quick), "y", "posterior_predictive")
    errors = replicates - flat(fit, "beta") @ X.T
    forms = [
        e @ dense.car(A, r, "weighted") @ e / s**2 for e, r, s in zip(errors, flat(fit, "rho"), flat(fit, "sigma"))
    ]
    assert_near(np.mean(forms), 49, np.sqrt(2 * 49 / 4000))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"betta": pm.Normal.dist()}, "Did you mean 'beta'"),
        ({"beta": 3}, "unnamed distribution"),
        ({"beta": pm.Normal.dist(shape=2)}, "needs"),
        ({"rho": pm.Uniform.dist(2, 3)}, "no mass"),
        ("uniform", "prior="),
    ],
)
def test_bad_priors(columbus, priors, message):
    with pytest.raises(CarpmError, match=message):
        models.car(CRIME, *columbus, priors=priors)


@pytest.mark.parametrize("name", ["CAR", "SAR", "Leroux", "BYM2"])
def test_own_models_get_conditional_densities(columbus, name):
    data, W = columbus
    A, y = W.sparse.toarray(), np.array([data.CRIME, data.HOVAL])
    with pm.Model(coords={"area": W.ids, "response": ["crime", "value"]}) as model:
        a, rho = pm.Normal("a"), pm.Uniform("rho")
        getattr(carpm, name)("y", W, rho, np.array([20, 30]), 35 + a, observed=y, dims=("response", "area"))
    samples = {"a": (np.array([0.3, -1.0]), ()), "rho": (np.array([0.2, 0.9]), ())}
    fit = compat.new_fit({"posterior": fits.dataset(samples, {}, {"chain": [0], "draw": [0, 1]})})
    found = held_out(carpm.add_per_area(model, fit))
    cov = {
        "CAR": dense.covariance("car", A, 0.9),
        "SAR": dense.covariance("sar", A, 0.9),
        "Leroux": np.linalg.inv(0.9 * dense.laplacian(A) + 0.1 * np.eye(49)),
        "BYM2": 0.9 * dense.scaled_covariance(A, np.zeros(49)) + 0.1 * np.eye(49),
    }[name]
    assert found.sel(chain=0, draw=1, response="value").values == pytest.approx(
        dense.conditional_logp(y[1], np.full(49, 34), 900 * cov)
    )


def test_a_pickled_model_keeps_its_closed_form(columbus):
    model = models.icar(CRIME, *columbus, logdet="sparse")
    copy = pickle.loads(cloudpickle.dumps(model))
    assert np.array_equal(flat(exact(copy, 20), "spatial"), flat(exact(model, 20), "spatial"))


def test_bad_arguments(columbus):
    model = models.car(CRIME, *columbus)
    with pytest.raises(CarpmError, match="Did you mean 'exact'"):
        carpm.sample(model, method="exakt")
    with pytest.raises(TypeError, match="seed"):
        carpm.sample(model, seed=1)
    with pytest.raises(CarpmError, match=re.escape("pm.Model")):
        carpm.sample({"car": model})

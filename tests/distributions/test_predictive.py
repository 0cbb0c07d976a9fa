"""PyMC's predictive draws of a template keep the fitted field."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import PYTHON, assert_near, delaunay, ep, exact, flat, frame, made_up_fit

from carpm import models

DATA = frame(12).assign(k=10**6 * np.arange(1, 13))
A = delaunay(12)


def predicted(model, fit, **options):
    found = pm.sample_posterior_predictive(
        fit, model, progressbar=False, random_seed=1, compile_kwargs={"mode": PYTHON}, **options
    )
    return flat(found, "y", "posterior_predictive")


@pytest.mark.parametrize("field", ["bym2", "leroux"])
def test_an_intervention_on_beta_keeps_the_field(field):
    model = models.glmm("k ~ x", DATA, A, field=field)
    fit = made_up_fit(model, 5)
    means = np.exp(15 + 0.5 * DATA.x.to_numpy() + flat(fit, "spatial"))
    assert_near(predicted(pm.do(model, {"beta": np.array([15, 0.5])}), fit), means, np.sqrt(means))


def test_an_intervention_on_rho_keeps_beta():
    model = models.car("y ~ x", DATA, A, kind="homogeneous")
    fit = exact(model, 50)
    means = flat(fit, "beta") @ [np.ones(12), DATA.x]
    errors = (predicted(pm.do(model, {"rho": 0.0}), fit) - means) / flat(fit, "sigma")[:, None]
    assert_near(np.mean(errors**2), 1, np.sqrt(2 / errors.size))


@pytest.mark.parametrize("options", [{}, {"var_names": ["y"]}])
def test_a_fit_without_its_effects_never_gets_them_from_the_prior(tmp_path, options):
    model = models.glmm("k ~ x", DATA.assign(k=np.arange(5, 17)), A)
    ep(model, 5, per_area=False).to_netcdf(str(tmp_path / "fit.nc"))
    lean = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert len(az.summary(lean, kind="stats")) == 4
    for asked in (model, pm.do(model, {"beta": np.zeros(2)})):
        with pytest.raises(TypeError, match="unsized"):
            predicted(asked, lean, **options)

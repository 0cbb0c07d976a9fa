import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import assert_converged, no_warning, nuts

from carpm import CarpmWarning, compat
from carpm.inference.convergence import warn_unless_converged

NOISE = np.random.default_rng(0).normal(size=(4, 1000, 3))


def fit_of(values, divergences=0):
    diverging = (np.arange(values[..., 0].size) < divergences).reshape(values.shape[:2])
    return compat.new_fit(
        {
            "posterior": xr.Dataset({"x": (("chain", "draw", "k"), values)}),
            "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), diverging)}),
        }
    )


@pytest.mark.parametrize(
    "fit",
    [fit_of(NOISE, 1), fit_of(NOISE + np.arange(4)[:, None, None]), fit_of(NOISE[:, :50]), fit_of(0 * NOISE)],
    ids=["divergent", "apart", "short", "stuck"],
)
def test_bad_chains_are_reported(fit):
    with pytest.warns(CarpmWarning, match="may not have converged"):
        warn_unless_converged(pm.Model(), fit)
    with pytest.raises(AssertionError):
        assert_converged(fit)


@pytest.mark.parametrize("values", [NOISE, NOISE[:1], NOISE * [1, 1, 0]], ids=["four", "one", "constrained"])
def test_good_chains_are_not(values):
    with no_warning():
        warn_unless_converged(pm.Model(), fit_of(values))


@pytest.mark.slow
def test_sample_reports_a_funnel():
    with pm.Model() as funnel:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 5), shape=9)
    with pytest.warns(CarpmWarning, match="may not have converged"):
        nuts(funnel, draws=200, tune=200)


@pytest.mark.slow
@pytest.mark.one_version
def test_nuts_agrees_under_pytensors_default_fast_math():
    """Every other test switches fast-math off. Users have it on."""
    script = """
import carpm, pytensor
from helpers import *
assert pytensor.config.numba__fastmath
data, W = dataset("columbus")
model = carpm.models.car(CRIME, data, W)
fit, truth = nuts(model), exact(model, 25_000, per_area=False)
for name in ("beta", "sigma", "rho"):
    assert_same_posterior(fit, name, flat(truth, name))
priors = {name: carpm.priors.GammaPrecision.dist(a, a) for name, a in (("noise", 0.001), ("sigma", 0.1))}
W = carpm.Neighbors.lattice(12, 12)
data = frame(144).assign(y=lambda d: d.y + draw(carpm.ICAR.dist(W, 1.5)))
fit = nuts(carpm.models.glmm("y ~ x", data, W, family="gaussian", field="icar", scale=False, priors=priors))
truth = exact(carpm.models.icar("y ~ x", data, W, prior="gamma_best"), 25_000)
for name in ("beta", "spatial"):
    assert_same_posterior(fit, name, flat(truth, name))
"""
    flags = os.environ["PYTENSOR_FLAGS"].replace("numba__fastmath=False", "").strip(",")
    environment = os.environ | {"PYTENSOR_FLAGS": flags}
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent.parent, env=environment)

"""Maps, evaluation, and comparisons that allow for Monte Carlo error."""

import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import stats
from scipy.spatial import Delaunay

import carpm
from carpm import compat
from carpm.inference import fits
from carpm.inference.explain import choose
from carpm.inference.nuts import sampler_model

# Posterior quantiles (2.5%, 50%, 97.5%) and evidence by dense quadrature of the papers' formulas, and
# estimates from R's spatialreg 1.2-6.
REFERENCE = json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
LEVELS = np.array([0.025, 0.5, 0.975])
CRIME = "CRIME ~ INC + HOVAL"
PYTHON = Mode("py", "merge")  # compiling, and even rewriting, take longer than the few calls that a test makes
# The chance that a correct result fails one Monte Carlo comparison.
FALSE_ALARM = 1e-5


def allowing(*phrases):
    """Mark a test whose input rightly brings warnings with these phrases. Any other of carpm's is an error."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{phrase}:carpm.CarpmWarning" for phrase in phrases))


def long(test):
    """Mark a slow test of numerics that do not depend on PyMC's version."""
    return pytest.mark.slow(pytest.mark.one_version(test))


def one_in(step, cases, touch_pymc=False):
    """Cases for `parametrize`, of which one in every `step` is among the quick tests."""
    marks = [pytest.mark.slow, *([] if touch_pymc else [pytest.mark.one_version])]
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=marks if k % step else [])
        for k, case in enumerate(cases)
    ]


@cache
def dataset(name):
    return carpm.datasets.load(name), carpm.datasets.neighbors(name)


def template(name, key, **options):
    """The model for a key such as "car/weighted/uniform"."""
    model, *settings = key.split("/")
    names = ["prior"] if model == "icar" else ["kind", "prior"]
    return getattr(carpm.models, model)(
        REFERENCE[name]["formula"], *dataset(name), **dict(zip(names, settings)), **options
    )


def delaunay(n, seed=0):
    corners = Delaunay(np.random.default_rng(seed).random((n, 2))).simplices
    links = sp.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())), (n, n))
    return ((links + links.T) > 0).astype(float)


def pieces(n=9, weighted=False):
    """A dense weight matrix: an irregular component of n areas, a pair and an island."""
    A = sp.block_diag([delaunay(n), [[0, 1], [1, 0]], [[0]]]).toarray()
    strengths = np.random.default_rng(1).uniform(0.3, 1, A.shape)
    return A * (strengths + strengths.T) if weighted else A


def frame(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=n)})


def evaluate(expression):
    with np.errstate(all="ignore"):
        return expression.eval(mode=PYTHON)


def logp(dist, value):
    return evaluate(pm.logp(dist, value))


def draw(dist, seed=1):
    return pm.draw(dist, random_seed=seed, mode=PYTHON)


def exact(model, draws=1000, **options):
    return carpm.sample(model, draws, method="exact", **{"random_seed": 1} | options)


def nuts(model, **options):
    return carpm.sample(model, method="nuts", **{"random_seed": 1, "progressbar": False} | options)


def ep(model, draws=1000, **options):
    return carpm.sample(model, draws, method="ep", **{"random_seed": 1, "progressbar": False} | options)


def flat(fit, name, group="posterior"):
    values = fit[group][name].isel({compat.UNPAIRED: 0}, missing_dims="ignore").to_numpy()
    return values.reshape(-1, *values.shape[2:])


def held_out(fit):
    return fit.log_likelihood["y_held_out"].isel({compat.UNPAIRED: 0}, missing_dims="ignore")


def z_limit(comparisons):
    return stats.norm.isf(FALSE_ALARM / 2 / comparisons)


def assert_near(estimate, truth, error):
    """Each estimate is within the Bonferroni limit of its standard errors."""
    z = np.abs(estimate - truth) / (error + 1e-12)
    assert np.all(z < z_limit(np.size(z))), np.max(z)


def assert_covariance(draws, mean, cov):
    count, variances = len(draws), np.maximum(np.diag(cov), 0)
    assert_near(draws.mean(axis=0), mean, np.sqrt(variances / count))
    centred = draws - mean
    assert_near(centred.T @ centred / count, cov, np.sqrt((np.outer(variances, variances) + cov**2) / count))


def assert_moments(draws, masses, means, variances):
    """Draws are from a mixture, to within Monte Carlo error and a fiftieth of a standard deviation."""
    mean = masses @ means
    variance = masses @ (variances + (means - mean) ** 2) + 1e-14
    slack, squares = 0.02 / z_limit(len(mean)), (draws - mean) ** 2
    assert_near(draws.mean(axis=0), mean, np.sqrt(variance) * (len(draws) ** -0.5 + slack))
    assert_near(squares.mean(axis=0), variance, squares.std(axis=0) / len(draws) ** 0.5 + 2 * slack * variance)


def assert_quantiles(fit, name, quantiles, independent=False):
    """The share of draws below each true quantile is binomial, at the draws' effective sample size."""
    values = fit.posterior[name].to_numpy()
    below = values.reshape(*values.shape[:2], -1, 1) < np.reshape(quantiles, (-1, 3))
    count = values.shape[0] * values.shape[1]
    for j, k in np.ndindex(below.shape[2:]):
        size = count if independent else int(min(count, az.ess(below[..., j, k] * 1.0, method="mean")))
        test = stats.binomtest(round(below[..., j, k].mean() * size), size, LEVELS[k])
        assert test.pvalue > FALSE_ALARM / 3, (name, j, k, below[..., j, k].mean())


def assert_same_posterior(fit, name, draws):
    """A fit agrees with so many independent draws that their error is negligible."""
    assert_quantiles(fit, name, np.quantile(draws, LEVELS, axis=0).T)


def assert_converged(fit, names=None):
    """A NaN fails: it is what a variable that never moved has."""
    table = carpm.summary(fit, names)
    assert int(fit.sample_stats["diverging"].sum()) == 0
    assert (table.r_hat < 1.01).all(), table.r_hat
    assert (table.ess_bulk > 400).all(), table.ess_bulk


def for_nuts(model):
    """The model as NUTS is given it."""
    return sampler_model(model, choose(model, "nuts", []).reading)


def made_up_fit(model, draws=20, seed=0, **fixed):
    """Random values of a model's variables, for tests of what is computed from a fit and not of the sampler."""
    rng, outputs = np.random.default_rng(seed), [v for v in model.unobserved_value_vars if v.name in model.named_vars]
    start = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", mode=PYTHON)
    shapes = {v.name: [length or len(model.coords["area"]) for length in v.type.shape] for v in model.value_vars}
    points = [start({name: rng.normal(0, 0.6, shape) for name, shape in shapes.items()}) for _ in range(draws)]
    values = {v.name: np.array(column) for v, column in zip(outputs, zip(*points))}
    values |= {name: np.broadcast_to(value, values[name].shape) for name, value in fixed.items()}
    dims = {name: model.named_vars_to_dims.get(name) or (f"{name}_dim",) * (v.ndim - 1) for name, v in values.items()}
    variables = {name: (values[name], tuple(dims[name])) for name in values}
    groups = {"posterior": fits.dataset(variables, model.coords, {"chain": [0], "draw": np.arange(draws)})}
    if "y" in model.named_vars:
        dims = model.named_vars_to_dims["y"]
        coords = {dim: list(model.coords[dim]) for dim in dims}
        groups["observed_data"] = xr.Dataset({"y": (dims, model.rvs_to_values[model["y"]].data)}, coords)
    return carpm.add_per_area(model, compat.new_fit(groups), random_seed=seed)


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", carpm.CarpmWarning)
        yield


def pointwise_loo(fit):
    result = az.loo(fit, pointwise=True)
    return np.ravel(result.loo_i if hasattr(result, "loo_i") else result.elpd_i), np.ravel(result.pareto_k)


def importance_error(log_likelihood):
    """The standard error of each importance-sampling estimate of log p(y_i | y_−i), for independent draws."""
    weights = np.exp(log_likelihood.min(axis=0) - log_likelihood)
    return weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(len(weights))


def esdas_i(values, W):
    import esda  # slow to import
    from libpysal.weights import W as OldW

    return esda.Moran(values, OldW.from_sparse(sp.csr_matrix(W.sparse, copy=True)), permutations=0).I


DEFAULTS = ["car/weighted/modified_jeffreys", "sar/weighted/modified_jeffreys", "icar/reference"]

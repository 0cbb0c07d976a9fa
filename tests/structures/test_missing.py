"""With missing responses, everything must equal the model for the observed block of the covariance."""

import tracemalloc

import dense
import numpy as np
import pymc as pm
import pytest
from helpers import (
    PYTHON,
    allowing,
    assert_covariance,
    assert_near,
    delaunay,
    draw,
    exact,
    flat,
    frame,
    logp,
    one_in,
    pieces,
)
from scipy import stats

import carpm
from carpm import CarpmError, Neighbors, models

N = 23
A = pieces(20, weighted=True)
DIRECTED = np.triu(A) + np.tril(A > 1.2)
DATA = frame(N).assign(e=np.linspace(1, 3, N))
X = np.column_stack([np.ones(N), DATA.x])
CASES = {
    "independent": ("independent", A, {}),
    "car": ("car", A, {}),
    "rates": ("car", A, {"kind": "rates", "exposure": "e"}),
    "sar": ("sar", A, {}),
    "sar homogeneous": ("sar", A, {"kind": "homogeneous"}),
    "sar directed": ("sar", DIRECTED, {}),
    "lag": ("spatial_lag", A, {}),
    "icar": ("icar", A, {"parts": "pooled"}),
}
GAPS = {"none": [], "some": [2, 3, 11], "whole components": [2, 3, 20, 21, 22]}
each_case = pytest.mark.parametrize(("name", "W", "options"), one_in(3, CASES.values()), ids=CASES)
each_gap = pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)


def build(name, W, options, gaps):
    seen = ~np.isin(np.arange(N), gaps)
    return getattr(models, name)("y ~ x", DATA.assign(y=DATA.y.where(seen)), W, **options), seen


def moments(name, W, options, value):
    """The matrix that gives the mean from β, and the covariance at σ = 1."""
    kind = options.get("kind", "weighted")
    if name == "independent":
        return X, np.eye(N)
    cov = dense.covariance(name, W, value, kind, DATA.e.to_numpy())
    return (np.linalg.solve(np.eye(N) - value * dense.lag(W, kind), X) if name == "spatial_lag" else X), cov


@allowing("have no response")
@each_case
@each_gap
def test_posterior_and_evidence(name, W, options, gaps):
    model, seen = build(name, W, options, gaps)
    kind = options.get("kind", "weighted")
    limits = None if name == "icar" else (-1, 1) if W is DIRECTED else dense.bounds(W, kind)
    values, lengths = dense.grid(limits, 26, 261)
    # Nearer a bound the covariance is too ill-conditioned to invert, and the log likelihood is a straight line.
    reach = 50 if name in ("sar", "spatial_lag") else 80
    blocks = (moments(name, W, options, value) for value in values[130 - reach : 131 + reach])
    logs, betas, rss = zip(*(dense.log_likelihood(DATA.y[seen], m[seen], c[seen][:, seen]) for m, c in blocks))
    steps = np.arange(1, 131 - reach)
    logs = np.concatenate([logs[0] + (logs[0] - logs[1]) * steps[::-1], logs, logs[-1] + (logs[-1] - logs[-2]) * steps])
    slopes, rss = (np.pad(part, 130 - reach, "edge") for part in (np.array(betas)[:, 1], rss))
    if name == "icar":
        prior = lengths * [dense.keefe(dense.xi(W, X, seen), t) for t in values]
    elif W is DIRECTED or name == "independent":
        prior = lengths
    else:
        prior = lengths * [dense.jeffreys(W, r, kind) ** 0.5 for r in values]
    evidence, mass = dense.integrate(logs, prior)
    if name != "icar" or len(gaps) == 5:  # else the prior is improper
        assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=2e-3)
    fit = exact(model, 300, per_area=False)
    slope, precision = flat(fit, "beta")[:, 1], flat(fit, "sigma") ** -2
    assert_near(slope.mean(), mass @ slopes, slope.std() / np.sqrt(1200))
    if name != "icar":  # there 1/σ² has no variance
        assert_near(precision.mean(), mass @ ((seen.sum() - 2) / rss), precision.std() / np.sqrt(1200))


@allowing("have no response")
@pytest.mark.slow
@pytest.mark.one_version
@each_case
@each_gap
def test_likelihood_leave_one_out_and_prediction(name, W, options, gaps):
    model, seen = build(name, W, options, gaps)
    y, fit = DATA.y.to_numpy(), exact(model, 400, per_area=False)
    parameter = {"icar": "tau_c", "independent": None}.get(name, "rho")
    full = carpm.add_per_area(model, exact(model, 40, per_area=False))
    for k in (0, 77, 159):
        beta, sigma = flat(full, "beta")[k], flat(full, "sigma")[k]
        mean, cov = moments(name, W, options, parameter and flat(full, parameter)[k])
        expected = dense.conditional_logp(y[seen], mean[seen] @ beta, sigma**2 * cov[seen][:, seen])
        assert flat(full, "y_held_out", "log_likelihood")[k] == pytest.approx(expected, abs=1e-6)
    value = 0.1 if "kind" in options else 0.7
    point = {"beta": np.array([0.5, 1.2]), "sigma": 1.3} | ({parameter: value} if parameter else {})
    mean, cov = moments(name, W, options, value)
    mean, cov = mean @ point["beta"], 1.69 * cov
    density = pm.logp(model["y"], y[seen], warn_rvs=False).eval(
        {model[key]: v for key, v in point.items()}, mode=PYTHON
    )
    assert density == pytest.approx(stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y[seen]), abs=1e-8)
    if gaps:
        for key, v in point.items():
            fit.posterior[key][:] = v
        predicted = carpm.add_per_area(model, fit, random_seed=2).posterior["y_missing"]
        assert predicted.missing_area.values.tolist() == gaps
        gain = cov[~seen][:, seen] @ np.linalg.inv(cov[seen][:, seen])
        assert_covariance(
            flat(fit, "y_missing"),
            mean[~seen] + gain @ (y - mean)[seen],
            cov[~seen][:, ~seen] - gain @ cov[seen][:, ~seen],
        )


@allowing("have no response")
@pytest.mark.parametrize("gaps", list(GAPS.values())[1:])
def test_priors_that_depend_on_the_design_use_the_observed_rows(gaps):
    rho = dense.grid(dense.bounds(A, "weighted"), 5, 9)[0]
    model, seen = build("car", A, {"prior": "reference"}, gaps)
    expected = np.log([dense.car_reference(A, X, r, "weighted", seen) for r in rho])
    assert np.ptp(logp(model["rho"], rho) - expected) < 1e-5
    model, _ = build("car", A, {"prior": "jeffreys_rule"}, gaps)
    blocks = [dense.covariance("car", A, r)[seen][:, seen] for r in rho]
    expected = [np.linalg.slogdet(X[seen].T @ np.linalg.solve(c, X[seen]))[1] / 2 for c in blocks]
    assert np.ptp(logp(model["rho"], rho) - expected - np.log([dense.jeffreys(A, r, "weighted") for r in rho])) < 1e-5


@allowing("have no response")
@pytest.mark.parametrize("template", [models.car, models.sar, models.icar])
def test_an_area_with_no_row_is_a_missing_response(template):
    W, blank = Neighbors(A, ids=range(N)), DATA.assign(y=DATA.y.mask(DATA.index.isin([4, 9])))
    with pytest.warns(carpm.CarpmWarning, match="areas 4 have no row"):
        fit = exact(template("y ~ x", blank.drop(index=4), W), 50)
    assert fit.posterior["y_missing"].missing_area.values.tolist() == [9]
    assert flat(fit, "beta") == pytest.approx(flat(exact(template("y ~ x", blank, W), 50), "beta"), rel=1e-7)


@allowing("have no row with covariates")
def test_a_lag_model_needs_all_covariates():
    with pytest.raises(CarpmError, match="areas 4 have none"):
        models.spatial_lag("y ~ x", DATA.drop(index=4), Neighbors(A, ids=range(N)))


@allowing("have no response")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("template", [models.car, models.icar])
def test_half_of_a_large_map_may_be_missing(template):
    n = 3000
    W = Neighbors(delaunay(n))
    data = frame(n).assign(y=lambda d: d.x + draw(carpm.CAR.dist(W, 0.95, 2)))
    truth, data["y"] = data.y.copy(), data.y.where(data.index % 2 == 0)
    tracemalloc.start()
    fit = exact(template("y ~ x", data, W), 25)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**2
    predicted = flat(fit, "y_missing")
    errors = (truth[1::2].to_numpy() - predicted.mean(axis=0)) / predicted.std(axis=0)
    assert_near(np.mean(errors**2), 1.03, 2 * np.sqrt(2 / len(errors)))  # 100 draws add 3%; σ's own error doubles it

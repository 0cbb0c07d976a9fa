"""The families that expectation propagation knows only through their PyMC distributions."""

import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import PYTHON, allowing, assert_near, ep, flat, one_in
from scipy import stats
from scipy.special import expit, gammaln, logit, logsumexp
from small_map import DATA, SCALED, N, W

import carpm
from carpm import CarpmError, models
from carpm.models.recipe import recipe_of

TABLE = DATA.assign(p=expit(DATA.y / 3), w=[1, 2, 3] * 4, part=DATA.k * 0.7, few=DATA["size"] * 0.7, se=0.08)
Y, M, P = TABLE.k.to_numpy(), TABLE["size"].to_numpy(), TABLE.p.to_numpy()
OWN = {"psi": 0.8, "alpha": 4.0, "kappa": 15.0, "noise": 0.9, "nu": 25.0}


def negative_binomial(eta):
    return stats.nbinom(4, 4 / (4 + M * np.exp(eta)))


def hurdle(counts):
    return np.where(Y == 0, np.log(0.2), np.log(0.8) + counts.logpmf(Y) - counts.logsf(0))


def fractional(eta, y=0.7 * Y, n=0.7 * M):
    return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1) + y * np.log(expit(eta)) + (n - y) * np.log(expit(-eta))


EXPOSED, KNOWN = {"exposure": "size"}, {"family": "gaussian", "se": "se"}
# The response, the options, and SciPy's log density given η.
CASES = {
    "hurdle_negative_binomial": ("k", EXPOSED, lambda eta: hurdle(negative_binomial(eta))),
    "hurdle_poisson": ("k", EXPOSED, lambda eta: hurdle(stats.poisson(M * np.exp(eta)))),
    "zero_inflated_negative_binomial": (
        "k",
        EXPOSED,
        lambda eta: np.log(0.8 * negative_binomial(eta).pmf(Y) + 0.2 * (Y == 0)),
    ),
    "beta_binomial": (
        "k",
        {"trials": "size"},
        lambda eta: stats.betabinom.logpmf(Y, M, 15 * expit(eta), 15 * expit(-eta)),
    ),
    "student_t": ("y", {}, lambda eta: stats.t.logpdf(TABLE.y.to_numpy(), 25, eta, 0.9)),
    "gamma": ("p", {}, lambda eta: stats.gamma.logpdf(P, 4, scale=np.exp(eta) / 4)),
    "beta": ("p", {}, lambda eta: stats.beta.logpdf(P, 15 * expit(eta), 15 * expit(-eta))),
    "fractional": ("part", {"family": "binomial", "trials": "few"}, fractional),
    "log": ("p", KNOWN | {"link": "log"}, lambda eta: stats.lognorm.logpdf(P, 0.08 / P, scale=np.exp(eta))),
    "logit": (
        "p",
        KNOWN | {"link": "logit"},
        lambda eta: stats.norm.logpdf(logit(P), eta, 0.08 / P / (1 - P)) - np.log(P * (1 - P)),
    ),
    "weighted": (
        "k",
        EXPOSED | {"family": "poisson", "weights": "w"},
        lambda eta: TABLE.w.to_numpy() * stats.poisson.logpmf(Y, M * np.exp(eta)),
    ),
}


def built(name, data=TABLE, **more):
    response, options, _ = CASES[name]
    return models.glmm(
        f"{response} ~ 1", data, W, **{"family": name, "field": "icar", "parts": "pooled"} | options | more
    )


@pytest.mark.parametrize("name", one_in(4, CASES, touch_pymc=True))
def test_the_evidence_against_importance_sampling(name):
    model = built(name, priors={"beta": pm.Normal.dist(0, 1)})
    fixed = pm.do(model, {"sigma": 0.4} | {key: value for key, value in OWN.items() if key in model.named_vars})
    rng, covariance = np.random.default_rng(0), 1 + 0.16 * SCALED
    estimates = [brute_force.log_integral(CASES[name][2], np.zeros(N), covariance, rng, 4000) for _ in range(8)]
    # The approximation's own error is allowed 0.01.
    assert_near(carpm.log_marginal_likelihood(fixed), np.mean(estimates), np.std(estimates) / 8**0.5 + 0.01)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("student_t", "log", "logit", "fractional")])
def test_draws_have_the_familys_moments(name):
    rows, count = recipe_of(built(name, field=None)).rows, 20_000
    samples = {key: np.full(count, value) for key, value in OWN.items()} | {"beta": np.full((count, 1), -2.0)}
    draws, (mean, variance) = rows.draw(samples, np.random.default_rng(0)), rows.moments(samples)
    assert_near(draws.mean(axis=0), mean[0], np.sqrt(variance[0] / count))
    squares = (draws - mean) ** 2
    assert_near(squares.mean(axis=0), variance[0], squares.std(axis=0) / count**0.5)


@allowing("did not settle")  # Student's density is not log-concave, and accuracy is not at stake here
@pytest.mark.parametrize("name", one_in(6, CASES, touch_pymc=True))
def test_a_fit_predicts_its_missing_rows_and_cross_validates(name):
    response, options, _ = CASES[name]
    data = TABLE.assign(**{response: TABLE[response].mask(TABLE.index == 4)})
    model = built(name, data, **({"censored": False} if {"exposure", "trials"} & set(options) else {}))
    fit = ep(model, 250)
    new = carpm.predict(model, fit, data[4:5], random_seed=0).values.ravel()
    assert stats.ks_2samp(new, flat(fit, "y_missing")[:, 0]).pvalue > 1e-5
    assert np.isfinite(carpm.area_means(model, fit)["median"]).all()
    assert np.isfinite(flat(fit, "y_held_out", "log_likelihood")).all()


def test_a_weight_of_two_counts_a_row_twice():
    data = TABLE.assign(k=TABLE.k.where(TABLE.k > 1))
    repeated = data.loc[data.index.repeat(data.w)]
    pair = built("weighted", data, censored=(0, 1)), built("weighted", repeated, weights=None, censored=(0, 1))
    ours, theirs = map(carpm.log_marginal_likelihood, pair)
    assert ours == pytest.approx(theirs, abs=0.02)
    ours, theirs = (carpm.relative_risk(model, ep(model)) for model in pair)
    assert_near(ours["mean"], theirs["mean"], theirs.sd * np.sqrt(2 / 4000))


def test_covariates_of_the_zeros_and_a_censored_hurdle():
    model = built(
        "hurdle_poisson", TABLE.assign(k=TABLE.k.where(TABLE.k != 1)), zeros="~ x", censored=(1, 2), field=None
    )
    values = {"beta": np.array([-1.0]), "zeros_beta": np.array([-0.5, 0.7])}
    found = pm.do(model, values).datalogp.eval(mode=PYTHON)
    counts, zero = stats.poisson(M * np.exp(-1)), expit(-0.5 + 0.7 * TABLE.x.to_numpy())
    logs = np.where(Y == 1, logsumexp([counts.logpmf(1), counts.logpmf(2)], axis=0), counts.logpmf(Y))
    assert found == pytest.approx(np.where(Y == 0, np.log(zero), np.log1p(-zero) + logs - counts.logsf(0)).sum())
    assert carpm.explain(model).method == "ep"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("weighted", {"weights": -TABLE.w}, "negative"),
        ("weighted", {"weights": TABLE.w * 123}, "by their mean"),
        ("weighted", {"zeros": "~ x"}, "zero-inflated and hurdle"),
        ("gamma", {"link": "identity"}, "has the log link"),
        ("beta", {"data": TABLE.assign(p=100 * P)}, "between 0 and 1"),
        ("fractional", {"trials": "size"}, "not whole"),
        ("hurdle_poisson", {"zeros": "~ nothing"}, "In zeros="),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(CarpmError, match=message):
        built(name, **options)


def test_a_measured_covariate_against_dense_quadrature():
    """With known errors in y too, the responses and the measurements are jointly normal given the parameters."""
    data = pd.DataFrame({"y": TABLE.y, "x": TABLE.x, "e": np.linspace(0.1, 0.3, N), "se": 0.7})
    model = models.glmm(
        "y ~ me(x, e, field='iid')", data, W, field=None, priors={"beta": pm.Normal.dist(0, 2)}, **KNOWN
    )
    fixed = pm.do(model, {"me_x_beta": 1.3, "me_x_sigma": 0.9})
    true, level = 0.81 * np.eye(N) + 100 * data.x.var(ddof=0), data.x.mean()
    cov = np.block([[1.69 * true + 4 + 0.49 * np.eye(N), 1.3 * true], [1.3 * true, true + np.diag(data.e**2)]])
    expected = stats.multivariate_normal.logpdf([*data.y, *data.x], np.repeat([1.3 * level, level], N), cov)
    assert carpm.log_marginal_likelihood(fixed) == pytest.approx(expected, abs=1e-6)
    fit = ep(model, 100)
    means = carpm.predict(model, fit, data, mean=True).mean(("chain", "draw"))
    assert means.values == pytest.approx(carpm.area_means(model, fit)["mean"].to_numpy())
    moved = carpm.predict(model, fit, data.assign(x=data.x + 0.5), mean=True).mean(("chain", "draw"))
    assert (moved - means).values == pytest.approx(0.5 * flat(fit, "me_x_beta").mean())
    assert len(carpm.loo(model, fit)) == N

"""Rows for periods after the last with data change nothing else, and are forecast as `predict` does."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import allowing, assert_near, draw, ep, flat, frame, logp, one_in
from scipy import stats
from small_map import N, W

import carpm
from carpm import CarpmError, models
from carpm.distributions.base import law_of
from carpm.hyperparameters import posterior

AREA, YEAR = np.divmod(np.arange(N * 8), 8)
PANEL = frame(N * 8).assign(id=AREA, year=2001 + YEAR, se=0.4, x=lambda d: d.x * (1 + 3 * (YEAR > 4)))
PANEL["y"] = (np.sin(AREA + YEAR) + np.random.default_rng(1).normal(0, 0.4, N * 8)) * np.where(YEAR > 4, np.nan, 1)
PAST, FUTURE = PANEL[YEAR <= 4], PANEL[YEAR > 4]
RIGHTS = [
    "rw(year) + spacetime(year, space='iid')",
    "scale(x) + rw(year, order=2)",
    "s(year, k=4) + iid(id, by=x)",
    "spacetime(year, 'rw2')",
    "center(year) + spatial(by=center(year))",
    "ar(year) + s(x, k=5)",
]
pytestmark = allowing("constrained to leave out", "goes on as a straight line")


def build(right, data, **options):
    return models.glmm(f"y ~ {right}", data, W, area="id", family="gaussian", se="se", field=None, **options)


def assert_alike(first, second):
    """Two sets of independent draws have the same means and variances."""
    centred = [np.square(draws - draws.mean(axis=0)) for draws in (first, second)]
    for a, b in ((first, second), centred):
        assert_near(a.mean(axis=0), b.mean(axis=0), np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a)))


@pytest.mark.parametrize("right", one_in(3, RIGHTS))
def test_future_rows_leave_the_past_alone_and_agree_with_predict(right):
    short, whole = build(right, PAST), build(right, PANEL)
    # The two searches take different points, and by default each may leave an error of 0.005 in three dimensions.
    with patch.object(posterior, "TOLERANCE", posterior.TOLERANCE / 30):
        assert carpm.log_marginal_likelihood(whole) == pytest.approx(carpm.log_marginal_likelihood(short), abs=0.005)
    first, second = ep(short, 500), ep(whole, 500, random_seed=2)
    for name, values in first.posterior.items():
        in_past = second.posterior[name].sel(values.coords).to_numpy()
        assert_alike(flat(first, name).reshape(2000, -1), in_past.reshape(2000, -1))
    assert_alike(carpm.predict(short, first, FUTURE, random_seed=3).values.reshape(2000, -1), flat(second, "y_missing"))


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_goes_on_from_the_pasts_prior(order):
    steps = np.diff(np.eye(8), order, axis=0)
    past = np.linalg.pinv(steps[: 5 - order, :5].T @ steps[: 5 - order, :5])
    scale = np.exp(np.log(np.diag(past)).mean())
    law = law_of(build(f"rw(year, {order})", PANEL)["rw_year"])
    prior = law.dist(0.0, 0.5)
    x = draw(prior)
    of_past = stats.multivariate_normal(cov=0.25 * past / scale, allow_singular=True).logpdf(x[:5])
    assert logp(prior, x) == pytest.approx(of_past + stats.norm.logpdf(steps[-3:] @ x, 0, 0.5 / scale**0.5).sum())


def test_a_fit_from_before_needs_the_future_fitted():
    priors = {"rw_year_sigma": pm.Exponential.dist(1)}
    fitted = build("rw(year)", PANEL, future="fitted", priors=priors)
    fit = ep(fitted, 5)
    del fit.posterior.attrs["future"]
    assert carpm.term_summary(fitted, fit, "rw_year")["mean"].sum() == pytest.approx(0, abs=1e-9)
    with pytest.raises(CarpmError, match="future='fitted'"):
        carpm.term_summary(build("rw(year)", PANEL, priors=priors), fit, "rw_year")


def test_the_future_cannot_shorten_the_steps():
    data = pd.concat([PAST.assign(year=2 * PAST.year), FUTURE[:1].assign(year=4011)])
    with pytest.raises(CarpmError, match="fall between the fitted periods"):
        build("rw(year)", data)

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import allowing, ep, flat, made_up_fit
from scipy import optimize, stats
from scipy.special import expit

import carpm
from carpm import CarpmError, IntrinsicStructure, Neighbors, models
from carpm.rates import map_rates

W = Neighbors.lattice(6, 10)
_rng = np.random.default_rng(0)
PEOPLE = _rng.lognormal(8, 1.5, 60).round()
RARE = pd.DataFrame({"people": PEOPLE, "true": _rng.poisson(3e-4 * PEOPLE)}).assign(
    k=lambda d: d.true.mask(d.true < 10)
)


def test_hidden_counts_enter_the_baseline_at_their_posterior_mean():
    model = models.glmm("k ~ 1", RARE, W, exposure="people", censored=(0, 9))
    fit = made_up_fit(model, 3, beta=np.log(3e-4), spatial=0.0)
    chances = stats.poisson.pmf(np.arange(10)[:, None], 3e-4 * PEOPLE[RARE.k.isna()])
    total = RARE.k.sum() + (np.arange(10) @ chances / chances.sum(axis=0)).sum()
    risks = carpm.relative_risk(model, fit)["median"].to_numpy()
    assert risks == pytest.approx(3e-4 * PEOPLE.sum() / total)
    assert abs(np.log(risks[0])) < 4 / np.sqrt(RARE.true.sum())  # the one true rate is the map's


def test_expected_counts_allow_for_suppression():
    with pytest.raises(CarpmError, match=r"too high.*the agency's range"):
        carpm.expected_counts(RARE, "k", "people")
    table = RARE.assign(half=np.arange(60) % 2)
    found = carpm.expected_counts(table, "k", "people", "half", censored=(0, 9))
    for _, part in table.groupby("half"):

        def loss(rate, part=part):
            counts = stats.poisson(rate * 1e-4 * part.people)
            return -np.where(part.k.isna(), counts.logcdf(9), counts.logpmf(part.k)).sum()

        best = optimize.minimize_scalar(loss, bounds=(0.1, 10), options={"xatol": 1e-9}).x
        assert found[part.index].to_numpy() == pytest.approx(best * 1e-4 * part.people.to_numpy(), rel=1e-6)
    with pytest.raises(CarpmError, match="every count may be zero"):
        carpm.expected_counts(RARE[RARE.k.isna()], "k", "people", censored=(0, 9))


@allowing("have no row with covariates")
@pytest.mark.parametrize(
    ("options", "rate"), [({"exposure": "people"}, np.exp), ({"family": "binomial", "trials": "people"}, expit)]
)
def test_an_area_with_no_rows_and_an_adjusted_one_take_the_maps_mix_of_ages(options, rate):
    table = pd.DataFrame({"cell": np.repeat(np.arange(60), 2), "age": ["old", "young"] * 60, "people": [100, 900] * 60})
    table.loc[:1, "people"] = [900, 100]  # an area that is merely older
    table = table.assign(k=np.where(table.age == "old", 0.1, 0.01) * table.people).query("cell != 33")
    model = models.glmm("k ~ C(age)", table, W, area="cell", **options)
    fit = made_up_fit(model, 1, beta=[-2.3, -2.3], spatial=np.linspace(-3, 3, 60))
    old = table.people[table.age == "old"].sum() / table.people.sum()
    u = flat(fit, "spatial")[0]
    standardised = old * rate(u - 2.3) + (1 - old) * rate(u - 4.6)
    crude, adjusted = (carpm.relative_risk(model, fit, baseline=1, adjusted=a)["mean"] for a in (False, True))
    assert adjusted.to_numpy() == pytest.approx(standardised, rel=1e-6)
    assert crude[[0, 33]].tolist() == pytest.approx([0.9 * rate(-5.3) + 0.1 * rate(-7.6), standardised[33]], rel=1e-6)
    empty = pd.DataFrame({"cell": [33], "age": "young", "people": np.nan, "k": np.nan})
    model = models.glmm("k ~ C(age)", pd.concat([table, empty]), W, area="cell", **options)
    fit = made_up_fit(model, 1, beta=[-2.3, -2.3], spatial=u)
    assert carpm.relative_risk(model, fit, baseline=1)["mean"][33] == pytest.approx(standardised[33], rel=1e-6)


@allowing("have no row with covariates")
@pytest.mark.parametrize("formula", ["k ~ 1", "k ~ down + across"])
def test_an_area_with_no_rows_keeps_the_trend(formula):
    down, across = np.indices((6, 10)).reshape(2, -1)
    table = pd.DataFrame({"cell": range(60), "down": down, "across": across, "k": 3 + down + across})[:-1]
    model = models.glmm(formula, table, W, area="cell", field=IntrinsicStructure.thin_plate(6, 10))
    logs = np.log(carpm.relative_risk(model, made_up_fit(model, 1, beta=[1, 0.3, -0.2], spatial=0.0))["mean"])
    assert logs[59] == pytest.approx(logs[58] + logs[49] - logs[48])


def test_a_map_with_no_cases_has_no_baseline():
    model = models.glmm("k ~ 1", RARE.assign(k=0), W, exposure="people", priors={"beta": pm.Normal.dist(-9, 2)})
    fit = made_up_fit(model, 1)
    for options, message in (({}, "Every count is zero"), ({"baseline": 0}, "positive")):
        with pytest.raises(CarpmError, match=message):
            carpm.relative_risk(model, fit, **options)
    rates = np.exp(flat(fit, "beta") + flat(fit, "spatial"))[0]
    assert carpm.relative_risk(model, fit, baseline=1e-4)["mean"].to_numpy() == pytest.approx(rates / 1e-4)


def test_a_covariate_far_from_zero_does_not_overflow_the_adjustment():
    table = pd.DataFrame({"cell": np.repeat(np.arange(60), 2), "year": [2000, 2001] * 60, "k": [10, 16] * 60})
    model, u = models.glmm("k ~ year", table, W, area="cell"), np.linspace(-1, 1, 60)
    risks = carpm.relative_risk(model, made_up_fit(model, 1, beta=[-998, 0.5], spatial=u), baseline=1)
    assert risks["mean"].to_numpy() == pytest.approx(np.exp(u) * (np.exp(2) + np.exp(2.5)) / 2, rel=1e-6)


def test_very_many_rates_in_single_precision_give_the_same_table(monkeypatch):
    model = models.glmm("true ~ 1", RARE, W, exposure="people")
    fit = ep(model, 100)
    double, draws = carpm.relative_risk(model, fit), carpm.area_draws(model, fit)
    monkeypatch.setattr(map_rates, "SINGLE_FROM", 0)
    single = carpm.relative_risk(model, fit)
    assert not single.equals(double) and carpm.area_draws(model, fit).equals(draws)
    pd.testing.assert_frame_equal(single, double, rtol=1e-5)

"""What `relative_risk` gives when it is asked for nothing else."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_near, ep, flat

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.models.families import LOGIT
from carpm.rates.standardisation import _mean_rate

W = Neighbors(Neighbors.lattice(5, 5).sparse, ids=[f"a{i}" for i in range(25)])
_old, _poor = np.random.default_rng(0).uniform([0.1, -1], [0.5, 1], (25, 2)).T
AGES = pd.DataFrame({"id": W.ids.repeat(2), "age": ["young", "old"] * 25, "poor": _poor.repeat(2)})
AGES["pop"] = 200_000 * np.column_stack([1 - _old, _old]).ravel()
AGES["y"] = np.random.default_rng(1).poisson(AGES["pop"] * np.tile([0.002, 0.02], 25) * np.exp(0.3 * AGES.poor)) * 1.0


def fitted(formula, data=AGES, **options):
    model = models.glmm(formula, data, W, **{"area": "id", "exposure": "pop", "field": "icar"} | options)
    return model, ep(model, 50)


@pytest.fixture(scope="module")
def by_age():
    return fitted("y ~ age + poor")


def test_the_mix_of_ages_is_not_risk_and_poverty_is():
    untidy = AGES.drop([0, 3])
    untidy.loc[5, ["y", "pop"]] = np.nan, 0
    found = carpm.relative_risk(*fitted("y ~ age + poor", untidy), baseline=1)
    assert found.attrs["adjusted_for"] == ["age"] and found.attrs["quantity"] == "relative risk"
    standard = np.average(np.where(untidy.age == "old", 0.02, 0.002), weights=untidy["pop"])
    assert_near(found["median"].to_numpy(), standard * np.exp(0.3 * _poor), found["sd"].to_numpy())


def test_the_columns_can_be_named(by_age):
    tables = {str(a): carpm.relative_risk(*by_age, adjusted=a) for a in (None, "age", True, ["poor", "age"], False, [])}
    for same in (("None", "age"), ("True", "['poor', 'age']"), ("False", "[]")):
        pd.testing.assert_frame_equal(*map(tables.get, same))
    assert [table.attrs["adjusted_for"] for table in tables.values()][::2] == [["age"], ["age", "poor"], []]
    assert carpm.relative_risk(*by_age, by="age").attrs["adjusted_for"] == []
    with pytest.raises(CarpmError, match="'sex', which is not among"):
        carpm.relative_risk(*by_age, adjusted=["sex"])


def test_a_column_of_weights_gives_the_mix_too():
    model, fit = fitted("y ~ age", AGES.assign(standard=[1.0, 3.0] * 25, own=AGES.id))
    beta = flat(fit, "beta")
    rates = np.exp(beta[:, [0]] + flat(fit, "spatial")) * (3 + np.exp(beta[:, [1]])) / 4
    found = carpm.relative_risk(model, fit, baseline=1, adjusted=True, regions="own", weights="standard")
    assert found.loc[W.ids, "mean"].to_numpy() == pytest.approx(rates.mean(axis=0))


def test_marginals_hold_the_default(by_age):
    found = carpm.relative_risk(by_age[0], ep(by_age[0], 50, per_area=False))
    assert found["mean"].to_numpy() == pytest.approx(carpm.relative_risk(*by_age)["mean"].to_numpy())


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "negative_binomial"])
def test_risks_average_one_under_a_family_with_noise(family):
    rng, size = np.random.default_rng(0), np.append(6000, np.full(24, 20.0))
    y = rng.poisson(size) * np.append(1, rng.random(24) < 0.7)
    model, fit = fitted("y ~ 1", pd.DataFrame({"id": W.ids, "y": y, "pop": size}), family=family)
    assert np.average(carpm.relative_risk(model, fit)["mean"], weights=size) == pytest.approx(1)
    if family == "zero_inflated_poisson":
        assert_near(carpm.relative_risk(model, fit, baseline=1)["median"].iloc[0], 1, 6000**-0.5)


def test_counts_with_no_population_are_not_called_risks():
    assert carpm.relative_risk(*fitted("y ~ 1", exposure=None)).attrs["quantity"] == "relative count"


def test_many_rows_are_averaged_through_bins_to_six_digits():
    rng = np.random.default_rng(0)
    eta, weights, shifts = rng.normal(-4, 3, (3, 2000)), rng.dirichlet(np.ones(2000)), rng.normal(0, 2, (3, 5))
    expected = np.einsum("drs,r->ds", 1 / (1 + np.exp(-eta[..., None] - shifts[:, None])), weights)
    assert _mean_rate(LOGIT, eta, weights, shifts) == pytest.approx(expected, rel=1e-6)

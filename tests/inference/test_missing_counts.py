"""Risks where some of an area's counts, or all of its exposures, are missing."""

import numpy as np
import pandas as pd
import pytest
from helpers import ep, flat, no_warning
from scipy.special import expit
from small_map import N, W

import carpm
from carpm import CarpmError, CarpmWarning, models
from carpm.inference.alignment import samples_for
from carpm.reporting.strata import comparability, strata_of
from carpm.reporting.verdict import Status


def table():
    rows = pd.MultiIndex.from_product([range(N), range(3), range(3)], names=["id", "t", "age"]).to_frame(index=False)
    rows = rows.assign(size=500.0 + 100 * rows.age, poor=np.sin(rows.id), rain=np.cos(rows.index))
    return rows.assign(k=np.random.default_rng(0).binomial(rows["size"].astype(int), expit(rows.age - 4)) * 1.0)


TABLE = table()
GAPS = TABLE.assign(k=TABLE.k.mask((TABLE.age == 2) & (TABLE.id % 3 > 0) | (TABLE.id == 4)))
IDLE = TABLE.assign(k=TABLE.k.mask(TABLE.id == 2), size=TABLE["size"].mask(TABLE.id == 2))


def counted(right, data, family="poisson"):
    size = {"trials" if family == "binomial" else "exposure": "size"}
    return models.glmm(f"k ~ {right}", data, W, area="id", family=family, field="icar", **size)


@pytest.mark.parametrize("family", ["poisson", "binomial", "zero_inflated_poisson"])
def test_the_overall_rate_covers_the_rows_that_the_areas_rates_do(family):
    model = counted("age", GAPS, family)
    fit, reference = ep(model, 10), GAPS[GAPS.id != 4]
    beta, gaps = flat(fit, "beta"), reference[reference.k.isna() | (family == "zero_inflated_poisson")]
    eta = beta[:, [0]] + beta[:, [1]] * gaps.age.values + flat(fit, "spatial")[:, gaps.id]
    imputed = (expit(eta) if family == "binomial" else np.exp(eta)) @ gaps["size"].values
    overall = (reference.k.sum() * (family != "zero_inflated_poisson") + imputed) / reference["size"].sum()
    own = beta[:, [0]] + beta[:, [1]] * np.arange(3) + flat(fit, "spatial")[:, [0]]
    rate = np.average(expit(own) if family == "binomial" else np.exp(own), 1, [500, 600, 700])
    for adjusted in (False, True):
        assert carpm.relative_risk(model, fit, adjusted=adjusted)["mean"][0] == pytest.approx((rate / overall).mean())


@pytest.mark.parametrize("per_area", [True, False])
@pytest.mark.parametrize("adjusted", [True, False])
def test_missing_ages_do_not_raise_every_area_above_the_map(per_area, adjusted):
    model = counted("C(age)", GAPS)
    risks = carpm.relative_risk(model, ep(model, 100, per_area=per_area), adjusted=adjusted)
    assert risks["lower"].min() < 1 < risks["upper"].max()
    assert risks["mean"].min() < 1 < risks["mean"].max()


def test_an_area_with_no_data_is_no_part_of_the_standard_population():
    data = GAPS.assign(size=GAPS["size"].mask((GAPS.id == 4) & (GAPS.age == 2), 1e6))
    model = counted("C(age)", data)
    risks = carpm.relative_risk(model, ep(model, 100), adjusted=True)["mean"]
    assert risks.min() < 1 < risks.max()


def test_missing_ages_are_not_taken_for_a_difference_in_the_mix():
    model = counted("C(age)", GAPS)
    samples = samples_for(model, ep(model, 2))
    assert comparability(model.recipe, strata_of(model.recipe, None), samples).status == Status.PASSED


@pytest.mark.parametrize("right", ["age + poor", "age * poor"])
def test_an_area_with_no_exposure_keeps_its_own_covariates(right):
    model = counted(right, IDLE)
    fit, age, poor = ep(model, 10), np.arange(3), np.sin(2)
    beta = flat(fit, "beta")
    eta = beta @ np.array([age**0, age, poor * age**0, poor * age])[: beta.shape[1]] + flat(fit, "spatial")[:, [2]]
    with no_warning():
        found = carpm.relative_risk(model, fit, baseline=1)["mean"][2]
    assert found == pytest.approx(np.average(np.exp(eta), 1, [500, 600, 700]).mean())


def test_a_crude_result_with_no_exposure_takes_the_maps_mix():
    model = counted("age + poor + t", IDLE[(IDLE.id != 2) | (IDLE.age == 0)])
    fit = ep(model, 2)
    for by in (None, "t"):
        crude, adjusted = (carpm.relative_risk(model, fit, by=by, adjusted=a)["mean"] for a in (False, None))
        assert np.ravel(crude.loc[2]) == pytest.approx(np.ravel(adjusted.loc[2]))


def test_a_stratum_with_no_exposure_is_not_dropped_in_silence():
    is_blank = (TABLE.id == 3) & (TABLE.t == 2) & (TABLE.age == 0)
    model = counted("age + t", TABLE.assign(k=TABLE.k.mask(is_blank), size=TABLE["size"].mask(is_blank)))
    fit = ep(model, 2)
    with pytest.warns(CarpmWarning, match=r"results for \(3, 2\) leave out rows"):
        carpm.area_means(model, fit, by="t")
    with no_warning():
        carpm.relative_risk(model, fit, by="t")


def test_a_forecasts_population_does_not_hide_that_a_region_lacks_an_area():
    model = counted("age + rw(t)", pd.concat([IDLE, TABLE[TABLE.t == 2].assign(t=3, k=np.nan)], ignore_index=True))
    with pytest.warns(CarpmWarning, match="The regions leave out 2"):
        carpm.relative_risk(model, ep(model, 2), regions=pd.Series("all", range(N)))


@pytest.mark.parametrize("right", ["1", "t", "rw(t)"])
def test_censoring_that_reaches_the_forecasts_is_refused(right):
    def build(hidden):
        data = TABLE.assign(k=TABLE.k.mask(TABLE.t == hidden), is_hidden=1 * (TABLE.t == hidden))
        return models.glmm(f"k ~ {right}", data, W, area="id", exposure="size", field=None, censored=(0, 9))

    with pytest.raises(CarpmError, match="No count with t 2 is known"):
        build(2)
    with no_warning():
        build(0)

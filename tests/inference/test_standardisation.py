"""Adjusted risks, against moving every row of the table to each cell; and which rows count as forecasts."""

import numpy as np
import pandas as pd
import pytest
from dense_terms import PANEL, SEEN, counted
from helpers import allowing, ep, flat, no_warning, one_in
from scipy.interpolate import CubicSpline
from scipy.special import expit
from small_map import N, W

import carpm
from carpm import CarpmError, CarpmWarning, models
from carpm.models import standardisation

TABLE = PANEL.assign(t=PANEL.year - 2004, old=(PANEL.x > 0) * 1.0, band=np.digitize(PANEL.z, [-0.5, 0.5]))
# Each area is seen in every third year.
ROTATING = pd.DataFrame([(i, t) for i in range(N) for t in range(i % 3, 12, 3)], columns=["id", "t"]).assign(
    x=lambda rows: np.sin(rows.index), k=lambda rows: 3 + rows.t, size=30, era=lambda r: r.t > 5
)


def f(fit, *places):
    return flat(fit, "f")[:, *places]


def curve(fit, slope, x):
    wiggles = CubicSpline(fit.posterior["f"][x.name], flat(fit, "f"), axis=1, bc_type="natural")
    return slope * (x - TABLE[x.name].mean()).values + wiggles(x)


# Each formula, with what its terms add to a row beside the intercept and the main field.
MODELS = {
    "old * t": lambda fit, b, r: b[:, 1:] @ np.array([r.old, r.t, r.old * r.t]),
    "x + I(x * t)": lambda fit, b, r: b[:, 1:] @ np.array([r.x, r.x * r.t]),
    "x + offset(t / 9)": lambda fit, b, r: b[:, [1]] * r.x.values + r.t.values / 9,
    "x + rw(year, name='f')": lambda fit, b, r: b[:, [1]] * r.x.values + f(fit, r.year - 2001),
    "t + s(x, k=5, name='f')": lambda fit, b, r: b[:, [1]] * r.t.values + curve(fit, b[:, [2]], r.x),
    "x + s(t, k=4, name='f')": lambda fit, b, r: b[:, [1]] * r.x.values + curve(fit, b[:, [2]], r.t),
    "t + iid(band, by=t, name='f')": lambda fit, b, r: (b[:, [1]] + f(fit, r.band)) * r.t.values,
    "spatial(by=z, name='f')": lambda fit, b, r: (b[:, [1]] + f(fit, r.id)) * r.z.values,
    "old + iid(id, by=old, name='f')": lambda fit, b, r: (b[:, [1]] + f(fit, r.id)) * r.old.values,
    "t + spacetime(year, name='f')": lambda fit, b, r: b[:, [1]] * r.t.values + f(fit, r.id, r.year - 2001),
    "band * t + spacetime(band, name='f')": (
        lambda fit, b, r: b[:, 1:] @ np.array([r.band, r.t, r.band * r.t]) + f(fit, r.id, r.band)
    ),
}


# Under the log link an offset is an exposure, and no part of a rate.
CASES = [(right, "binomial") for right in MODELS] + [(right, "poisson") for right in MODELS if "offset" not in right]


@allowing("constrained to leave out", "hardly overlap", "left out of the areas' averages")
@pytest.mark.parametrize(("right", "family"), one_in(3, CASES))
def test_an_adjusted_rate_is_that_of_the_whole_table_moved_to_the_cell(right, family):
    size, inverse_link = {"poisson": ("exposure", np.exp), "binomial": ("trials", expit)}[family]
    data = TABLE[SEEN] if right.startswith(("spatial", "old + iid")) else TABLE  # these have no time to forecast by
    model = models.glmm(f"k ~ {right}", data, W, area="id", family=family, field="icar", **{size: "size"})
    fit = ep(model, 2)
    beta, standard = flat(fit, "beta"), TABLE[SEEN]

    def rate(area, **level):
        rows = standard.assign(id=area, **level).assign(t=lambda rows: rows.year - 2004)
        eta = beta[:, [0]] + flat(fit, "spatial")[:, [area]] + MODELS[right](fit, beta, rows)
        return np.average(inverse_link(eta), axis=1, weights=rows["size"]).mean()

    found = carpm.relative_risk(model, fit, baseline=1, adjusted=True)["mean"]
    assert found.tolist() == pytest.approx([rate(area) for area in range(N)])
    for by in ("year", "band"):
        found = carpm.relative_risk(model, fit, baseline=1, adjusted=True, by=by)["mean"]
        assert found.tolist() == pytest.approx([rate(area, **{by: level}) for area, level in found.index])


def test_the_reference_level_changes_nothing():
    tables = []
    for levels in (["p", "q", "r", "s", "t"], ["t", "s", "r", "q", "p"]):
        model = counted("g * year", PANEL.assign(g=pd.Categorical(PANEL.g, levels), year=PANEL.year - 2004), field=None)
        tables.append(carpm.relative_risk(model, ep(model), adjusted=True, by="year"))
    # The difference of two medians of 4,000 independent draws has an error of 0.028 standard deviations.
    assert ((tables[0]["median"] - tables[1]["median"]).abs() < 4.5 * 0.028 * tables[0]["sd"]).all()


@allowing("are averaged with those that do")
def test_what_cannot_be_adjusted_is_refused(monkeypatch):
    model = counted("s(I(x * t), k=4)", TABLE, field=None)
    with pytest.raises(CarpmError, match="joins the column of by="):
        carpm.relative_risk(model, ep(model, 2), adjusted=True, by="year")
    monkeypatch.setattr(standardisation, "MOST_STRATA", 10)
    idle = TABLE.assign(size=TABLE["size"].mask(TABLE.id == 3, 0), k=TABLE.k.mask(TABLE.id == 3))
    model = counted("spatial(by=z)", idle, field=None)
    fit = ep(model, 2)
    with pytest.raises(CarpmError, match="Round that column"):
        carpm.relative_risk(model, fit, adjusted=True)
    with pytest.warns(CarpmWarning, match="are NaN"):
        medians = carpm.relative_risk(model, fit)["median"]
    assert medians.index[medians.isna()].tolist() == [3]


def test_a_row_is_not_moved_to_another_year_with_both_its_age_and_its_cohort():
    data = pd.MultiIndex.from_product([range(N), range(4), range(4)], names=["id", "t", "age"]).to_frame(index=False)
    data = data.assign(cohort=data.t - data.age, is_old=data.age > 1, k=3 + data.index % 5, size=30)
    model = counted("age + iid(cohort)", data, field=None)
    fit = ep(model, 2)
    with pytest.raises(CarpmError, match="cohort follows from age"):
        carpm.relative_risk(model, fit, adjusted=True, by="t")
    banded = counted("age + is_old + t", data, field=None)
    with no_warning():
        carpm.relative_risk(model, fit, adjusted=True)
        carpm.relative_risk(banded, ep(banded, 2), adjusted=True, by="t")


@allowing("left out of the areas' averages")
@pytest.mark.parametrize("right", ["t", "rw(year)"])
def test_periods_are_not_adjusted_away_within_their_eras(right):
    model = counted(right, TABLE.assign(era=TABLE.year > 2003), field=None)
    with pytest.raises(CarpmError, match="groups the values of"):
        carpm.relative_risk(model, ep(model, 2), adjusted=True, by="era")


@pytest.mark.parametrize("data", [ROTATING, TABLE[SEEN].assign(era=lambda rows: rows.year > 2002 + rows.id % 2)])
def test_eras_that_only_roughly_group_the_periods_get_a_warning(data):
    model = counted("x + t", data, field=None)
    fit = ep(model, 2)
    with pytest.warns(CarpmWarning, match="hardly overlap") as caught:
        carpm.relative_risk(model, fit, adjusted=True, by="era")
    assert ["overlap in t," in str(warning.message) for warning in caught] == [True]
    with no_warning():
        carpm.relative_risk(model, fit, adjusted=True, by="t")


def test_a_districts_effect_in_one_year_is_kept():
    data = TABLE[SEEN].assign(both=lambda rows: rows.district + rows.year.astype(str))
    model = counted("iid(both)", data, field=None)
    fit = ep(model, 2)
    with no_warning():
        crude, adjusted = (carpm.relative_risk(model, fit, adjusted=a, by="year")["mean"] for a in (False, True))
    assert adjusted.tolist() == pytest.approx(crude.tolist())
    with pytest.warns(CarpmWarning, match="over the whole map.*give the period as by="):
        carpm.relative_risk(model, fit, adjusted=True)


def test_groups_that_look_like_places_are_not_averaged_in_silence():
    moved = TABLE.district.mask((TABLE.id == 0) & (TABLE.year > 2003), "d")
    data = TABLE.assign(district=moved, own=TABLE.id * 2 + (TABLE.year > 2003))[SEEN]
    model = counted("iid(district) + iid(own) + iid(g)", data, field=None)
    fit = ep(model, 2)
    with pytest.warns(CarpmWarning, match="over the whole map") as caught:
        carpm.relative_risk(model, fit, adjusted=True)
    assert [str(warning.message).split()[4] for warning in caught] == ["iid(district)", "iid(own)"]


@allowing("are averaged with those that do")
def test_adjusted_marginals_are_kept_only_where_they_are_cheap():
    cheap, costly = (counted(f"spatial(by={name})", TABLE, field=None) for name in ("old", "z"))
    kept, whole = (carpm.relative_risk(cheap, ep(cheap, 50, per_area=p), adjusted=True) for p in (False, True))
    assert kept["mean"].tolist() == pytest.approx(whole["mean"].tolist())
    with pytest.raises(CarpmError, match="per_area=True"):
        carpm.relative_risk(costly, ep(costly, 50, per_area=False), adjusted=True)


@pytest.mark.parametrize("forecast_areas", [1, N])
def test_forecasts_under_a_plain_trend_change_no_areas_risk(forecast_areas):
    model = counted("t", TABLE[SEEN | (TABLE.id <= TABLE.id[~SEEN].min() + forecast_areas - 1)], field=None)
    fit = ep(model, 2)
    past, beta = TABLE[SEEN], flat(fit, "beta")
    cases = np.exp(beta[:, [0]] + beta[:, [1]] * past.t.to_numpy()).mean(axis=0) * past["size"]
    expected = cases.groupby(past.id).sum() / past["size"].groupby(past.id).sum()
    with pytest.warns(CarpmWarning, match="No row with t 3 has data"):
        assert carpm.area_means(model, fit)["mean"].tolist() == pytest.approx(expected.tolist())


def test_a_covariate_that_is_mostly_zero_is_not_time():
    data = TABLE[SEEN].assign(dose=lambda rows: rows.x * (rows.x > 0.5), k=lambda rows: rows.k.mask(rows.x > 1.2))
    assert not counted("dose", data, field=None).recipe.is_forecast.any()


def test_an_offset_of_person_time_is_no_interaction():
    data = TABLE.assign(days=365 + (TABLE.year % 4 == 0), people=TABLE["size"])
    model = models.glmm("k ~ x + offset(log(people * days))", data[SEEN], W, area="id", field=None)
    assert carpm.relative_risk(model, ep(model, 2), adjusted=True, by="year")["mean"].round(9).nunique() == 1


def test_one_areas_forecast_in_a_rotating_panel_is_pointed_out():
    model = counted("t", pd.concat([ROTATING, ROTATING[:1].assign(t=20, k=np.nan)]), field=None)
    with pytest.warns(CarpmWarning, match="t 20 have no data"):
        carpm.relative_risk(model, ep(model, 2))


def test_forecasts_by_a_column_outside_the_formula_are_pointed_out():
    model = counted("x", PANEL, field=None)
    fit = ep(model, 2)
    with pytest.warns(CarpmWarning, match="year 2007 have no data.*by='year'"):
        carpm.relative_risk(model, fit)
    gaps = PANEL[SEEN].assign(k=lambda rows: rows.k.mask(rows.x > 1), is_missing=lambda rows: rows.k.isna())
    with_gaps = counted("x", gaps.assign(notes=[[]] * len(gaps)), field=None)
    fit_with_gaps = ep(with_gaps, 2)
    with no_warning():
        carpm.relative_risk(model, fit, by="year")
        carpm.relative_risk(with_gaps, fit_with_gaps)

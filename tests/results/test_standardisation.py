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
from carpm.rates import standardisation

TABLE = PANEL.assign(t=PANEL.year - 2004, old=(PANEL.x > 0) * 1.0, band=np.digitize(PANEL.z, [-0.5, 0.5]))
# Each area is seen in every third year.
ROTATING = pd.DataFrame([(i, t) for i in range(N) for t in range(i % 3, 12, 3)], columns=["id", "t"]).assign(
    x=lambda rows: np.sin(rows.index), k=lambda rows: 3 + rows.t, size=30, era=lambda r: r.t > 5
)


def f(fit, *places):
    return flat(fit, "f")[:, *places]


def curve(fit, slope, x):
    wiggles = CubicSpline(fit.posterior["f"][x.name], flat(fit, "f"), axis=1, bc_type="natural")
    inside = x.values.clip(*wiggles.x[[0, -1]])
    return slope * (x - TABLE[SEEN][x.name].mean()).values + wiggles(inside) + wiggles(inside, 1) * (x.values - inside)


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


@allowing("constrained to leave out", "left out of the areas' averages")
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
        # The bands are cut from z, so it is adjusted for only if it is named.
        adjusted = ["z"] if "by=z" in right else True
        found = carpm.relative_risk(model, fit, baseline=1, adjusted=adjusted, by=by)["mean"]
        assert found.tolist() == pytest.approx([rate(area, **{by: level}) for area, level in found.index])


def test_the_reference_level_changes_nothing():
    tables = []
    for levels in (["p", "q", "r", "s", "t"], ["t", "s", "r", "q", "p"]):
        model = counted("g * year", PANEL.assign(g=pd.Categorical(PANEL.g, levels), year=PANEL.year - 2004), field=None)
        tables.append(carpm.relative_risk(model, ep(model), adjusted=True, by="year"))
    # The difference of two medians of 4,000 independent draws has an error of 0.028 standard deviations.
    assert ((tables[0]["median"] - tables[1]["median"]).abs() < 4.5 * 0.028 * tables[0]["sd"]).all()


def test_what_cannot_be_adjusted_is_refused(monkeypatch):
    model = counted("s(I(x * t), k=4)", TABLE[SEEN], field=None)
    with pytest.raises(CarpmError, match="joins t, x in one argument"):
        carpm.relative_risk(model, ep(model, 2), adjusted=True, by="year")
    monkeypatch.setattr(standardisation, "MOST_PARTS", 10)
    model = counted("spatial(by=z)", TABLE[SEEN], field=None)
    with pytest.raises(CarpmError, match="Round the columns"):
        carpm.relative_risk(model, ep(model, 2))


def test_columns_that_are_not_named_keep_the_cells_own_mix():
    model = counted("old * x + t", TABLE[SEEN], field="icar")
    fit, standard = ep(model, 2), TABLE[SEEN]
    beta = pd.DataFrame(flat(fit, "beta"), columns=model.coords["coef"])

    def rate(area):
        rows = standard[standard.id == area].merge(standard[["old", "size"]], "cross", suffixes=("_own", ""))
        X = pd.DataFrame({"Intercept": 1, "old": rows.old, "x": rows.x, "t": rows.t, "old:x": rows.old * rows.x})
        rates = np.exp(beta @ X.T + flat(fit, "spatial")[:, [area]])
        return np.average(rates, axis=1, weights=rows["size"] * rows.size_own).mean()

    found = carpm.relative_risk(model, fit, baseline=1, adjusted="old")["mean"]
    assert found.tolist() == pytest.approx([rate(area) for area in range(N)])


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
    with pytest.raises(CarpmError, match="has its own values of"):
        carpm.relative_risk(model, ep(model, 2), adjusted=True, by="era")


@pytest.mark.parametrize("data", [ROTATING, TABLE[SEEN].assign(era=lambda rows: rows.year > 2002 + rows.id % 2)])
def test_eras_that_only_roughly_group_the_periods_need_the_columns_named(data):
    model = counted("x + t", data, field=None)
    fit = ep(model, 2)
    with pytest.raises(CarpmError, match="its own values of t,"):
        carpm.relative_risk(model, fit, by="era")
    assert carpm.relative_risk(model, fit, adjusted="x", by="era").attrs["adjusted_for"] == ["x"]


def test_groups_that_are_places_are_not_averaged_over():
    moved = TABLE.district.mask((TABLE.id == 0) & (TABLE.year > 2003), "d")
    data = TABLE.assign(district=moved, both=TABLE.district + TABLE.year.astype(str))[SEEN]
    model = counted("iid(district) + iid(both) + iid(g)", data, field=None)
    fit = ep(model, 2)
    for adjusted in (None, True):
        assert carpm.relative_risk(model, fit, adjusted=adjusted).attrs["adjusted_for"] == ["g"]


@allowing("are averaged with those that do")
def test_adjusted_marginals_are_kept_only_where_they_are_cheap():
    cheap, costly = (counted(f"spatial(by={name})", TABLE.groupby("id").head(2), field=None) for name in ("old", "z"))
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
        carpm.area_means(model, ep(model, 2))


def test_forecasts_by_a_column_outside_the_formula_are_pointed_out():
    model = counted("x", PANEL, field=None)
    fit = ep(model, 2)
    with pytest.warns(CarpmWarning, match="year 2007 have no data.*by='year'"):
        carpm.area_means(model, fit)
    gaps = PANEL[SEEN].assign(k=lambda rows: rows.k.mask(rows.x > 1), is_missing=lambda rows: rows.k.isna())
    with_gaps = counted("x", gaps.assign(notes=[[]] * len(gaps)), field=None)
    fit_with_gaps = ep(with_gaps, 2)
    with no_warning():
        carpm.relative_risk(model, fit)
        carpm.area_means(model, fit, by="year")
        carpm.area_means(with_gaps, fit_with_gaps)

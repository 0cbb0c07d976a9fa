"""Results by period, by term and by region, against sums over the draws."""

from functools import cache
from pathlib import Path

import arviz as az
import dense_terms
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_terms import PANEL, SEEN, counted, measured
from helpers import allowing, assert_near, ep, flat, no_warning
from small_map import N, W

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat
from carpm.inference import fits
from carpm.models.recipe import recipe_of

pytestmark = allowing("constrained to leave out")

FORMULA = "s(x, k=7) + spatial(by=z) + (1 | g) + rw(year) + spacetime(year)"
REGIONS = pd.Series(np.array(list("abcd"))[np.arange(N) // 3], name="district").rename_axis("id")[::-1]


@cache
def fitted():
    """The model, a fit, and each part of η for each draw and row."""
    model = counted(FORMULA, field="icar")
    fit, ids, years = ep(model, 250), PANEL.id.to_numpy(), PANEL.year.to_numpy() - 2001
    beta = flat(fit, "beta")
    parts = {
        "covariates": beta[:, [0]] + beta[:, [2]] * PANEL.z.to_numpy(),
        "spatial": flat(fit, "spatial")[:, ids],
        "s_x": flat(fit, "s_x") @ dense_terms.smooth(7)[0].T + beta[:, [1]] * (PANEL.x - PANEL.x.mean()).to_numpy(),
        "spatial_z": flat(fit, "spatial_z")[:, ids] * PANEL.z.to_numpy(),
        "iid_g": fit.posterior["iid_g"].sel(g=PANEL.g.to_numpy()).to_numpy().reshape(1000, -1),
        "rw_year": flat(fit, "rw_year")[:, years],
        "spacetime_year": flat(fit, "spacetime_year")[:, ids, years],
    }
    return model, fit, parts


def averaged(draws, weights, keys):
    """The weighted mean of each draw's rows, by key. The forecast of 2007 counts only where there is nothing else."""
    first_years = PANEL.groupby(list({*keys, "id"})).year.transform("min")
    weights = weights * ((PANEL.year < 2007) | (first_years == 2007))
    frame = pd.DataFrame(draws.T * np.asarray(weights)[:, None], PANEL.index)
    keys = [PANEL[key] for key in keys]
    return frame.groupby(keys).sum().div(weights.groupby(keys).sum(), axis=0)


def assert_table(table, draws):
    assert table.index.tolist() == draws.index.tolist()
    assert table["median"].to_numpy() == pytest.approx(draws.median(axis=1).to_numpy())
    assert table["upper"].to_numpy() == pytest.approx(draws.quantile(0.975, axis=1).to_numpy())


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({}, ["id"]),
        ({"by": "year"}, ["id", "year"]),
        ({"by": "g"}, ["id", "g"]),
        ({"regions": "district"}, ["district"]),
        ({"by": "year", "regions": REGIONS}, ["district", "year"]),
    ],
)
def test_risks_by_period_and_region(options, keys):
    model, fit, parts = fitted()
    rates = averaged(np.exp(sum(parts.values())), PANEL["size"], keys)
    assert_table(
        carpm.relative_risk(model, fit, adjusted=False, **options), rates * PANEL["size"][SEEN].sum() / PANEL.k.sum()
    )
    assert_table(carpm.area_means(model, fit, **options), rates)


@pytest.mark.parametrize("right", ["year", "rw(year)"])
def test_time_in_the_index_is_pointed_out(right):
    with pytest.raises(CarpmError, match="reset_index"):
        counted(right, PANEL.set_index("year"))


def test_weights_by_row_or_by_cell():
    model, fit, parts = fitted()
    rates = np.exp(sum(parts.values()))
    table = carpm.area_means(model, fit, regions="district", weights="se")
    assert_table(table, averaged(rates, PANEL.se, ["district"]))
    table = carpm.area_means(model, fit, by="year", regions="district", weights=PANEL.groupby(["year", "id"]).se.sum())
    assert_table(table, averaged(rates, PANEL.se, ["district", "year"]))


def test_rows_with_no_exposure_have_a_risk_and_no_weight():
    data = pd.concat([PANEL.assign(sex=0), PANEL.assign(sex=1)], ignore_index=True)
    area = data.id[data.year == 2007].iloc[0]
    model = counted(
        "sex + rw(year)", data.assign(size=data["size"].mask((data.year == 2007) & (data.id == area))), field=None
    )
    fit = ep(model, 50)
    assert carpm.relative_risk(model, fit, by="year")["median"].notna().all()
    with pytest.warns(CarpmWarning, match="The regions leave out"):
        carpm.relative_risk(model, fit, by="year", regions=dict.fromkeys(range(N), "all"))


@pytest.mark.parametrize(
    ("right", "carrier"),
    [
        ("g + g:z + spatial(by=z, name='f')", "g"),
        ("g * z + spatial(by=z, name='f')", "g"),
        ("poly(x, 2) + s(x, name='f')", "poly"),
        ("C(year) + spatial(by=center(year), name='f')", "C"),
        ("t + rw(year, name='f')", "t"),
        ("x + s(np.log(x + 5), name='f')", "x"),
        ("center(year) + ar(year, name='f')", "center"),
    ],
)
def test_a_table_says_which_coefficients_it_leaves_out(right, carrier):
    model = measured(
        right, PANEL[SEEN].assign(t=lambda rows: rows.year - 2004), priors={"f_sigma": pm.HalfNormal.dist(1)}
    )
    with pytest.warns(CarpmWarning, match=f"leaves out the coefficients '?{carrier}"):
        carpm.term_summary(model, ep(model, 10), "f")


def test_a_table_of_slopes_says_which_terms_share_them():
    model = measured("iid(district, by=z, name='f') + spatial(by=z) + spatial(by=x)", PANEL[SEEN], field=None)
    fit = ep(model, 10)
    with pytest.warns(CarpmWarning, match=r"leaves out spatial\(by=z\), which"):
        carpm.term_summary(model, fit, "f")
    with no_warning():
        carpm.term_summary(model, fit, "spatial_x")


def test_tables_of_terms_include_their_part_of_beta():
    model, fit, parts = fitted()
    curve = parts["s_x"] - parts["s_x"].mean(axis=1, keepdims=True)
    assert_table(carpm.term_summary(model, fit, "s_x"), pd.DataFrame(curve.T, PANEL.x).sort_index())
    slopes = flat(fit, "spatial_z") + flat(fit, "beta")[:, [2]]
    with no_warning():
        assert_table(carpm.term_summary(model, fit, "spatial_z"), pd.DataFrame(slopes.T))
    cells = pd.MultiIndex.from_product([range(N), range(2001, 2008)])
    expected = pd.DataFrame(flat(fit, "spacetime_year").reshape(1000, -1).T, cells)
    assert_table(carpm.term_summary(model, fit, "spacetime_year"), expected)
    assert_table(carpm.area_summary(fit, "spacetime_year"), expected)
    assert not carpm.summary(fit).index.str.contains(r"(?:year|g|x)\[").any()


def test_shares_of_the_variance():
    model, fit, parts = fitted()
    level = flat(fit, "spacetime_year")[:, :, [0, 1, 2, 4, 5]].mean(axis=2)[:, PANEL.id]  # in the years with data
    parts = parts | {"spatial": parts["spatial"] + level, "spacetime_year": parts["spacetime_year"] - level}
    variances = pd.DataFrame({name: part[:, SEEN].var(axis=1) for name, part in parts.items()}).T
    assert_table(carpm.variance_shares(model, fit), variances / variances.sum())


@pytest.mark.parametrize("right", ["spacetime(year)", "spacetime(year, time='rw2') + spatial(by=t)"])
def test_shares_do_not_count_what_forecasts_leave_in_an_interaction(right):
    data = PANEL.assign(t=PANEL.year - 2004)
    model = counted(f"rw(year, name='trend') + {right}", data, field="icar")
    fit, years = ep(model, 25), np.array([0, 1, 2, 4, 5])
    shares = carpm.variance_shares(model, fit)
    # Moving a level or a line between the effects changes no row's risk.
    shift = np.random.default_rng(0).normal(size=(2, N, 1)) * [[[1]], [["rw2" in right]]]
    fit.posterior["spacetime_year"].values[..., years] += shift[0] + shift[1] * (years - 3)
    fit.posterior["spatial"].values -= shift[0, :, 0]
    if "rw2" in right:
        fit.posterior["spatial_t"].values -= shift[1, :, 0]
    pd.testing.assert_frame_equal(carpm.variance_shares(model, fit), shares)


def test_shares_that_depend_on_forecasts_say_so():
    with pytest.warns(CarpmWarning, match="each area's straight trend"):
        model = counted("rw(year) + spacetime(year, time='rw2')", field="icar")
    fit = ep(model, 10)
    with pytest.warns(CarpmWarning, match="depends on the periods that have no data"):
        carpm.variance_shares(model, fit)


@allowing("are averaged with those that do")
def test_row_numbers_are_not_taken_for_area_ids():
    panel = PANEL.reset_index(drop=True)
    cross_section = panel.drop_duplicates("id").reset_index(drop=True).assign(k=3)
    for data in (panel, cross_section):
        model = counted("x", data, field="icar")
        fit, people = ep(model, 10), data.groupby("id").se.sum()
        with pytest.raises(CarpmError, match=r"labels the table's rows.*weights='se'"):
            carpm.relative_risk(model, fit, regions="district", weights=data.se)
        with pytest.raises(CarpmError, match=r"labels the table's rows.*regions='district'"):
            carpm.area_means(model, fit, regions=data.district)
        by_id, by_key = (carpm.area_means(model, fit, regions="district", weights=w) for w in (people, dict(people)))
        pd.testing.assert_frame_equal(by_id, by_key)
    by_row = [{"weights": weights} for weights in (panel.se, panel.se.to_dict(), panel.se.rename_axis("row"))]
    for options in ({"regions": panel.district}, {"regions": panel.district.to_dict()}, *by_row):
        with pytest.raises(CarpmError, match="looks like row numbers"):
            carpm.area_summary(fit, **{"regions": REGIONS, "weights": 1} | options)
    with pytest.raises(CarpmError, match="may be the row numbers"):
        carpm.area_summary(fit, regions=REGIONS.reset_index(drop=True), weights=1)
    wider = pd.Series(1.0, pd.RangeIndex(N + 5, name="id"))
    assert len(carpm.area_summary(fit, regions=REGIONS, weights=wider)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": "year"}, "write by='year'"),
        ({"threshold": None}, "must be a number, not None"),
        ({"threshold": pd.NA}, "must be a number"),
        ({"threshold": dict.fromkeys(range(N), 1), "regions": "district"}, "must be one number"),
        ({"by": ["year", "g"]}, "name of one column"),
        ({"adjusted": "se"}, "not among the formula's covariates"),
        ({"adjusted": 0.5}, "True, False or a list"),
        ({"regions": {"north": [0, 1]}}, "one region for each area"),
        ({"regions": "district", "weights": np.ones(N)}, "has no ids"),
    ],
)
def test_misread_arguments_are_refused(options, message):
    with pytest.raises(CarpmError, match=message):
        carpm.relative_risk(*fitted()[:2], **options)


def test_a_missing_threshold_has_no_exceedance():
    model, thresholds = counted("x", PANEL[SEEN], field="icar"), np.append(np.nan, np.ones(N - 1))
    for kept in (ep(model, 50), ep(model, 50, per_area=False)):
        assert carpm.relative_risk(model, kept, thresholds).exceedance.isna().tolist() == [i == 0 for i in range(N)]
        assert carpm.area_summary(kept, threshold=np.nan).exceedance.isna().all()


@pytest.mark.parametrize("per_area", [True, False])
def test_a_variable_meets_its_thresholds_by_label(per_area):
    fit = ep(counted("C(year) + spacetime(year)", PANEL[SEEN], field="icar"), 250, per_area=per_area)
    for name in ("spatial", "spacetime_year"):
        uppers = carpm.area_summary(fit, name, level=0.5).upper[::-1]
        swapped = uppers.swaplevel() if uppers.index.nlevels > 1 else uppers
        for given in (swapped, swapped.to_xarray(), uppers.to_dict()):
            exceedance = carpm.area_summary(fit, name, given).exceedance
            np.testing.assert_allclose(exceedance, 0.25, atol=1e-3)  # one draw in the thousand


def test_a_threshold_by_area_serves_every_period_and_must_cover_the_map():
    fit, by_area = fitted()[1], pd.Series(np.linspace(-0.1, 0.1, N)).rename_axis("id")
    expected = (flat(fit, "spacetime_year") > by_area.to_numpy()[:, None]).mean(axis=0).ravel()
    np.testing.assert_array_equal(carpm.area_summary(fit, "spacetime_year", by_area[::-1]).exceedance, expected)
    with pytest.raises(CarpmError, match="no entry for 0"):
        carpm.area_summary(fit, threshold=by_area[1:])


def test_a_model_with_no_map_meets_its_baselines_by_id():
    model = carpm.models.glmm("k ~ iid(id)", PANEL.dropna(), None, area="id", exposure="size", field=None)
    fit = ep(model, 250)
    medians = carpm.relative_risk(model, fit, baseline=1)["median"].rename_axis("id")
    np.testing.assert_allclose(carpm.relative_risk(model, fit, baseline=medians[::-1])["median"], 1)


def test_a_map_with_no_ids_meets_its_baselines_by_number():
    model = carpm.models.glmm(
        "k ~ 1", PANEL.dropna(), Neighbors.lattice(3, 4).sparse, area="id", exposure="size", field="icar"
    )
    fit = ep(model, 250)
    medians = carpm.relative_risk(model, fit, baseline=1)["median"].rename_axis("id")
    np.testing.assert_allclose(carpm.relative_risk(model, fit, baseline=medians[::-1])["median"], 1)


def test_risks_meet_limits_by_period_or_by_cell():
    model, fit, _ = fitted()
    rates = carpm.area_means(model, fit, by="year", level=0.5)
    as_text = rates.upper.rename(lambda i: f"{i:05}", level=0).swaplevel()[::-1]
    for given in (as_text, rates.upper[::-1].to_dict()):
        np.testing.assert_array_equal(carpm.area_means(model, fit, given, by="year").exceedance, 0.25)
    by_year = rates["median"].groupby("year").mean()[::-1]
    risks = carpm.relative_risk(model, fit, baseline=by_year, by="year")
    np.testing.assert_allclose(risks["median"], rates["median"].div(by_year, level="year"))
    with pytest.raises(CarpmError, match="must hold numbers"):
        carpm.relative_risk(model, fit, pd.Series("high", pd.RangeIndex(N, name="id")))
    with pytest.raises(CarpmError, match="labels the table's rows"):
        carpm.relative_risk(model, fit, baseline=PANEL["size"])


def test_periods_are_not_taken_for_areas_with_the_same_numbers():
    rows = pd.MultiIndex.from_product([range(1, 5)] * 2, names=["county", "t"])
    data, graph = rows.to_frame(index=False).assign(k=20), Neighbors(Neighbors.lattice(1, 4).sparse, range(1, 5))
    model = carpm.models.glmm("k ~ t", data, graph, area="county")
    fit, by_period = ep(model, 25), pd.Series([1.0, 2, 3, 4], rows.levels[1])
    with pytest.raises(CarpmError, match="Pass by='t'"):
        carpm.relative_risk(model, fit, baseline=by_period)
    with pytest.warns(CarpmWarning, match="may hold values of t"):
        carpm.relative_risk(model, fit, baseline=by_period.to_dict(), by="t")
    by_cell = pd.Series(np.arange(1.0, 17), rows)
    risks = carpm.relative_risk(model, fit, baseline=by_cell.rename_axis(["county", "when"]).swaplevel(), by="t")
    np.testing.assert_allclose(risks["mean"] * by_cell.to_numpy(), carpm.area_means(model, fit, by="t")["mean"])


def test_the_levels_of_an_id_meet_by_name():
    cells = pd.MultiIndex.from_product([range(3), range(3)], names=["row", "column"])
    graph = Neighbors(np.eye(9, k=1) + np.eye(9, k=-1), cells)  # a path, which transposing changes
    data = pd.DataFrame({"k": 5 * np.arange(1, 10), "size": 20.0}, cells)
    model, turned = (carpm.models.glmm("k ~ 1", d, graph, exposure="size") for d in (data, data.swaplevel()))
    np.testing.assert_array_equal(recipe_of(turned).design.positions, np.arange(9))
    assert recipe_of(turned).design.ids.equals(data.swaplevel().index.to_flat_index())
    fit = ep(model, 250)
    medians = carpm.relative_risk(model, fit, baseline=1)["median"]
    np.testing.assert_allclose(carpm.relative_risk(model, fit, baseline=medians.swaplevel())["median"], 1)
    assert carpm.area_summary(fit, "beta").index.name == fit.posterior["beta"].dims[-1]
    rows = cells.to_frame().row.rename("strip")
    expected = flat(fit, "spatial").reshape(-1, 3, 3).mean(axis=(0, 2))
    for given in (rows, rows.swaplevel(), rows.swaplevel().to_xarray()):
        np.testing.assert_allclose(carpm.area_summary(fit, regions=given, weights=1)["mean"], expected)


def test_periods_written_as_digits_are_in_the_order_of_time():
    model = counted("rw(year)", PANEL.assign(year=(PANEL.year - 1993).astype(str)), field=None)
    table = carpm.relative_risk(model, ep(model, 10), by="year", regions=dict.fromkeys(range(N), "all"))
    assert table.index.get_level_values("year").tolist() == ["8", "9", "10", "12", "13", "14"]


def test_any_variable_by_area_rolls_up():
    values, people = np.random.default_rng(0).normal(size=(1, 50, 3, N)), pd.Series(np.arange(1.0, N + 1))
    coords = {"sex": list("fmx"), "area": np.arange(N)}
    fit = compat.new_fit(
        {"posterior": fits.dataset({"u": (values[0], ("sex", "area"))}, coords, {"chain": [0], "draw": range(50)})}
    )
    assert carpm.area_summary(fit, "u").loc[(4, "m"), "mean"] == pytest.approx(values[..., 1, 4].mean())
    table = carpm.area_summary(fit, "u", regions=REGIONS, weights=people[::-1])
    assert table.loc[("b", "x"), "sd"] == pytest.approx(
        np.average(values[0, :, 2, 3:6], axis=1, weights=[4, 5, 6]).std()
    )
    for options, message in [
        ({"regions": REGIONS}, "needs weights="),
        ({"regions": REGIONS[1:], "weights": 1}, "no entry for the areas 11"),
        ({"regions": REGIONS, "weights": people[1:]}, "missing or negative"),
        ({"regions": REGIONS, "weights": REGIONS}, "must hold numbers"),
        ({"weights": people}, "Give regions= too"),
    ]:
        with pytest.raises(CarpmError, match=message):
            carpm.area_summary(fit, "u", **options)


def test_forecasts_are_drawn_from_their_rows_rates():
    _, fit, parts = fitted()
    rows = fit.posterior["missing_row"].to_numpy()
    assert sorted(rows) == list(np.flatnonzero(~SEEN))
    means = PANEL["size"].to_numpy()[rows] * np.exp(sum(parts.values()))[:, rows]
    assert_near((flat(fit, "y_missing") - means).mean(axis=0), 0, np.sqrt(means.mean(axis=0) / 1000))


@pytest.mark.one_version
@pytest.mark.slow
def test_a_fit_without_draws_by_area_keeps_marginals_and_forecasts(tmp_path):
    model, whole, _ = fitted()
    ep(model, 250, per_area=False).to_netcdf(str(tmp_path / "fit.nc"))
    small = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert "spacetime_year" not in small.posterior
    assert (flat(small, "y_missing") == flat(whole, "y_missing")).all()
    for table in (lambda fit: carpm.area_summary(fit, "spacetime_year"), lambda fit: carpm.area_means(model, fit)):
        pd.testing.assert_series_equal(table(small)["mean"], table(whole)["mean"], atol=1e-9)
    with pytest.raises(CarpmError, match="per_area=True"):
        carpm.relative_risk(model, small, by="year")
    with pytest.raises(CarpmError, match=r"adjusted for x, z, g, year.*per_area=True"):
        carpm.relative_risk(model, small)


def test_a_fit_meets_its_own_model_in_any_order_and_no_other():
    model, fit, _ = fitted()
    reordered, data = Neighbors(W, W.ids[::-1]), PANEL.assign(g=pd.Categorical(PANEL.g, list("tsrqp")))[::-1]
    options = {"area": "id", "exposure": "size", "field": "icar", "parts": "pooled", "future": "fitted"}
    again = carpm.models.glmm(f"k ~ {FORMULA}", data, reordered, **options)
    tables = [carpm.relative_risk(m, fit, by="year").sort_index() for m in (model, again)]
    pd.testing.assert_frame_equal(*tables)
    for other in (
        counted(FORMULA, PANEL.assign(g=np.roll(PANEL.g, 1)), field="icar"),
        counted(FORMULA.replace("spacetime(year)", "spacetime(year, space='iid')"), field="icar"),
        counted("x + z", field="icar"),
    ):
        with pytest.raises(CarpmError, match="not of this model"):
            carpm.relative_risk(other, fit)


def test_small_area_estimates_include_areas_with_no_survey():
    data = PANEL.groupby("id").first().reset_index()
    data.loc[[2, 11], ["y", "se"]] = np.nan
    model = measured("x", data, field="bym2")
    fit = ep(model, 100)
    assert "noise" not in fit.posterior
    means = flat(fit, "beta") @ [np.ones(N), data.x] + flat(fit, "spatial")
    assert_table(carpm.area_means(model, fit), pd.DataFrame(means.T))


@allowing("are averaged with those that do", "have no row with covariates")
def test_an_area_with_no_row_has_no_risk_where_a_term_would_add_to_it():
    model = counted("iid(district)", PANEL[PANEL.id != 3], field="icar")
    assert carpm.relative_risk(model, ep(model, 50))["median"].isna().tolist() == [i == 3 for i in range(N)]


def test_a_smooth_and_a_varying_slope_agree_with_mgcv():
    """mgcv centres on the mode, at its estimates of the two σ. A quarter of a standard error allows for that."""
    data = pd.read_csv(Path(__file__).parent.parent / "data" / "mgcv.csv")
    priors = {name: pm.HalfNormal.dist(2) for name in ("s_x_sigma", "spatial_z_sigma")}
    model = carpm.models.glmm(
        "y ~ s(x) + spatial(by=z)", data, Neighbors.lattice(7, 7), area="area", field=None, priors=priors
    )
    fit = ep(model, 2500)
    curve, slopes = (carpm.term_summary(model, fit, name) for name in ("s_x", "spatial_z"))
    ours = {
        "curve": [np.interp(data.x, curve.index, curve[column]) for column in ("mean", "sd")],
        "slope": [slopes[column].to_numpy()[data.area] for column in ("mean", "sd")],
    }
    for name, (mean, sd) in ours.items():
        assert (np.abs(mean - data[name]) < 0.25 * data[f"{name}_se"]).all()
        assert sd == pytest.approx(data[f"{name}_se"].to_numpy(), rel=0.1)

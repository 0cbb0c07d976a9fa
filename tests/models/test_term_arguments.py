"""How a formula's terms are read, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
from dense_terms import DISTRICTS, PANEL, counted, measured
from helpers import allowing, ep, flat, no_warning, one_in, z_limit
from small_map import W

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, models
from carpm.base import limits
from carpm.models.recipe import recipe_of

STEPS = PANEL.year - 2001


def term(model):
    return recipe_of(model).terms[0]


@pytest.mark.parametrize(
    ("times", "gap"),
    [
        (PANEL.year * 1.0, 2004),
        (PANEL.year.astype(str), 2004),
        (PANEL.year.astype(float).astype(str), 2004),
        (PANEL.year.map(lambda year: f"{year}-{year % 100 + 1:02}"), "2004-05"),
        (
            STEPS.map(lambda k: pd.Timestamp("2020-10-25", tz="Europe/Oslo") + pd.Timedelta(hours=k)),
            "2020-10-25 02:00:00+01:00",
        ),
        (1900 + 10 * STEPS, 1930),
        (pd.to_datetime(PANEL.year.astype(str)), "2004-01-01"),
        (STEPS.map(lambda k: pd.Timestamp("2020-01-31") + pd.offsets.MonthEnd(k)), "2020-04-30"),
        (STEPS.map(lambda k: (pd.Timestamp("2020-01-15") + pd.DateOffset(months=3 * k)).date()), "2020-10-15"),
        (STEPS.map(lambda k: pd.Timestamp("2020-03-16", tz="Europe/Oslo") + pd.DateOffset(weeks=k)), "2020-04-06"),
        (STEPS.map(lambda k: pd.Period("2019Q3") + k), "2020Q2"),
        (STEPS.map(lambda k: str(pd.Period("2019-11") + k)), "2020-02"),
        (pd.Categorical.from_codes(STEPS + 1, list("zyxwvutsr"), ordered=True), "v"),
    ],
)
def test_every_kind_of_time_keeps_its_gap(times, gap):
    model = counted("rw(when)", PANEL.assign(when=times))
    assert len(model.coords["when"]) == 7
    assert model.coords["when"][3] == gap
    assert (term(model).places == term(counted("rw(year)")).places).all()


def test_uneven_numbers_as_ordered_categories_are_named():
    with pytest.warns(CarpmWarning, match="unevenly spaced"):
        counted("rw(year)", PANEL.assign(year=pd.Categorical(PANEL.year, ordered=True)))


def test_a_prior_on_beta_does_not_depend_on_where_time_starts():
    priors = {"beta": pm.Normal.dist(0, 5)}
    years, steps = (
        counted("rw(t, order=2)", PANEL.assign(t=t), field=None, priors=priors) for t in (PANEL.year, STEPS)
    )
    assert carpm.log_marginal_likelihood(years) == pytest.approx(carpm.log_marginal_likelihood(steps))


@allowing("tiny part of its range")
def test_an_outlier_leaves_a_spline_its_knots():
    x = np.append(np.linspace(0, 1, 200), 1000)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + 0.02 * np.random.default_rng(0).normal(size=len(x))})
    model = models.glmm("y ~ s(x)", data, family="gaussian", se=np.full(len(x), 0.02), field=None)
    assert len(model.coords["x"]) == 20
    table = carpm.area_means(model, ep(model, 500))
    assert (np.abs(table["mean"] - np.sin(6 * x)) < z_limit(len(x)) * table["sd"]).all()
    assert table["sd"].median() < 0.01


def test_names_and_dimensions():
    formula = "(1 | g) + iid(g, by=z) + rw(year) + iid(year) + s(np.exp(x), name='bend') + spatial(by=z, field='bym2')"
    model = counted(formula + " + spacetime(year, 'ar1', 'car')")
    expected = {
        "iid_g": ("g",),
        "iid_g_z": ("g",),
        "rw_year": ("year",),
        "iid_year": ("iid_year_level",),
        "bend": ("np.exp(x)",),
        "spatial_z": ("area",),
        "spacetime_year": ("area", "year"),
    }
    assert {name: tuple(model.named_vars_to_dims[name]) for name in expected} == expected
    assert {"bend_sigma", "spatial_z_rho", "spacetime_year_rho", "spacetime_year_ar"} < set(model.named_vars)
    assert model.coords["coef"] == ("Intercept", "np.exp(x)", "z")


def test_a_line_that_the_formula_has_does_not_join_again():
    assert counted("scale(x) + s(x) + z + spatial(by=z)").coords["coef"] == ("Intercept", "scale(x)", "z")
    assert counted(". + iid(g)", PANEL[["id", "k", "size", "x", "g"]]).coords["coef"] == ("Intercept", "x")


def test_columns_and_functions_keep_their_meaning():
    def rw(values):
        return values**2

    model = counted("s + s(x)", PANEL.assign(s=PANEL.z))
    assert model.coords["coef"] == ("Intercept", "s", "x")
    assert "s_x" in model.named_vars
    assert models.glmm("k ~ rw(x)", PANEL, W, area="id").coords["coef"] == ("Intercept", "rw(x)")


def test_a_second_map_from_a_file_is_matched_by_id(tmp_path):
    DISTRICTS.write(tmp_path / "districts.gal")
    found = term(counted(f"spatial(district, W='{tmp_path / 'districts.gal'}')"))
    assert list(found.axes[0][found.places]) == list(recipe_of(counted("x")).design.table.district)


@allowing("are averaged with those that do")
def test_an_offset_is_the_log_of_an_exposure_or_a_shift_of_the_response():
    by_offset, by_exposure = counted("x + offset(np.log(size))", exposure=None), counted("x")
    assert carpm.log_marginal_likelihood(by_offset) == pytest.approx(carpm.log_marginal_likelihood(by_exposure))
    fit = ep(by_exposure, 50)
    pd.testing.assert_frame_equal(carpm.relative_risk(by_offset, fit), carpm.relative_risk(by_exposure, fit))
    shifted, moved = (
        measured("x + offset(z) + offset(2 * x)"),
        measured("x", PANEL.assign(y=PANEL.y - PANEL.z - 2 * PANEL.x)),
    )
    assert flat(ep(shifted, 50), "beta") == pytest.approx(flat(ep(moved, 50), "beta"))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("rw(yeer)", "Did you mean 'year'"),
        ("rw(year, ordr=2)", "Did you mean 'order'"),
        ("rw(year, order=3)", "order must be 1 or 2"),
        ("rw(year, cyclic='no')", "True or False"),
        ("rw(x)", "Time must be whole numbers"),
        ("rw(g)", "Time must be whole numbers"),
        ("rw(year ** 5)", "evenly spaced periods|whole numbers"),
        ("rw(20191 + (year - 2001) % 4 + (year - 2001) // 4 * 10)", "codes such as"),
        ("spatial(district, W=1 - np.eye(4))", "W has no ids"),
        ("0 + x + rw(year)", "leaves its level to the intercept"),
        ("x:rw(year)", "cannot be part of the interaction"),
        ("(x | g)", r"iid\(g, by=x\)"),
        ("s(g)", "must hold numbers"),
        ("s(x > 0)", "too few distinct values"),
        ("s(x, k=2)", "k must be a whole number"),
        ("spatial()", "Give by=x"),
        ("spatial(g)", "needs a graph of its own"),
        ("spatial(district, W=nowhere)", "nowhere"),
        ("spacetime(year, time='rw3')", "not one of"),
        ("spacetime(year, stationary=False)", "belongs to time='ar1'"),
        ("rw(year) + rw(year, 2)", "own name="),
        ("iid(g, name='spatial')", "is taken"),
        ("g + iid(g)", "already fit all"),
        ("offset(x, 2)", "one argument"),
        ("offset(size)", r"offset\(log"),
    ],
)
def test_bad_terms_are_refused(right, message):
    with pytest.raises(CarpmError, match=message):
        counted(right)


def test_bad_data_are_refused():
    with pytest.raises(CarpmError, match="covariate g is missing"):
        counted("iid(g)", PANEL.assign(g=PANEL.g.mask(PANEL.id == 3)))
    with pytest.raises(CarpmError, match="se must be a positive number"):
        measured("x", PANEL.assign(se=PANEL.se.mask(PANEL.id == 3)))
    with pytest.raises(CarpmError, match="takes no se="):
        counted("x", se="se")
    with pytest.raises(CarpmError, match=r"Only carpm.models.glmm takes rw\(year\)"):
        models.car("y ~ rw(year)", PANEL, W, area="id")
    with pytest.raises(CarpmError, match=r"several rows.*spacetime\(year\)"):
        models.car("y ~ x", PANEL, W, area="id")


GRID = Neighbors.lattice(3, 4)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("iid(id)", {}, r"cannot tell iid\(id\) from the main field"),
        ("spatial(by=year)", {"field": "icar"}, "Centre its by="),
        ("rw(year) + rw(year, name='again')", {}, r"from rw\(year\)"),
        ("spacetime(year, 'iid', 'iid')", {"family": "gaussian", "exposure": None}, "from noise"),
        ("rw(year, 2) + rw(id % 5, 2) + rw(year - id % 5, 2)", {}, "straight trend of rw"),
        ("C(id % 5) + rw(year) + rw(year - id % 5)", {}, "straight trend of rw"),
        ("g + g:x + s(x)", {}, r"straight trend of s\(x\)"),
        ("s(np.exp(5 * x))", {}, "tiny part of its range"),
        ("x + offset(np.where(year < 2007, 0, np.nan))", {}, "lack a covariate or an offset"),
        ("spacetime(year)", {}, "level of each year"),
        ("I(year > 2003) + spacetime(year)", {}, "level of each year"),
        ("s(year, k=3) + spacetime(year)", {}, "level of each year"),
        ("rw(year) + spacetime(year) + spacetime(year, space='iid', name='b')", {"field": None}, "each area's level"),
        ("iid(year // 4) + spacetime(year)", {}, "level of each year"),
        ("rw(year) + spatial(by=center(1.0 * (year > 2003))) + spacetime(year, 'rw2')", {}, "straight trend"),
        ("rw(year) + spacetime(year)", {"field": None}, "each area's level"),
        ("rw(year) + spacetime(year, 'rw2')", {}, "straight trend"),
    ],
)
def test_ridges_and_missing_main_effects_are_named(right, options, message):
    with pytest.warns(CarpmWarning, match=message):
        models.glmm(f"k ~ {right}", PANEL, GRID, area="id", **{"exposure": "size"} | options)


@pytest.mark.parametrize(
    "right",
    [
        "C(id) + rw(year) + spacetime(year)",
        "C(id) * center(year) + rw(year) + spacetime(year, 'rw2')",
        "C(id):center(year) + iid(id) + iid(year) + spacetime(year, 'rw2')",
        "0 + C(2 * year + id % 2) + iid(id) + spacetime(year)",
        "s(year, k=7) + iid(id) + spacetime(year)",
        "iid(2 * year + id % 2) + iid(100 - id) + spacetime(year)",
    ],
)
def test_other_terms_may_hold_what_an_interaction_leaves_out(right):
    rows = pd.MultiIndex.from_product([range(12), range(2001, 2008), range(2)], names=["id", "year", "repeat"])
    data = rows.to_frame(index=False).assign(y=np.random.default_rng(0).normal(size=len(rows)))
    with no_warning():
        models.glmm(f"y ~ {right}", data, GRID, area="id", family="gaussian", field=None)


@pytest.mark.parametrize(
    "right",
    one_in(
        3,
        [
            "rw(year) + spacetime(year)",
            "rw(year) + spacetime(year, 'ar1')",
            "rw(year) + spacetime(year, space='leroux')",
            "C(part) * C(year) + spacetime(year)",
        ],
    ),
)
def test_the_parts_of_a_map_follow_their_own_trends(right):
    graph = Neighbors(sp.block_diag([Neighbors.lattice(2, 2).sparse] * 2), range(8))
    data = pd.MultiIndex.from_product([range(8), range(6)], names=["id", "year"]).to_frame(index=False)
    data["part"] = data.id // 4
    risks = np.exp((0.4 * data.part - 0.2) * (data.year - 2.5))
    model = models.glmm(f"k ~ {right}", data.assign(k=(2000 * risks).round()), graph, area="id", field="icar")
    found = carpm.relative_risk(model, ep(model, 50), baseline=2000, by="year")["median"].to_numpy()
    assert np.allclose(found, risks, rtol=0.1)  # a count's own error is at most 3%


def test_a_sound_formula_gives_no_warning():
    right = "s(x) + iid(g) + spatial(by=z) + spatial(by=center(year)) + rw(year) + spacetime(year, 'rw2')"
    with no_warning():
        models.glmm(f"k ~ {right}", PANEL, GRID, area="id", exposure="size")


def test_an_interaction_too_large_for_memory_names_one_that_fits(monkeypatch):
    for module in (limits, carpm.models.terms.spacetime):
        monkeypatch.setattr(module, "total_memory", lambda: 2**30)
    area, year = np.divmod(np.arange(2500 * 40), 40)
    data = pd.DataFrame({"area": area, "year": year, "y": area % 3})
    with pytest.raises(CarpmError, match=r"2,500 areas and 40 periods needs about .* With space='iid'"):
        models.glmm("y ~ spacetime(year)", data, Neighbors.lattice(50, 50), area="area")

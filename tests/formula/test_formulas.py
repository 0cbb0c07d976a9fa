"""A formula's matrix equals the one made by hand."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import allowing, dataset, exact, frame, no_warning

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.models.recipe import recipe_of

W = Neighbors(Neighbors.lattice(4, 5), ids=list("tsrqponmlkjihgfedcba"))
DATA = frame(20).assign(a=np.arange(2.0, 22), b=np.cos(np.arange(20)) + 3).set_axis(sorted(W.ids))


def columns(formula, data=DATA, template=models.car, **options):
    """The responses and the covariates, in the table's order."""
    design = recipe_of(template(formula, data, W, **options)).design
    sides = (design.Y, design.responses), (design.X, design.coefficients)
    return [pd.DataFrame(values, design.labels, names).sort_index() for values, names in sides]


def test_a_difference_on_the_left_is_a_difference():
    south, graph = dataset("south")
    slope = carpm.mle(models.independent("HR90 - HR80 ~ RD80", south)).beta["RD80"]
    assert slope == pytest.approx(np.polyfit(south.RD80, south.HR90 - south.HR80, 1)[0])
    by_hand = models.car("change ~ RD80", south.assign(change=south.HR90 - south.HR80), graph)
    assert carpm.mle(models.car("HR90 - HR80 ~ RD80", south, graph)).beta.equals(carpm.mle(by_hand).beta)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y**2", DATA.y**2),
        ("2 * y^2 - 1", 2 * DATA.y**2 - 1),
        ("log((a + 1)^(1/3))", np.log(DATA.a + 1) / 3),
        ("log(a) - log(b)", np.log(DATA.a / DATA.b)),
        ("a + b", DATA.a + DATA.b),
        ("(a - y) / b * 1e-3", (DATA.a - DATA.y) / DATA.b / 1000),
        ("-y", -DATA.y),
        ("y - 0", DATA.y),
        ("a:b", DATA.a * DATA.b),
        ("{a - b} * y", (DATA.a - DATA.b) * DATA.y),
        ("`net pay` / pop.2020", DATA.a / DATA.b),
        ("(y > 1) | (a > 15)", (DATA.y > 1) | (DATA.a > 15)),
        ("I((y > 1) ^ (a > 15))", (DATA.y > 1) ^ (DATA.a > 15)),
    ],
)
def test_the_left_is_arithmetic(left, expected):
    Y, _ = columns(f"{left} ~-1 + x", DATA.assign(**{"net pay": DATA.a, "pop.2020": DATA.b}))
    assert Y.squeeze().to_numpy() == pytest.approx(expected.to_numpy(dtype=float))


def test_a_plus_separates_the_responses_of_a_multivariate_model():
    Y, _ = columns("y + log(a) - log(b) + I(a + b) ~ x", template=models.multivariate_car)
    assert list(Y) == ["y", "log(a) - log(b)", "I(a + b)"]
    assert Y.to_numpy() == pytest.approx(np.column_stack([DATA.y, np.log(DATA.a / DATA.b), DATA.a + DATA.b]))


@pytest.mark.parametrize(
    "factor",
    [
        "pd.cut(INC, [0, 10, 15, 20])",
        "C(pd.cut(INC, [0, 10, 15, 20]))",
        "pd.cut(INC.values, [0, 10, 15, 20])",
        "HOVAL:pd.cut(INC, [0, 10, 15, 20])",
        "C(band, levels=['low', 'mid'])",
        "{band.map(dict(low='l', mid='m'))}",
    ],
)
def test_a_factor_made_in_the_formula_treats_nan_as_a_column_does(columbus, factor):
    data = columbus[0].assign(band=lambda d: np.select([d.INC > 20, d.INC > 12], ["high", "mid"], "low"))
    with pytest.raises(CarpmError, match=f"missing for the areas {', '.join(map(str, data.index[data.INC > 20]))}:"):
        models.independent(f"CRIME ~ {factor}", data)
    unanswered = carpm.mle(models.independent(f"CRIME ~ {factor}", data.assign(CRIME=data.CRIME.mask(data.INC > 20))))
    assert unanswered.beta.tolist() == pytest.approx(
        carpm.mle(models.independent(f"CRIME ~ {factor}", data[data.INC <= 20])).beta.tolist()
    )


@allowing("censored= has no effect")
def test_a_dot_leaves_out_the_response_the_area_and_the_sizes():
    assert list(columns("scale(log(a)) - b ~ .")[1]) == ["Intercept", "x", "y"]
    counts = DATA.assign(k=np.arange(20) % 7, low=0, high=np.arange(20) % 4).rename_axis("id").reset_index()
    for exposure in ("a", counts["a"], counts["a"].to_numpy()):
        _, X = columns("k ~ . - y", counts, models.glmm, area="id", exposure=exposure, censored=("low", "high"))
        assert list(X) == ["Intercept", "x", "b"]
    assert "a" in columns("k ~ . + a - low", counts, models.glmm, area="id", exposure="a")[1]


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint32", "Int32"])
def test_whole_numbers_do_not_overflow_and_still_name_levels(dtype):
    people = 1e5 * np.arange(20) ** 2
    data = DATA.assign(POP=people, year=[1974, 1979] * 10).astype({"POP": dtype, "year": dtype})
    _, X = columns("y ~ I(POP == 0) + I(POP**2) + I(-POP**3) + C(year) + x:I(year**-1)", data)
    assert X["I(POP ** 2)"].to_numpy() == pytest.approx(people**2)
    assert X["I(-POP ** 3)"].to_numpy() == pytest.approx(-(people**3))
    assert X["C(year)[T.1979]"].tolist() == [0, 1] * 10


@allowing("have no row with covariates")
def test_functions_of_row_order_follow_the_table():
    data = DATA.assign(y=DATA.y.mask(DATA.index.isin(["a", "f"])), x=DATA.x.mask(DATA.index == "f"))
    _, X = columns("y ~ x + {b.shift()} + np.cumsum(a) + {b.rolling(3, 1, center=True).max()}", data)
    expected = np.column_stack([data.b.shift(), data.a.cumsum(), data.b.rolling(3, 1, center=True).max()])
    assert X.to_numpy()[:, 2:] == pytest.approx(expected[data.y.notna()])
    assert columns("np.cumsum(y) ~ x")[0].squeeze().tolist() == pytest.approx(DATA.y.cumsum().tolist())
    with pytest.raises(CarpmError, match="undefined for the areas a"):
        columns("y ~ {b.shift()}")


def test_arithmetic_that_would_vanish_on_the_right_is_refused():
    for formula, mend in (("y ~ x + x**2", r"I\(x\*\*2\)"), ("y ~ a - b", r"I\(\.\.\. - b\)")):
        with pytest.raises(CarpmError, match=mend):
            columns(formula)
    with no_warning():
        columns("y ~ (x + a)**2 - a - 1")


@pytest.mark.parametrize("formula", ["~ x", "y | a ~ x", "y ~ x | a", "y", "y ~ x ~ a", "y + ~ x", None])
def test_malformed_formulas(formula):
    with pytest.raises(CarpmError, match="formula"):
        columns(formula)


def test_comparisons_add_up_and_do_not_hide_nan():
    data = DATA.assign(**{"net pay": DATA.a})
    Y, X = columns("(y > 1) + (`net pay` > 9) ~ I((x > 0) + (b > 3) - a.gt(15)) + scale(-(x > 1))", data)
    assert Y.squeeze().tolist() == ((data.y > 1) * 1 + (data.a > 9)).tolist()
    assert X.iloc[:, 1].tolist() == ((data.x > 0) * 1 + (data.b > 3) - (data.a > 15)).tolist()
    assert list(X)[1] == "I((x > 0) + (b > 3) - a.gt(15))"
    for formula in ("y ~ I(b.shift() > 3)", "y ~ C(np.where(0 < log(a - 2.5), 'u', 'v'))"):
        with pytest.raises(CarpmError, match="missing for the areas a:"):
            columns(formula)


@allowing("have no row with covariates")
def test_a_function_of_row_order_leaves_the_other_terms_alone():
    data = DATA.assign(y=DATA.y.mask(DATA.index == "f"), x=DATA.x.mask(DATA.index == "f"))
    _, X = columns("y ~ center(x) + np.cumsum(a)", data)
    expected = np.column_stack([data.x - data.x.mean(), data.a.cumsum()])
    assert X.to_numpy()[:, 1:] == pytest.approx(expected[data.y.notna()])


def test_removing_a_misspelt_column_from_a_dot_is_refused():
    with pytest.raises(CarpmError, match="no such term"):
        columns("y ~ . - A")


def test_formulaic_is_left_as_it_was():
    columns("y ~ x")
    assert type(formulaic.materializers.FormulaMaterializer.for_data(DATA)(DATA)).__name__ == "PandasMaterializer"


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("np.where(a > 9, np.log(a - 9) > 1, 0)", lambda d: d.a > 9 + np.e),
        ("I((x > 0) & (np.log(x) > -1))", lambda d: d.x > np.exp(-1)),
        ("I((a > 9) * (b > 3) | (a < 4))", lambda d: (d.a > 9) & (d.b > 3) | (d.a < 4)),
        ("I(~((a > 9) * (b > 3)))", lambda d: (d.a <= 9) | (d.b <= 3)),
        ("I(a.apply(lambda v: v * v + (v > 9)))", lambda d: d.a**2 + (d.a > 9)),
        ("I(np.array([v * v for v in a]))", lambda d: d.a**2),
        ("np.add(a > 9, b > 3)", lambda d: (d.a > 9) * 1 + (d.b > 3)),
        ("I(a[flag].mean() * b)", lambda d: d.a[d.flag].mean() * d.b),
        ("center(`age <5`) + center(`age >5`)", lambda d: d.b - d.b.mean()),
    ],
)
def test_python_in_a_term(term, by_hand):
    data = DATA.assign(flag=DATA.b > 3, **{"age <5": DATA.a, "age >5": DATA.b})
    assert columns(f"y ~ {term}", data)[1].iloc[:, -1].tolist() == pytest.approx((by_hand(data) * 1.0).tolist())


@pytest.mark.parametrize(
    "term",
    [
        "I(pd.cut(a, [2, 9, 30], labels=['low', 'high']) == 'high')",
        "I(group.shift() == 'u')",
        "I(b.shift().gt(3))",
        "np.greater(b.shift(), 3)",
        "I((b.shift() > 3) & ~(b.shift() > 3.5))",
    ],
)
def test_a_value_that_hangs_on_an_unknown_comparison_is_missing(term):
    with pytest.raises(CarpmError, match="missing for the areas a:"):
        columns(f"y ~ {term}", DATA.assign(group=list("uvvu") * 5))


@allowing("have no response", "have no row with covariates")
def test_totals_are_of_the_whole_table():
    data = DATA.assign(y=DATA.y.mask(DATA.index < "f"), x=DATA.x.mask(DATA.index == "a"))
    Y, X = columns("y / (a / a.sum()) ~ I(b / b.sum()) + center(a) + I(x > np.median(x)) + scale(x)", data)
    assert Y.squeeze().tolist() == pytest.approx((data.y / data.a * data.a.sum())[1:].tolist(), nan_ok=True)
    x = data.x.dropna()
    expected = [data.b / data.b.sum(), data.a - data.a.mean(), x > x.median(), (x - x.mean()) / x.std()]
    assert X.to_numpy()[:, 1:] == pytest.approx(pd.concat(expected, axis=1)[1:].to_numpy(float))


def test_lag_is_the_mean_over_the_neighbours():
    data, W = dataset("columbus")
    shuffled, expected = data.sort_values("HOVAL"), W.sparse @ data["INC"].to_numpy() / W.sparse.sum(axis=1)
    assert models.sar("CRIME ~ lag(INC)", shuffled, W).recipe.design.X[:, 1] == pytest.approx(expected)
    written, durbin = (
        models.spatial_lag("CRIME ~ INC + lag(INC)", shuffled, W),
        models.spatial_lag("CRIME ~ INC", data, W, durbin=True),
    )
    pd.testing.assert_frame_equal(*(carpm.impacts(model, exact(model, 20)) for model in (written, durbin)))
    for formula, graph, message in (
        ("CRIME ~ lag(INC)", None, "needs a graph"),
        ("CRIME ~ lag(CRIME)", W, "spatial_lag"),
    ):
        with pytest.raises(CarpmError, match=message):
            models.independent(formula, data, graph)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ .", {}, "column called 1"),
        ("log(y) ~ h", {"se": 0.1}, "se_transformed=True"),
        ("y ~ h", {"se": 0.1, "se_transformed": True}, "Leave it out"),
    ],
)
def test_what_would_mean_something_else_is_refused(formula, options, message):
    data = pd.DataFrame(
        {"y": np.arange(1.0, 13) ** 2, "g": [0, 1, 2] * 4, "h": [1, 2, 2, 3] * 3, "1": np.sin(range(12))}
    )
    with pytest.raises(CarpmError, match=message):
        models.glmm(formula, data, family="gaussian", field=None, **options)


def test_row_standardised_weights_do_not_become_binary_unseen():
    data, W = dataset("columbus")
    standardised = carpm.Neighbors(W.sparse / W.sparse.sum(axis=1)[:, None], W.ids)
    for template in (models.sar, models.spatial_lag, models.car):
        with pytest.raises(CarpmError, match="row-standardised"):
            template("CRIME ~ INC", data, standardised, kind="homogeneous")
    assert carpm.mle(models.sar("CRIME ~ INC", data, standardised)).rho == pytest.approx(
        carpm.mle(models.sar("CRIME ~ INC", data, W)).rho
    )

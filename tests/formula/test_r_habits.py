import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dense import lag
from helpers import allowing, exact, flat
from small_map import DATA, A, W

import carpm
from carpm import CarpmError, models
from carpm.formula.building import build_design

TABLE = DATA.assign(g=list("abc") * 4, code=["01", "02"] * 6, yes=[True, True, False] * 4)
x, k, size = TABLE.x, TABLE.k, TABLE["size"]


def columns(right, data=TABLE):
    return build_design(f"y ~ {right}", data, None, None).X[:, 1:].T


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("sqrt(k) + log1p(k)", [np.sqrt(k), np.log(1 + k)]),
        (
            "I(x^2 + 1) + {-x^3} + log(size^-1) + I(2^x) + I(size^(1/2))",
            [x**2 + 1, -(x**3), -np.log(size), 2**x, size**0.5],
        ),
        ("I((x > 0) ^ (k > 2)) + I(x.gt(0) ^ k.gt(4))", [(x > 0) != (k > 2), (x > 0) != (k > 4)]),
        ("pmax(x, k, size - 12) + log(size, 2)", [np.max([x, k, size - 12], axis=0), np.log2(size)]),
        ("I(yes & (x > 0)) + ifelse(~yes, x, 0)", [TABLE.yes & (x > 0), x.where(~TABLE.yes, 0)]),
        ("I((k.astype(int) & 1) == 1) + factor(flag, c(1, 0))", [k % 2, 1 - TABLE.flag]),
        ("(x + k)^2", [x, k, x * k]),
        ("ifelse(x > 0, k, -1) + ifelse(flag, 2, x)", [k.where(x > 0, -1), x.mask(TABLE.flag == 1, 2)]),
        (
            "ifelse(g == 'a', 'first', ifelse(k > 3, 'high', 'low'))",
            [(TABLE.g != "a") & (k > 3), (TABLE.g != "a") & (k <= 3)],
        ),
        ("factor(flag) + factor(code)", [TABLE.flag, TABLE.code == "02"]),
        ("factor(g, levels=c('c', 'b', 'a'))", [TABLE.g == "b", TABLE.g == "a"]),
        ("poly(x, 2, raw=TRUE) + pmax(k, 2)", [x, x**2, k.clip(2)]),
    ],
)
def test_what_works_as_in_r(right, expected):
    assert columns(right) == pytest.approx(np.array(expected, dtype=float))


def test_natural_splines_give_rs_coefficients():
    """R's lm(weight ~ ns(height, df = 5), data = women), the example in its manual."""
    weight = [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    women = pd.DataFrame({"height": range(58, 73), "weight": weight})
    for term in ("ns(height, df=5)", "ns(height, knots=c(60.8, 63.6, 66.4, 69.2))"):
        beta = carpm.mle(models.independent(f"weight ~ {term}", women)).beta
        assert beta.to_numpy() == pytest.approx([114.7447, 15.9474, 25.1695, 33.2582, 50.7894, 45.0363], abs=1e-4)


def test_the_users_own_names_come_first():
    def sqrt(values):
        return values + 1

    design = build_design("y ~ sqrt(k) + c + ns", TABLE.assign(c=x, ns=size), None, None)
    assert pytest.approx(np.array([sqrt(k), x, size])) == design.X[:, 1:].T


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "cbind(k, size - k) ~ x",
            r"'k ~ \.\.\.' in glmm, with family='binomial' and trials=data.eval\('k \+ \(size - k\)'",
        ),
        ("cbind(k, x, y) ~ 1", "multivariate_car"),
        ("y ~ as.factor(k)", r"Write factor\(x\)"),
        ("y ~ relevel(factor(g), 'b')", "contr.treatment"),
        ("y ~ I(x - mean(x))", r"x\.mean\(\)"),
        ("y ~ ifelse(x > 0 & k < 3, 1, 0)", "Bracket each comparison"),
        ("y ~ ifelse(x > 0 & (k < 3), 1, 0)", "Bracket each comparison"),
        ("y ~ I((x > 0) | flag == 0)", "Bracket each comparison"),
        ("y ~ I(yes & flag == 0)", "Bracket each comparison"),
        ("y ~ I(x > 1 & yes)", "Bracket each comparison"),
        ("y ~ I(k %% 2)", "% for a remainder"),
        ("y ~ I(size^log(2))", r"power with \*\*"),
        ("y ~ ns(flag, 4)", "knots of ns must differ"),
        ("y ~ ns", "'ns', which is not a column"),
        ("y ~ ifelse(log(x) > 0, 1, 0)", "is missing for the areas"),
    ],
)
def test_the_rest_get_the_spelling_that_works(formula, message):
    with pytest.raises(CarpmError, match=message):
        models.glmm(formula, TABLE, W, family="gaussian")


def test_durbin_takes_some_terms():
    model, B = models.spatial_lag("y ~ x + g + I(k^2)", TABLE, W, durbin=["I(k^2)", "g"]), lag(A, "weighted")
    names = ["lag(g[T.b])", "lag(g[T.c])", "lag(I(k ** 2))"]
    assert list(model.coords["coef"][5:]) == names
    assert model.recipe.design.X[:, 5:] == pytest.approx(B @ np.c_[TABLE.g == "b", TABLE.g == "c", k**2])
    fit = exact(model, 1, chains=1)
    beta, spread = flat(fit, "beta")[0], np.linalg.inv(np.eye(12) - flat(fit, "rho")[0] * B)
    found = carpm.impacts(model, fit).estimate["total"]
    expected = [(spread * beta[1]).sum() / 12, (spread @ (beta[4] * np.eye(12) + beta[7] * B)).sum() / 12]
    assert found[["x", "I(k ** 2)"]].tolist() == pytest.approx(expected)
    with pytest.raises(CarpmError, match="Give a list from 'x', 'g'"):
        models.spatial_lag("y ~ x + g", TABLE, W, durbin=["k"])


@allowing("have no count")
@pytest.mark.parametrize("convert", [pl.from_pandas, lambda table: pl.from_pandas(table).lazy(), pa.Table.from_pandas])
def test_polars_and_arrow_tables(convert):
    table = TABLE.assign(id=range(12), k=k.astype("Int64").mask(k == 9))[::-1].reset_index(drop=True)
    ours, theirs = (models.glmm("k ~ x + g", t, W, area="id", exposure="size") for t in (table, convert(table)))
    assert ours.recipe.checksums == theirs.recipe.checksums and ours.coords == theirs.coords
    pd.testing.assert_series_equal(*(carpm.expected_counts(t, "k", "size", "g") for t in (table, convert(table))))


def test_a_polars_categorical_has_sorted_levels_and_an_enum_its_own():
    table = pl.from_pandas(TABLE[::-1])
    for kind, expected in ((pl.Categorical, ["g[T.b]", "g[T.c]"]), (pl.Enum(list("bca")), ["g[T.c]", "g[T.a]"])):
        assert build_design("y ~ g", table.cast({"g": kind}), None, None).coefficients[1:] == expected

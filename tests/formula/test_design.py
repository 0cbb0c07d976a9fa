import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import allowing, exact, flat, frame, held_out, pieces
from hypothesis import given, settings
from hypothesis import strategies as st

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, models

A = pieces()
IDS = [f"0{1001 + 2 * i}" for i in range(12)]
W = Neighbors(A, IDS)
DATA = frame(12).set_axis(IDS).assign(group=list("abc") * 4)
TEMPLATES = [models.car, models.sar, models.spatial_lag, models.icar]


def estimate(data, formula="y ~ x", graph=W, template=models.car, **options):
    return flat(exact(template(formula, data, graph, **options), 5, per_area=False), "beta")


@pytest.mark.parametrize("spell", [str, int, float, lambda i: f" {int(i)} ", lambda i: f"{float(i)}"])
def test_rows_meet_areas_by_id_in_any_spelling(spell):
    table = DATA.assign(FIPS=[spell(i) for i in IDS]).sample(frac=1, random_state=0).reset_index(drop=True)
    assert np.array_equal(estimate(table, area="FIPS"), estimate(DATA))
    assert np.array_equal(estimate(table.set_index("FIPS")), estimate(DATA))
    assert np.array_equal(estimate(DATA, graph=Neighbors(A, [spell(i) for i in IDS])), estimate(DATA))


@pytest.mark.slow
@given(
    st.permutations(range(12)),
    st.permutations(range(12)),
    st.sampled_from(TEMPLATES),
    st.sampled_from([str, "area {}".format]),
)
@settings(max_examples=25)
def test_relabelling_and_reordering_change_nothing(areas, rows, template, label):
    names = np.array([label(i) for i in np.random.default_rng(areas).permutation(12)])
    graph, table = Neighbors(A[areas][:, areas], names[areas]), DATA.set_axis(names).iloc[rows]
    ours, usual = (exact(template("y ~ x", *case), 5) for case in ((table, graph), (DATA, W)))
    assert flat(ours, "sigma") == pytest.approx(flat(usual, "sigma"), rel=1e-6)
    assert flat(ours, "beta") == pytest.approx(flat(usual, "beta"), rel=1e-5, abs=1e-6)
    densities = held_out(ours).sel(area=names).to_numpy()
    assert densities == pytest.approx(held_out(usual).to_numpy(), abs=1e-5)


def test_position_is_never_a_fallback():
    with pytest.raises(CarpmError, match=r"not in the graph: 0, 1.*pass area='FIPS'"):
        estimate(DATA.rename_axis("FIPS").reset_index())
    with pytest.raises(CarpmError, match=r"not in the graph: 09999.*01001 have no row"):
        estimate(DATA.rename(index={"01001": "09999"}))
    with pytest.raises(CarpmError, match="could each mean several"):
        estimate(DATA.set_axis([1001, *IDS[1:]]), graph=Neighbors(A, [*IDS[:-1], "1001"]))
    with pytest.raises(CarpmError, match="by position"):
        estimate(DATA[1:], graph=A)
    assert np.array_equal(estimate(DATA, graph=A), estimate(DATA))
    with pytest.raises(CarpmError, match="by position"):
        estimate(DATA.reset_index(drop=True)[::-1], graph=A)


@allowing("taken for islands")
@pytest.mark.parametrize("text", ["from,to\n{}", "0 12 map ID\n{}"])
def test_the_table_supplies_the_islands_that_a_file_leaves_out(tmp_path, text):
    pattern = "{},{}\n" if "," in text else "{} {} 1\n"
    (tmp_path / "map").write_text(text.format("".join(pattern.format(IDS[i], IDS[j]) for i, j in np.argwhere(A))))
    graph = Neighbors.read(tmp_path / "map")
    assert estimate(DATA, graph=graph) == pytest.approx(estimate(DATA), rel=1e-6)
    with pytest.raises(CarpmError, match="not in the graph"):
        estimate(DATA.rename(index={"01001": "09999"}), graph=graph)


@pytest.mark.parametrize("template", [*TEMPLATES, models.glmm, models.auto_poisson])
def test_one_warning_names_the_islands(template):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CarpmWarning)
        template("y ~ x", DATA.assign(y=[0, 3, 1, 0, 9, 0, 2, 1, 0, 5, 1, 6]), Neighbors(A, IDS))
    (only,) = [w for w in caught if w.category is CarpmWarning]
    assert "Islands: 01023" in str(only.message) and "01019, 01021" in str(only.message)
    assert only.filename == __file__


@allowing("have no row with covariates")
@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (
            DATA.assign(x=DATA.x.mask(DATA.index == "01005")),
            "y ~ x",
            "covariate x is missing for the areas 01005",
        ),
        (DATA.assign(group=[None, *DATA.group[1:]]), "y ~ group", "covariate group is missing"),
        (
            DATA.assign(z=DATA.x**2, both=lambda d: d.x - 2 * d.z + 5),
            "y ~ x + z + group + both",
            "both is collinear with x, z",
        ),
        (DATA.assign(z=1e9 + DATA.x), "y ~ x + z", "z is collinear with x"),
        (DATA.assign(z=3), "y ~ x + z", "z is constant"),
        (DATA[:3], "y ~ x", "Too few rows"),
        (
            DATA.assign(x=DATA.x.mask(DATA.index == "01005", np.inf)),
            "y ~ x",
            "x is infinite for the areas 01005",
        ),
        (DATA, "np.log(y) ~ x", "undefined for the areas"),
        (DATA.assign(y=2.0), "y ~ x", "constant"),
        (DATA.assign(y=1 + 2 * DATA.x), "y ~ x", "perfectly"),
        (DATA, "y ~ gruop", "Did you mean 'group'"),
        (DATA, "y ~ IDS", "not a column"),
        (DATA.rename(columns={"x": "net pay"}), "y ~ net pay", "backticks"),
        (
            DATA.assign(x=[*map(str, range(11)), "12 or so"]),
            "y ~ x",
            "numbers as text: area 01023 has '12 or so'",
        ),
        (DATA, "x + group", "must have the form"),
        (DATA, "group ~ x", "one numeric response"),
        (pd.concat([DATA, DATA[:1]]), "y ~ x", "01001 have several rows.*glmm"),
    ],
)
def test_each_fault_has_its_own_message(data, formula, message):
    with pytest.raises(CarpmError, match=message):
        models.car(formula, data, W)


def test_transforms_see_their_columns():
    data = DATA.assign(**{"net pay": np.arange(12.0) ** 2, "z": np.cos(np.arange(12))})
    by_hand = data.assign(x=data.x - data.x.mean(), pay=np.sqrt(data["net pay"]))
    expected = estimate(by_hand, "y ~ x + pay + z")
    assert estimate(data, "y ~ center(x) + np.sqrt(`net pay`) + Q('z')") == pytest.approx(expected)
    with pytest.raises(CarpmError, match="covariate z is missing"):
        estimate(data.assign(z=data.z.shift()), "y ~ poly(z, 2)")


def doubled(values):
    return 2 * values


@allowing("have no response")
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(group=pd.Categorical(d.group, list("abcz"))),
    ],
)
def test_storage_types_do_not_matter(convert):
    data = DATA.assign(**{"net pay": np.arange(12) ** 2}, flag=DATA.x > 0, y=DATA.y.mask(DATA.index == "01005"))
    formula = "y ~ doubled(x) + group + `net pay` + flag"
    assert estimate(convert(data), formula) == pytest.approx(estimate(data, formula), rel=1e-10)


@pytest.mark.parametrize("template", [models.independent, *TEMPLATES])
def test_extreme_scales_keep_their_accuracy(template):
    data = DATA.assign(x=np.round(DATA.x * 1024) / 1024)  # so that adding 1e9 rounds nothing
    usual, far = (
        template("y ~ x", data, W),
        template("y ~ x", data.assign(x=data.x + 1e9, y=data.y * 1e-9), W),
    )
    first, second = exact(usual, 50), exact(far, 50)
    assert flat(second, "sigma") * 1e9 == pytest.approx(flat(first, "sigma"), rel=1e-7)
    assert flat(second, "beta")[:, 1] * 1e9 == pytest.approx(flat(first, "beta")[:, 1], abs=1e-6)
    assert flat(second, "y_held_out", "log_likelihood") + np.log(1e-9) == pytest.approx(
        flat(first, "y_held_out", "log_likelihood"), abs=1e-3
    )
    if template is not models.icar:
        assert carpm.log_marginal_likelihood(far) + 10 * np.log(1e-9) == pytest.approx(
            carpm.log_marginal_likelihood(usual), abs=1e-7
        )


def test_an_almost_perfect_lag_model():
    B = A / np.maximum(A.sum(axis=1), 1)[:, None]
    y = np.linalg.solve(np.eye(12) - 0.6 * B, 1 + DATA.x + 1e-5 * np.random.default_rng(1).normal(size=12))
    rho = flat(exact(models.spatial_lag("y ~ x", DATA.assign(y=y), W)), "rho")
    assert abs(rho.mean() - 0.6) < 5 * rho.std() < 1e-4

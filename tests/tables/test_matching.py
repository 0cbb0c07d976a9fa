"""Rows meet their own areas, where ids and positions could be mistaken for each other."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from helpers import CRIME, allowing, evaluate, exact, flat, frame, made_up_fit, no_warning, pieces

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, models
from carpm.models.recipe import recipe_of

A = pieces()
CELLS = geopandas.GeoDataFrame(frame(36), geometry=[shapely.box(j, i, j + 1, i + 1) for i, j in np.ndindex(6, 6)])
GRID = Neighbors.lattice(6, 6)


def evidence(data, W, **options):
    return carpm.log_marginal_likelihood(models.car("y ~ x", data, W, **options))


def rook(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return libpysal.weights.Rook.from_dataframe(data, **options)


@allowing("only numbered")
@pytest.mark.parametrize("rows", [np.argsort(CELLS.y), [1, 0, *range(2, 36)]])
def test_geometry_tells_row_numbers_from_ids(rows):
    resorted, right = CELLS.iloc[rows], pytest.approx(evidence(CELLS, GRID))
    with pytest.warns(CarpmWarning, match="follow its rows"):
        assert evidence(resorted, rook(resorted, use_index=False)) == right
    with no_warning():
        assert evidence(resorted, rook(CELLS, use_index=False)) == right
        assert evidence(resorted, rook(resorted, use_index=True)) == right
    with pytest.warns(CarpmWarning, match="follow its ids"):
        assert evidence(resorted, GRID.sparse) == right
    fields = [
        carpm.area_summary(exact(models.icar("y ~ x", data, rook(data, use_index=False)), 500))
        for data in (resorted, CELLS)
    ]
    assert ((fields[0]["mean"] - fields[1]["mean"]).abs() < 5 * fields[1].sd * np.sqrt(2 / 2000)).all()


@allowing("have no row with covariates")
def test_with_no_geometry_row_numbers_in_another_order_are_refused():
    W, table = rook(CELLS, use_index=False), pd.DataFrame(CELLS[["x", "y"]]).sort_values("y")
    with pytest.raises(CarpmError, match="may be only the row numbers"):
        evidence(table, W)
    with pytest.raises(CarpmError, match="may be only the row numbers"):
        Neighbors(W, ids=table.index)
    with pytest.raises(CarpmError, match="may be only the row numbers"):
        evidence(table[2:], W)
    with pytest.raises(CarpmError, match="may be only the row numbers"):
        carpm.CAR.dist(W, 0.5, mu=table.x)
    with no_warning():
        assert evidence(table, Neighbors(W, ids=range(36))) == pytest.approx(evidence(CELLS, GRID))


def test_a_graph_that_does_not_fit_the_geometry_is_refused():
    with pytest.raises(CarpmError, match="paired at random"):
        evidence(CELLS.sort_values("y", ignore_index=True), Neighbors.contiguity(CELLS))
    with no_warning():
        evidence(CELLS, Neighbors.contiguity(CELLS, rook=True).higher_order(5, exact=True))


@allowing("by position", "have no row with covariates")
@pytest.mark.parametrize("suffix", ["graph", "bugs"])
@pytest.mark.parametrize("spell", [int, str])
def test_rows_meet_a_numbered_file_by_its_own_numbers(tmp_path, suffix, spell):
    Neighbors(A).write(tmp_path / f"map.{suffix}")
    numbered, data = Neighbors.read(tmp_path / f"map.{suffix}"), frame(12)
    table = data.assign(node=[spell(i) for i in range(1, 13)], from_zero=range(12), name=list("abcdefghijkl"))
    whole, named = pytest.approx(evidence(data, A)), Neighbors(A, range(12))
    assert evidence(table.sort_values("y"), numbered, area="node") == whole
    assert evidence(table.sort_values("y"), numbered, area="from_zero") == whole
    assert evidence(table[1:], numbered, area="node") == pytest.approx(evidence(data[1:], named))
    assert evidence(table, numbered) == evidence(table, numbered, area="name") == whole
    numbered = Neighbors.read(tmp_path / f"map.{suffix}")  # the first has had its warning
    with pytest.warns(CarpmWarning, match="Islands: 12"):
        design = recipe_of(
            models.glmm("y ~ x", pd.concat([table, table[:2]]), numbered, area="node", family="gaussian")
        ).design
    assert design.labels.tolist() == [spell(i) for i in (1, 1, 2, 2, *range(3, 13))]
    with pytest.raises(CarpmError, match="by position"):
        evidence(table.sort_values("y").set_index("node"), numbered)
    with pytest.raises(CarpmError, match="from 0 or from 1"):
        evidence(table[:-1], A, area="node")
    with pytest.raises(CarpmError, match="from 0 or from 1"):
        evidence(table[1:], numbered, area="from_zero")
    numbered.write(tmp_path / "map.gal")
    with pytest.raises(CarpmError, match="from 0 or from 1"):
        evidence(table[:-1], Neighbors.read(tmp_path / "map.gal"), area="node")
    for rows in (table.sort_values("y"), table[1:]):
        model = models.independent("y ~ x", rows, area="node")
        fit = exact(model, 5)
        ours, right = (carpm.moran_check(model, fit, graph) for graph in (numbered, Neighbors(A, range(1, 13))))
        assert ours.observed == pytest.approx(right.observed)


def test_an_exposure_by_area_meets_its_areas():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"cell": rng.permutation(36), "people": rng.integers(50, 5000, 36), "k": rng.poisson(9, 36)})
    by_area = carpm.expected_counts(table, "k", "people", area="cell")
    right = table.sort_values("cell").people.to_numpy() * table.k.sum() / table.people.sum()

    def sizes(exposure, data=table):
        return recipe_of(models.glmm("k ~ 1", data, GRID, area="cell", exposure=exposure, field=None)).all_rows.size

    by_row = carpm.expected_counts(table, "k", "people")
    with no_warning():
        for exposure in (by_area, by_area.sort_index(), by_area.to_xarray(), by_row, 2 * by_row / 2):
            assert sizes(exposure) == pytest.approx(right)
    with pytest.raises(CarpmError, match="rename_axis"):
        sizes(by_row[::-1])
    with pytest.raises(CarpmError, match="rename_axis"):
        sizes(pd.Series(by_area.sort_index().to_dict()))
    with pytest.raises(CarpmError, match="several rows"):
        sizes(by_area, pd.concat([table, table], ignore_index=True))


def test_moving_observed_beside_a_bare_mean_is_pointed_out(columbus):
    data, W = columbus

    def logp(table, mean):
        with pm.Model() as model:
            carpm.CAR("y", W, 0.5, 20.0, mean, observed=table.CRIME)
        return evaluate(model.logp())

    resorted = data.sort_values("INC")
    for mean in (60 - 2 * resorted.INC.to_numpy(), pm.math.exp(resorted.INC.to_numpy() / 10)):
        with pytest.raises(CarpmError, match=r"observed are not in the graph.*mu has no labels.*W.align"):
            logp(resorted, mean)
    with no_warning():
        assert logp(resorted, 60 - 2 * resorted.INC) == logp(resorted.loc[W.ids], 60 - 2 * data.INC.to_numpy())
        assert logp(resorted.to_xarray(), 60 - 2 * data.INC) == logp(data, 60 - 2 * data.INC)
        assert logp(resorted, 35.0) == logp(data, 35.0)
    with pytest.raises(CarpmError, match="X are not in the graph"):
        carpm.priors.CARReference.dist(W, resorted[["INC"]], "rates", exposure=resorted.HOVAL.to_numpy())


ODD_IDS = {
    "levels": pd.MultiIndex.from_product([list("abcdefg"), range(7)], names=["state", "county"]),
    "mixed": pd.Index([i if i % 2 else f"x{i}" for i in range(49)]),
}


@allowing("have no response")
@pytest.mark.parametrize("ids", ODD_IDS.values(), ids=ODD_IDS)
def test_results_join_to_tuples_and_mixed_ids(columbus, ids, tmp_path):
    import arviz as az

    data = columbus[0].set_axis(ids).assign(k=lambda d: d.CRIME.round())
    data.iloc[[2, 5], data.columns.get_loc("CRIME")] = np.nan
    W = Neighbors.contiguity(data)
    model = models.icar(CRIME, data[::-1], W)
    exact(model, 20).to_netcdf(str(tmp_path / "fit.nc"))
    fit = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert data.join(carpm.area_summary(fit))["mean"].to_numpy() == pytest.approx(flat(fit, "spatial").mean(axis=0))
    assert np.flatnonzero(data.join(carpm.area_summary(fit, "y_missing"))["mean"].notna()).tolist() == [2, 5]
    assert data.join(carpm.moran_check(model, fit).residuals).residual.count() == 47
    counts = models.glmm("k ~ 1", data, W)
    assert data.join(carpm.relative_risk(counts, made_up_fit(counts)))["median"].notna().all()


@allowing("may not have converged")
@pytest.mark.slow
@pytest.mark.parametrize("ids", ODD_IDS.values(), ids=ODD_IDS)
def test_nuts_takes_tuples_and_mixed_ids(columbus, ids):
    data = columbus[0].set_axis(ids)
    W, short = Neighbors.contiguity(data), {"draws": 10, "tune": 10, "chains": 1, "progressbar": False}
    with pm.Model(coords={"area": W.ids}) as own:
        pm.Normal("y", carpm.ICAR("spatial", W, dims="area"), observed=data.INC.to_numpy(), dims="area")
    for model in (own, models.icar(CRIME, data, W)):
        assert carpm.area_summary(carpm.sample(model, method="nuts", **short)).index.tolist() == ids.tolist()
    assert list(own.coords["area"]) == ids.tolist()


def test_a_data_array_is_matched_whatever_its_dimension_is_called():
    graph, data = Neighbors(GRID, ids=range(100, 136)), frame(36).set_axis(range(100, 136))
    sizes = pd.Series(np.arange(1.0, 37), data.index)
    backwards = xr.DataArray(sizes[::-1].to_numpy(), {"place": data.index[::-1]})
    design = recipe_of(models.car("y ~ x", data, graph, kind="rates", exposure=backwards)).design
    assert design.columns["exposure"].tolist() == sizes.tolist()
    points = [carpm.plots.moran_scatter(values, graph).collections[0].get_offsets() for values in (sizes, backwards)]
    assert np.asarray(points[1][::-1]) == pytest.approx(np.asarray(points[0]))
    both = data[["x", "y"]]
    for dist, options, observed, expected in (
        (carpm.MultivariateCAR, {"cov": np.eye(2)}, xr.DataArray(both[::-1]), both.to_numpy()),
        (carpm.CAR, {}, xr.DataArray(both[::-1].T), both.to_numpy().T),
    ):
        with pm.Model() as model:
            variable = dist("y", graph, 0.5, observed=observed, **options)
        assert np.array_equal(model.rvs_to_values[variable].data, expected)

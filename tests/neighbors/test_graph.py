import pickle

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import allowing, dataset, delaunay, pieces
from libpysal.graph import Graph
from libpysal.weights import W as OldW
from pyproj import Geod
from shapely import Point, Polygon, box

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors
from carpm.neighbors import locate
from carpm.neighbors.graph import adjacency_of

LISTS = {"c": ["a"], "a": ["c", "b"], "z": [], "b": ["a"]}


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: Neighbors.lattice(20, 20), (-0.252823, 0.252823)),
        (lambda: Neighbors.lattice(20, 20, queen=True), (-0.255679, 0.127121)),
        (lambda: Neighbors.lattice(16, 16).higher_order(2), (-0.243062, 0.086614)),
        (lambda: carpm.datasets.neighbors("nc_sids"), (-0.327373, 0.189774)),
    ],
)
def test_de_oliveiras_bounds(build, expected):
    assert build().rho_bounds("homogeneous") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["weighted", "homogeneous"])
@pytest.mark.parametrize("shape", [(5, 7), (2, 6), (1, 4), (3, 3)])
@pytest.mark.parametrize(("queen", "torus"), [(False, False), (True, False), (False, True), (True, True)])
def test_known_spectra_equal_the_computed_ones(kind, shape, queen, torus):
    grid, weighted = Neighbors.lattice(*shape, queen, torus), kind == "weighted"
    plain = Neighbors(grid.sparse)
    assert np.sort(adjacency_of(grid).eigenvalues(weighted)) == pytest.approx(
        adjacency_of(plain).eigenvalues(weighted), abs=1e-12
    )
    assert grid.rho_bounds(kind) == pytest.approx(plain.rho_bounds(kind), rel=1e-12)


def test_lanczos_and_shift_invert_bounds():
    A = delaunay(900)
    values = np.linalg.eigvalsh(A.toarray())
    assert Neighbors(A).rho_bounds("homogeneous") == pytest.approx(1 / values[[0, -1]], rel=1e-13)
    # A long path's spectrum is too crowded for Lanczos.
    path = Neighbors(Neighbors.lattice(1, 5000).sparse)
    assert path.rho_bounds("homogeneous")[1] == pytest.approx(0.5 / np.cos(np.pi / 5001), rel=1e-13)


def standardized_w():
    w = OldW(LISTS, id_order=list(LISTS), silence_warnings=True)
    w.transform = "r"
    return w


@pytest.mark.parametrize(
    "build",
    [
        lambda: LISTS,
        lambda: nx.Graph(LISTS),
        lambda: Graph.from_dicts(LISTS),
        lambda: Graph.from_dicts(LISTS).transform("r"),
        standardized_w,
        lambda: {"c": {"a": 1, "z": 0}, "a": {"c": 1, "b": 1}, "z": {"z": 0}, "b": {"a": 1}},
    ],
)
def test_sources_keep_their_order_and_islands(build):
    graph = Neighbors(build())
    assert list(graph.ids) == list(LISTS)
    assert list(graph.islands) == ["z"]
    assert graph.sparse.toarray().tolist() == [[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]
    assert graph.components.nunique() == 2


def test_graph_is_immutable_and_pickles():
    A = sp.csr_array(pieces(weighted=True))
    graph = Neighbors(A)
    A.data[:] = 7
    assert graph.sparse.toarray() == pytest.approx(pieces(weighted=True))
    with pytest.raises(ValueError, match="read-only"):
        graph.sparse.data[0] = 2
    assert pickle.loads(pickle.dumps(graph)) == graph


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[1, 1], [1, 0]], "self-loops"),
        ([[0, -1], [-1, 0]], "negative"),
        ([[0, np.nan], [1, 0]], "not finite"),
        (np.ones((2, 3)), "square"),
        ({"a": ["b"]}, "not keys"),
        ("map.gal", "Neighbors.read"),
        (sp.coo_array((10**9, 10**9)), "past the limit"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(CarpmError, match=message):
        Neighbors(source)


@pytest.mark.parametrize("name", ["columbus", "south"])
@pytest.mark.parametrize("rook", [False, True])
def test_contiguity_is_libpysals(name, rook):
    shapes = dataset(name)[0]
    assert Neighbors.contiguity(shapes, rook) == Neighbors(Graph.build_contiguity(shapes, rook=rook, strict=True))


def test_contiguity_finds_borders_without_shared_vertices():
    shapes = gpd.GeoDataFrame(geometry=[box(0, 0, 3, 1), box(1, 1, 2, 2), box(2.5, 0.5, 4, 3)])
    with pytest.warns(CarpmWarning, match="overlap.*tolerance=0"):
        assert Neighbors.contiguity(shapes, rook=True).sparse.nnz == 2
    assert Neighbors.contiguity(shapes, tolerance=0).sparse.nnz == 4
    assert Neighbors.contiguity(shapes, tolerance=0.6).sparse.nnz == 6


def test_distance_bands_are_great_circles():
    shapes = dataset("south")[0].iloc[::7]
    lon, lat = np.array([(shape.centroid.x, shape.centroid.y) for shape in shapes.geometry]).T
    metres = Geod(a=6_371_008.8, f=0).inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    graph = Neighbors.distance_band(shapes, 70, "mi")
    assert np.array_equal(graph.sparse.toarray(), (metres > 0) & (metres <= 70 * 1609.344))
    nearest = Neighbors.nearest(shapes, 3).sparse.toarray()
    assert np.array_equal(nearest, (metres > 0) & (metres <= np.sort(metres)[:, [3]]))


def test_projected_units_and_ties():
    points = gpd.GeoDataFrame(geometry=[Point(x, y) for x in range(0, 4000, 1000) for y in (0, 1000)], crs=2263)  # feet
    assert Neighbors.distance_band(points, 310, "m") == Neighbors.distance_band(points, 1001)
    shuffled = points.sample(frac=1, random_state=0)
    assert Neighbors(Neighbors.nearest(shuffled, 1), points.index) == Neighbors.nearest(points, 1)


@allowing("no coordinate system")
@pytest.mark.parametrize(
    ("shapes", "call", "message"),
    [
        ([box(0, 0, 1, 1), Polygon()], Neighbors.contiguity, "empty geometry"),
        ([Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])], Neighbors.contiguity, "invalid geometry"),
        ([Point(0, 0)], Neighbors.contiguity, "needs polygons"),
        ([Point(0, 0)], lambda g: Neighbors.distance_band(g, 1, "km"), "no coordinate system"),
        ([Point(0, 0)], lambda g: Neighbors.distance_band(g.set_crs(4326), 1), "needs a unit"),
        ([Point(0, 0)], lambda g: Neighbors.nearest(g, 1), "Lower k"),
    ],
)
def test_bad_geometry(shapes, call, message):
    with pytest.raises(CarpmError, match=message):
        call(gpd.GeoDataFrame(geometry=shapes))


def test_a_band_that_joins_everything_is_refused():
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*np.random.default_rng(0).random((2, 30_000))), crs=3857)
    with pytest.raises(CarpmError, match="links, past the limit"):
        Neighbors.distance_band(points, 10)


def test_a_tolerance_that_joins_everything_is_refused_before_polygons_are_compared(monkeypatch):
    x, y = np.divmod(np.arange(40_000), 200)
    cells = gpd.GeoDataFrame(geometry=box(x, y, x + 1, y + 1), crs=32617)
    monkeypatch.setattr(gpd.sindex.SpatialIndex, "query", None)
    with pytest.raises(CarpmError, match=r"tolerance of 1000 .* past the limit"):
        Neighbors.contiguity(cells, tolerance=1000)


def test_a_band_within_the_limit_is_refused_if_memory_is_short(monkeypatch):
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*np.random.default_rng(0).random((2, 10_000))), crs=32617)
    monkeypatch.setattr(carpm.base.limits, "_address_space_left", lambda: 2**31)
    with pytest.raises(CarpmError, match=r"needs about 7\.4 GiB, and there are 2\.0"):
        Neighbors.distance_band(points, 10)


def test_higher_orders_match_shortest_paths():
    steps = sp.csgraph.shortest_path(pieces(30), unweighted=True)
    graph = Neighbors(pieces(30, weighted=True))
    for k in (1, 2, 3, 20):
        assert np.array_equal(graph.higher_order(k).sparse.toarray(), (steps > 0) & (steps <= k))
        assert np.array_equal(graph.higher_order(k, exact=True).sparse.toarray(), steps == k)


@allowing("no coordinate system")
def test_asymmetric_graphs_are_refused_for_car(columbus):
    data, _ = columbus
    nearest = Neighbors.nearest(data, 3)
    for build in (carpm.models.car, carpm.models.icar, carpm.models.glmm):
        with pytest.raises(CarpmError, match=r"symmetrized\(\)"):
            build("CRIME ~ 1", data, nearest)
    both = nearest.sparse.toarray() + nearest.sparse.toarray().T
    assert np.array_equal(nearest.symmetrized().sparse.toarray(), both > 0)


def test_datasets():
    sizes = {name: len(carpm.datasets.load(name)) for name in carpm.datasets.names()}
    assert sizes == {"south": 1412, "wheat": 500, "columbus": 49, "nc_sids": 100, "tokyo": 262}
    assert "Mercer" in carpm.datasets.load("wheat").attrs["credit"]
    assert [dataset(name)[1].sparse.nnz // 2 for name in ("columbus", "south", "wheat")] == [118, 4048, 955]
    assert len(dataset("nc_sids")[1].islands) == 2
    with pytest.raises(CarpmError, match="Did you mean 'south'"):
        carpm.datasets.load("South")


def test_nearest_takes_a_table_of_coordinates():
    table = pd.DataFrame({"Latitude": [80, 80, 75], "Longitude": [0, 20, 0], "k": 1}, list("abc"))
    on_sphere = Neighbors.nearest(table, 1)
    assert on_sphere.ids.tolist() == list("abc") and on_sphere.sparse.indices.tolist() == [1, 0, 0]
    assert Neighbors.nearest(1000.0 * table.to_numpy()[:, :2], 1).sparse.indices.tolist() == [2, 0, 0]
    with pytest.raises(CarpmError, match="two columns of coordinates"):
        Neighbors.nearest(table.set_axis(list("pqr"), axis=1), 1)


@pytest.mark.parametrize(
    ("wanted", "known", "places"),
    [
        (["110002 Alta Floresta", "01001 - Añana"], [1001, 110002], [1, 0]),
        ([110002, "1001"], ["01001 Añana", "110002 Alta Floresta"], [1, 0]),
        (["10 North", "10"], ["10 South", "10 East"], [-1, -1]),
    ],
)
def test_a_code_with_a_name_meets_only_the_bare_code(wanted, known, places):
    assert locate(pd.Index(wanted), pd.Index(known)).tolist() == places

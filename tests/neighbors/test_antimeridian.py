"""A map that crosses 180° has the graph of the same map moved away from it."""

import warnings

import geopandas
import numpy as np
import pytest
import shapely

from carpm import CarpmError, Neighbors

CELLS = [shapely.box(x, y, x + 2, y + 2.5) for y in (-20, -17.5, -15) for x in range(-5, 5, 2)]


def moved(by, split):
    def wrapped(shape):
        west, east = (shape & shapely.box(edge, -90, edge + 360, 90) for edge in (-180, 180))
        if not split:
            return shapely.transform(shape, lambda xy: xy - [360, 0] * (xy[:, :1] > 180))
        return shapely.union_all([part for part in (west, shapely.affinity.translate(east, -360)) if part.area])

    return geopandas.GeoSeries([wrapped(shapely.affinity.translate(cell, by)) for cell in CELLS], crs="EPSG:4326")


@pytest.mark.parametrize(("by", "split"), [(180, True), (180, False), (179, True), (180.25, False)])
@pytest.mark.parametrize(
    "build",
    [
        Neighbors.contiguity,
        lambda shapes: Neighbors.contiguity(shapes, rook=True),
        lambda shapes: Neighbors.contiguity(shapes, tolerance=0.1),
        lambda shapes: Neighbors.distance_band(shapes, 290, "km"),
    ],
)
def test_the_edge_of_the_map_is_no_border(build, by, split):
    assert build(moved(by, split)) == build(moved(0, split))


def test_nearest_a_polar_cap_and_a_projection():
    assert set(Neighbors.nearest(moved(180, True), 2).sparse[[7]].indices) == {6, 8}
    cap = shapely.Polygon([*((x, -70) for x in np.linspace(-180, 180, 37)), (180, -90), (-180, -90)])
    shapes = geopandas.GeoSeries([cap, shapely.box(-5, -70, 5, -60), shapely.box(170, -70, 180, -60)], crs=4326)
    assert Neighbors.contiguity(shapes).sparse.toarray().tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    with pytest.raises(CarpmError, match="2, 7, 12 lie on both edges"):
        Neighbors.nearest(moved(180, True).to_crs(3857), 2)


def test_a_shape_that_is_really_wide_stays_so():
    boxes = [(-100, 0, 100, 10), (-10, -10, 10, 0), (150, 10, 160, 20), (-180, 40, -170, 50)]
    shapes = geopandas.GeoSeries([shapely.box(*box) for box in boxes], crs=4326)
    assert Neighbors.contiguity(shapes, tolerance=0).sparse[[0]].indices.tolist() == [1]


def test_a_distance_on_web_mercator_is_the_distance_on_the_ground():
    places = geopandas.GeoSeries(shapely.points([0, 1, 3], [60, 60, 60]), crs=4326)  # a degree is 55.6 km there
    with warnings.catch_warnings(action="ignore"):
        graph = Neighbors.distance_band(places.to_crs(3857), 60, unit="km")
    assert graph.sparse.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]

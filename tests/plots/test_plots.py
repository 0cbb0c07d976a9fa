import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import REFERENCE, dataset, esdas_i, exact

import carpm
from carpm import CarpmError, Neighbors, models, plots


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_choropleth_colours_by_id_and_is_centred(columbus):
    data, _ = columbus
    values = (data.CRIME - 20)[::-1].drop(index=2)
    ax = plt.subplots()[1]
    assert plots.choropleth(values, data, center=0, ax=ax) is ax
    colours, reach = ax.collections[0].get_facecolor(), values.abs().max()
    assert colours[0] == pytest.approx(plt.get_cmap("RdBu_r")(0.5 + values[1] / reach / 2))
    assert len(set(colours[1, :3])) == 1  # grey
    assert (
        len(np.unique(plots.choropleth(data.CRIME, data, scheme="quantiles").collections[0].get_facecolor(), axis=0))
        == 5
    )
    with pytest.raises(CarpmError, match="None of the ids"):
        plots.choropleth(data.CRIME.rename("x{}".format), data)


def test_a_lattice_is_an_image_and_ratios_are_symmetric():
    image = plots.choropleth(np.array([0.5, 1, 2, 1, 1, 1]), Neighbors.lattice(2, 3), center=1).images[0].get_array()
    assert np.asarray(image[0]) == pytest.approx(plt.get_cmap("RdBu_r")([0.0, 0.5, 1.0]), abs=0.01)


def test_estimate_map_and_graph():
    data, W = dataset("nc_sids")
    table = carpm.area_summary(exact(models.icar("SIDR74 ~ 1", data, W), 50))
    for beside, word in (("exceedance", "exceeding"), ("sd", "deviation")):
        assert word in plots.estimate_map(table, data, center=0, beside=beside)[1].get_title()
    _, links, islands = plots.graph(W, data[::-1]).collections
    assert len(links.get_segments()) == W.sparse.nnz
    assert islands.get_offsets()[0, 0] == pytest.approx(data.geometry[W.islands[0]].centroid.x)


def test_charts(columbus):
    data, W = columbus
    built = {name: getattr(models, name)(REFERENCE["columbus"]["formula"], data, W) for name in ("car", "icar")}
    for model in built.values():
        x, density = plots.dependence(model, exact(model)).lines[0].get_data()
        assert np.trapezoid(density, x) == pytest.approx(1, abs=0.06)  # less the spikes at ρ's bounds
    table = carpm.model_probabilities(built)
    assert [bar.get_width() for bar in plots.model_probabilities(table).patches] == table.probability[::-1].tolist()
    assert f"{esdas_i(data.CRIME, W):.3f}" in plots.moran_scatter(data.CRIME[::-1], W).get_legend().texts[0].get_text()

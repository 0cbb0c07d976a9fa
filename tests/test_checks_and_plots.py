import dense
import esda
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import CRIME, REFERENCE, dataset, exact, flat, frame, pieces
from libpysal.weights import W as OldW

import carpm
from carpm import CarpmError, Neighbors, models, plots


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def esdas_i(values, W):
    return esda.Moran(values, OldW.from_sparse(sp.csr_matrix(W.sparse, copy=True)), permutations=0).I


def test_morans_i_is_esdas_and_tells_models_apart(columbus):
    data, W = columbus
    model = models.independent(CRIME, data)
    fit = exact(model)
    check = carpm.moran_check(model, fit, W, random_seed=1)
    residuals = data.CRIME - np.column_stack([np.ones(49), data.INC, data.HOVAL]) @ flat(fit, "beta")[0]
    assert check.observed[0] == pytest.approx(esdas_i(residuals, W))
    assert check.p_value < 0.03
    for template in (models.sar, models.spatial_lag, models.icar):
        model = template(CRIME, data, W)
        assert 0.1 < carpm.moran_check(model, exact(model), random_seed=1).p_value < 0.9


@pytest.mark.parametrize("name", ["car", "sar", "icar"])
def test_implied_correlations(name):
    A = pieces(20, weighted=True)
    model = getattr(models, name)("y ~ x", frame(23), A)
    fit = exact(model, 51, chains=1)
    cov = dense.covariance(name, A, np.median(flat(fit, "tau_c" if name == "icar" else "rho")))
    table = carpm.neighbor_correlation(model, fit)
    i, j = np.array(table.index.tolist()).T
    assert len(table) == np.count_nonzero(A) / 2
    assert table["median"].to_numpy() == pytest.approx(cov[i, j] / np.sqrt(cov[i, i] * cov[j, j]))


def test_keefes_divergence():
    A, tau = pieces(20), np.array([0.01, 1, 30])
    covs = [dense.covariance("icar", A, t) for t in tau]
    expected = [(np.trace(np.linalg.inv(c)) - 23 + np.linalg.slogdet(c)[1]) / 2 for c in covs]
    assert carpm.kl_from_independence(A, tau) == pytest.approx(expected, rel=1e-6)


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

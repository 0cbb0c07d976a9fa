import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, dataset, ep, esdas_i, exact, no_warning
from scipy import stats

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


def shades_of(values, areas):
    ax = plots.choropleth(values, areas)
    return np.asarray(ax.images[0].get_array() if ax.images else ax.collections[0].get_facecolor())


@pytest.mark.parametrize("ids", [list("fedcba"), [5, 4, 3, 2, 1, 0], [6, 5, 4, 3, 2, 1]])
def test_a_lattice_with_ids_is_matched_by_them(ids):
    values, W = pd.Series([3.0, 1, 4, 1.5, 5, 9], ids), Neighbors(Neighbors.lattice(2, 3), ids)
    assert shades_of(values.sort_values(), W) == pytest.approx(shades_of(values.to_numpy(), (2, 3)))


def test_numbers_out_of_order_on_a_lattice_with_no_ids_are_refused():
    values = pd.Series([3.0, 1, 4, 1.5, 5, 9], range(1, 7))
    assert shades_of(values, (2, 3)) == pytest.approx(shades_of(values.to_numpy(), (2, 3)))
    with pytest.raises(carpm.CarpmError, match="reordered"):
        plots.choropleth(values.sort_values(), (2, 3))


def test_ids_meet_the_maps_column_of_their_name_and_not_its_row_numbers(columbus):
    data, _ = columbus
    numbered, values = data.reset_index(names="district"), data.CRIME.rename_axis("district")
    with no_warning():
        assert shades_of(values[::-1], numbered) == pytest.approx(shades_of(data.CRIME, data))
        assert shades_of(values.rename_axis("DISTRICT"), numbered) == pytest.approx(shades_of(data.CRIME, data))
        assert shades_of(data.CRIME.rename_axis("INC"), data) == pytest.approx(shades_of(data.CRIME, data))
    for areas, shown in [(numbered, values[:9].rename_axis("code")), ((7, 7), values.drop(index=6))]:
        with pytest.raises(carpm.CarpmError, match="may be other numbers"):
            plots.choropleth(shown, areas)


@pytest.mark.parametrize("dtype", [int, str])
def test_row_numbers_are_refused_if_a_column_holds_the_ids_too(columbus, dtype):
    data = columbus[0].reset_index(drop=True)
    values = data.CRIME.rename_axis("area")
    with pytest.raises(carpm.CarpmError, match=r"set_index\('code'\)"):
        plots.choropleth(values, data.assign(code=data.index.astype(dtype))[::-1].reset_index(drop=True))
    with no_warning():
        plots.choropleth(values, data.assign(code=data.index.astype(dtype)))
        plots.choropleth(values, data.assign(code=data.index[::-1]).rename_axis("area"))


def test_an_area_may_have_several_shapes_but_only_one_value(columbus):
    data, _ = columbus
    once, twice = shades_of(data.CRIME, data), pd.concat([data, data])
    assert shades_of(twice.CRIME[::-1], twice) == pytest.approx(np.vstack([once, once]))
    with pytest.raises(CarpmError, match="several different values"):
        plots.choropleth(pd.concat([data.CRIME, data.INC]), data)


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


def bar_ticks(ax):
    return [label.get_text() for label in ax.figure.axes[-1].get_xticklabels()]


def test_a_ratio_of_zero_keeps_the_log_scale():
    ax = plots.choropleth(np.array([0, 0.5, 1, 2, 4, np.nan]), (2, 3), center=1)
    shades = np.asarray(ax.images[0].get_array()).reshape(6, 4)
    assert shades[1:5] == pytest.approx(plt.get_cmap("RdBu_r")([0.25, 0.5, 0.75, 1.0]), abs=0.02)
    assert shades[0, :3].sum() < sum(plt.get_cmap("RdBu_r")(0.0)[:3]) and len(set(shades[0, :3])) > 1
    assert bar_ticks(ax) == ["0.25", "0.5", "1", "2", "4"]
    classes = plots.choropleth(np.array([0, 0.5, 0.8, 1.1, 2, 4]), (2, 3), center=1, scheme="quantiles")
    assert min(map(float, bar_ticks(classes))) > 0


@pytest.mark.parametrize("extent", [1.001, 1.1, 1.4, 1.96, 3.3, 12, 700, 1e6])
def test_ticks_of_ratios_are_round_and_within_the_scale(extent):
    ticks = [float(t.replace(",", "")) for t in bar_ticks(plots.choropleth([1, extent], (1, 2), center=1))]
    assert 1 in ticks and 3 <= len(ticks) <= 9 and 1 / extent <= min(ticks) * 1.001 and max(ticks) <= extent
    assert not {0.51, 0.71} & set(ticks)


@pytest.fixture(scope="module")
def panel():
    counties = dataset("nc_sids")[0].iloc[:30]
    rows = pd.wide_to_long(
        counties.reset_index()[["FIPS", "SID74", "SID79", "BIR74", "BIR79"]], ["SID", "BIR"], "FIPS", "t"
    )
    rows = rows.reset_index().assign(x=np.linspace(0, 1, 60))
    model = models.glmm("SID ~ s(x, k=5) + iid(t)", rows, area="FIPS", exposure="BIR", field=None)
    return counties, model, ep(model, 50)


def test_a_map_of_risks_names_them_and_fills_its_figure(panel):
    counties, model, fit = panel
    left, right = plots.estimate_map(carpm.relative_risk(model, fit, threshold=1.5), counties, center=1)
    assert "Relative risk" in left.get_title() and right.get_title().endswith("relative risk exceeding 1.5")
    left.figure.canvas.draw()
    assert left.title.get_window_extent().y1 > 0.85 * left.figure.bbox.height


def test_maps_by_period_share_one_scale(panel):
    counties, model, fit = panel
    table = carpm.relative_risk(model, fit, by="t")
    axes = plots.period_maps(table.sample(frac=1, random_state=0), counties.envelope[::-1], center=1)
    places = 0.5 + np.log(table["median"]) / np.abs(np.log(table["median"])).max() / 2
    for ax, period in zip(axes, (74, 79), strict=True):
        expected = plt.get_cmap("RdBu_r")(places.xs(period, level="t")[counties.index[::-1]].to_numpy())
        assert ax.collections[0].get_facecolor() == pytest.approx(expected, abs=0.02)
        assert ax.get_title() == f"t {period}"
    with pytest.raises(CarpmError, match="indexed by area and period"):
        plots.period_maps(carpm.relative_risk(model, fit), counties)


def test_a_terms_curve_is_its_summary_as_ratios(panel):
    _, model, fit = panel
    table, ax = np.exp(carpm.term_summary(model, fit, "s_x", level=0.8)), plots.term_curve(model, fit, "s_x", level=0.8)
    assert ax.lines[0].get_xydata() == pytest.approx(np.column_stack([table.index, table["median"]]))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx([table.lower.min(), table.upper.max()])
    assert ax.get_ylabel() == "Rate ratio"
    groups = plots.term_curve(model, fit, "iid_t")
    shown = dict(zip([int(label.get_text()) for label in groups.get_yticklabels()], groups.lines[0].get_xdata()))
    assert shown == pytest.approx(np.exp(carpm.term_summary(model, fit, "iid_t")["median"]).to_dict())


def test_no_legend_lies_over_the_data(columbus):
    model = models.car(REFERENCE["columbus"]["formula"], *columbus)
    for ax in (plots.dependence(model, exact(model, 50)), plots.moran_scatter(columbus[0].CRIME, columbus[1])):
        ax.figure.canvas.draw()
        assert ax.bbox.y1 <= ax.get_legend().get_window_extent().y0
    assert "CRIME" in ax.get_title()


def test_calibration_is_level_for_small_counts_and_not_for_a_wrong_model():
    """The counts come in exactly their Poisson proportions."""
    y = np.repeat(np.arange(8), np.round(1e5 * stats.poisson.pmf(np.arange(8), 0.4)).astype(int))

    def bars(mean):
        tie = stats.poisson.pmf(y, mean)
        table = pd.DataFrame({"pit": stats.poisson.cdf(y, mean) - tie / 2, "tie": tie})
        return [bar.get_height() for bar in plots.calibration(table).patches]

    assert bars(0.4) == pytest.approx([0.1] * 10, abs=1e-4)
    assert bars(0.1)[-1] > 0.3

"""A fit meets its own model in any order, and no other."""

import copy
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import CRIME, PYTHON, allowing, delaunay, exact, flat, frame, held_out, made_up_fit, no_warning
from pymc.model.transform.conditioning import remove_value_transforms

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat, models

pytestmark = allowing("have no response")

N = 30
W = Neighbors(delaunay(N), [f"a{i}" for i in range(N)])
_rng = np.random.default_rng(1)  # frame() has seed 0
DATA = (
    frame(N)
    .assign(z=_rng.normal(size=N), g=list("uvw") * 10, k=_rng.poisson(4, N), people=_rng.uniform(1, 3, N))
    .assign(flag=_rng.integers(2, size=N), other=_rng.normal(size=N))
    .set_axis(W.ids)
)
GAPS = DATA.assign(y=DATA.y.mask(DATA.index == "a3"), k=DATA.k.mask(DATA.k < 2))
YEARS = pd.concat([GAPS, GAPS.assign(x=DATA.other, k=DATA.k + 1)]).drop(index="a7")
# Each template's response, table and arguments.
CASES = {
    "independent": (models.independent, "y", GAPS, {}),
    "car": (models.car, "y", GAPS, {"kind": "rates", "exposure": "people"}),
    "sar": (models.sar, "y", GAPS, {}),
    "spatial_lag": (models.spatial_lag, "y", GAPS, {"durbin": True}),
    "icar": (models.icar, "y", GAPS, {}),
    "two graphs": (lambda f, d, w: models.car(f, d, [w, w.higher_order(2, exact=True)]), "y", DATA, {}),
    "multivariate_car": (models.multivariate_car, "y + other", DATA, {}),
    "autologistic": (models.autologistic, "flag", DATA, {}),
    "auto_poisson": (models.auto_poisson, "k", DATA, {}),
    "glmm": (models.glmm, "k", GAPS, {"exposure": "people", "censored": (0, 1)}),
    "glmm of several rows": (models.glmm, "k", YEARS, {"exposure": "people", "field": "leroux"}),
}
SLOW_TO_BUILD = ["two graphs", "autologistic", "auto_poisson"]
CLOSED_FORM = list(CASES)[:5]


def build(name, seed=None):
    """With a seed, the rows, the areas and the terms are each in another order."""
    template, response, data, options = CASES[name]
    terms, graph = ["x", "z", "g", "x:z"], W
    if seed is not None:
        rng = np.random.default_rng(seed)
        data, graph = data.iloc[rng.permutation(len(data))], Neighbors(W, rng.permutation(W.ids))
        terms = [*np.roll(terms[:3], rng.integers(1, 3)), "z:x"]
    return template(f"{response} ~ {' + '.join(terms)}", data, graph, **options)


def reloaded(fit, path):
    groups = {name: compat.group(fit, name) for name in ("posterior", "observed_data", "log_likelihood")}
    groups["posterior"] = groups["posterior"].drop_vars(["y_missing"], errors="ignore")
    compat.new_fit(groups).to_netcdf(str(path))
    return az.from_netcdf(str(path))


def labelled_results(name, model, fit):
    results = {"summary": carpm.summary(fit, ["beta", "rho"] if "rho" in fit.posterior else ["beta"])}
    results["loo"] = held_out(carpm.add_per_area(model, fit, 0)).mean(["chain", "draw"]).to_series()
    if name in CLOSED_FORM or "glmm" in name:
        check = carpm.moran_check(model, fit)
        results |= {"residuals": check.residuals, "moran": pd.Series(check.observed)}
    if "glmm" in name:
        results |= {f"risk {a}": carpm.relative_risk(model, fit, adjusted=a) for a in (False, True)}
    if name in CLOSED_FORM[1:]:
        results["correlations"] = (
            carpm.neighbor_correlation(model, fit).groupby(lambda pair: min(pair) + max(pair)).sum()
        )
    if name in CLOSED_FORM:
        results["evidence"] = pd.Series([carpm.log_marginal_likelihood(model)])
    if name in (*CLOSED_FORM, "two graphs"):
        results["mle"] = carpm.mle(model, reml=True).summary()
    if name == "spatial_lag":
        results |= {"impacts": carpm.impacts(model, fit), "mle impacts": carpm.impacts(model, carpm.mle(build(name)))}
    return {key: table.rename(lambda i: str(i).replace("z:x", "x:z")).sort_index() for key, table in results.items()}


def log_density(model, fit):
    """At the fit's first draw, which meets the model by label."""
    plain, first = remove_value_transforms(model), compat.group(fit, "posterior").isel(chain=0, draw=0)
    labels = {"coef": [name.replace("z:x", "x:z") for name in model.coords["coef"]], "area": list(model.coords["area"])}
    first = first.sel({dim: labels[dim] for dim in labels if dim in first.dims})
    return plain.compile_fn(plain.logp(), mode=PYTHON)({v.name: first[v.name].values for v in plain.value_vars})


@cache
def usual(name):
    model = build(name)
    fit = exact(model, 5) if name in CLOSED_FORM else made_up_fit(model, 6)
    return fit, labelled_results(name, model, fit), log_density(model, fit)


LONG = [pytest.mark.slow, pytest.mark.one_version]


@allowing("have no response", "have no row with covariates", "on a bound of", "tails too heavy")
@allowing("have no row with covariates", "on a bound of", "tails too heavy")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=LONG) for seed in (1, 2))])
@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) if n in SLOW_TO_BUILD else n for n in CASES])
def test_reordering_or_reloading_changes_no_labelled_result(name, seed, tmp_path):
    (fit, expected, density), model = usual(name), build(name, seed)
    found = labelled_results(name, model, reloaded(fit, tmp_path / "fit.nc"))
    for key, table in expected.items():
        assert found[key].index.equals(table.index), key
        assert found[key].to_numpy() == pytest.approx(table.to_numpy(), rel=1e-4, abs=1e-6, nan_ok=True), key
    assert log_density(model, fit) == pytest.approx(density, abs=1e-3 if name == "two graphs" else 1e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d, w: models.sar(CRIME, d, w), "template"),
        (lambda d, w: models.spatial_lag(CRIME, d, w, kind="homogeneous"), "has kind"),
        (lambda d, w: models.spatial_lag("CRIME ~ INC + OPEN", d, w), "HOVAL, OPEN"),
        (lambda d, w: models.spatial_lag("CRIME ~ INC", d, w), "HOVAL"),
        (lambda d, w: models.spatial_lag("PLUMB ~ INC + HOVAL", d, w), "response"),
        (lambda d, w: models.spatial_lag(CRIME, d.assign(CRIME=d.CRIME.values[::-1]), w), "response"),
        (lambda d, w: models.spatial_lag(CRIME, d.assign(CRIME=d.CRIME.mask(d.index == 3)), w), "areas|missing"),
        (lambda d, w: models.spatial_lag(CRIME, d.assign(INC=d.INC + (d.index == 3)), w), "values of INC"),
        (lambda d, w: models.spatial_lag(CRIME, d, Neighbors(w.sparse, np.roll(w.ids, 1))), "graph"),
    ],
)
def test_another_models_fit_is_refused(columbus, other, message, tmp_path):
    theirs, model = other(*columbus), models.spatial_lag(CRIME, *columbus)
    fit = exact(theirs, 5)
    for candidate in (fit, carpm.mle(theirs), reloaded(fit, tmp_path / "fit.nc")):
        with pytest.raises(CarpmError, match=f"not of this model.*({message})"):
            carpm.impacts(model, candidate)
    for call in (carpm.moran_check, carpm.neighbor_correlation, carpm.add_per_area, carpm.plots.dependence):
        with pytest.raises(CarpmError, match="not of this model"):
            call(model, fit)


@pytest.mark.parametrize(
    "change", [{"exposure": DATA.people**2}, {"censored": (0, 2)}, {"field": "icar"}, {"family": "negative_binomial"}]
)
def test_risks_refuse_a_fit_with_other_arguments(change):
    model = models.glmm("k ~ x + z + g + x:z", GAPS, W, **CASES["glmm"][3] | change)
    with pytest.raises(CarpmError, match="not of this model"):
        carpm.relative_risk(model, usual("glmm")[0])


def test_storage_types_do_not_make_a_fit_foreign(columbus):
    data = columbus[0].assign(side=columbus[0].EW.astype(int))
    model = models.spatial_lag("CRIME ~ INC + C(side)", data, columbus[1])
    fit, narrow = exact(model, 5), data.astype({"CRIME": "float32", "INC": "float32", "side": float})
    found = carpm.impacts(models.spatial_lag("CRIME ~ INC + C(side)", narrow, columbus[1]), fit)
    assert found.to_numpy() == pytest.approx(carpm.impacts(model, fit).to_numpy(), nan_ok=True)


def test_probabilities_compare_responses_area_by_area():
    model = models.car("y ~ 1", DATA, W)
    for permuted in (DATA.assign(y=DATA.y.values[::-1]), DATA.set_axis(DATA.index[::-1])):
        with pytest.raises(CarpmError, match="different responses"):
            carpm.model_probabilities({"ours": model, "permuted": models.sar("y ~ 1", permuted, W)})
    same = {"usual": build("sar"), "reordered": build("sar", 0)}
    assert carpm.model_probabilities(same).probability.tolist() == pytest.approx([0.5, 0.5])
    assert (
        len(
            carpm.model_probabilities(
                {"ours": model, "no ids": models.independent("y ~ 1", DATA.sort_values("x", ignore_index=True))}
            )
        )
        == 2
    )


@pytest.mark.parametrize("duplicate", [lambda model: model.copy(), copy.copy, copy.deepcopy])
def test_a_copy_is_still_the_template(duplicate):
    model = build("icar")
    ours, theirs = exact(model, 5), exact(duplicate(model), 5)
    for name in ("spatial", "y_missing"):
        assert np.array_equal(flat(ours, name), flat(theirs, name))
    with duplicate(model) as changed:
        pm.Potential("tilt", -changed["tau_c"])
    with pytest.raises(CarpmError, match="changed after"):
        exact(duplicate(changed))
    with no_warning():
        assert exact(model, 5).posterior.attrs["method"] == "exact"


def test_a_derived_model_says_what_it_has_lost():
    model = models.icar("y ~ x", DATA, W)
    with pytest.warns(CarpmWarning, match="derived from the icar template"):
        carpm.add_per_area(pm.observe(model, {"y": DATA.z.to_numpy()}), exact(model, 5, per_area=False))

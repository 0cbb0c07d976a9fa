"""A summary prints a moment only if the posterior has it."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
from helpers import CRIME, allowing, delaunay, exact, frame, made_up_fit, no_warning, pieces
from scipy.special import expit

import carpm
from carpm import CarpmWarning, Neighbors, models

pytestmark = allowing("tails too heavy")

MAPS = {
    "connected": delaunay(16).toarray(),
    "regular": Neighbors.lattice(4, 4, torus=True).sparse.toarray(),
    "island": sp.block_diag([delaunay(15), [[0]]]).toarray(),
    "two": sp.block_diag([delaunay(8)] * 2).toarray(),
    "three": sp.block_diag([delaunay(5), delaunay(5), delaunay(6)]).toarray(),
}
DATA = frame(16)


def finite(row):
    return int(np.isfinite(row[["mean", "sd"]].to_numpy(dtype=float)).sum())


def integrands(A, model, kind, prior, u):
    """Of the intercept's first two absolute moments, in the logit of ρ, up to constants."""
    X, (lower, upper) = np.column_stack([np.ones(16), DATA.x]), dense.bounds(A, kind)
    rho = lower + (upper - lower) * expit(u)
    Q = dense.car(A, rho, kind) if model == "car" else dense.sar(A, rho, kind)
    gram, jeffreys = X.T @ Q @ X, dense.jeffreys(A, rho, kind)
    density = {
        "uniform": lambda: 1,
        "modified_jeffreys": lambda: jeffreys**0.5,
        "jeffreys_rule": lambda: jeffreys * np.linalg.det(gram) ** 0.5,
        "reference": lambda: dense.car_reference(A, X, rho, kind),
    }[prior]()
    height = (np.linalg.slogdet(Q)[1] - np.linalg.slogdet(gram)[1]) / 2 + np.log(density * expit(-u))
    return height + np.array([0.5, 1]) * np.log(np.linalg.inv(gram)[0, 0])


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("kind", ["weighted", "homogeneous"])
@pytest.mark.parametrize(
    ("model", "prior"),
    [(m, p) for m in ("car", "sar") for p in ("uniform", "modified_jeffreys", "jeffreys_rule")]
    + [("car", "reference")],
)
def test_a_moment_is_printed_if_its_integral_converges(name, kind, model, prior):
    falls = integrands(MAPS[name], model, kind, prior, 11) - integrands(MAPS[name], model, kind, prior, 12) > 0.2
    table = carpm.summary(
        exact(getattr(models, model)("y ~ x", DATA, MAPS[name], kind=kind, prior=prior), 5, per_area=False)
    )
    assert finite(table.loc["beta[Intercept]"]) == falls.sum()
    assert table.drop(index="beta[Intercept]")[["mean", "sd"]].notna().all(axis=None)


def test_the_user_is_told_how_to_get_a_finite_one(columbus):
    with pytest.warns(CarpmWarning, match=r"beta\[Intercept\] has tails too heavy.*proper prior"):
        assert finite(carpm.summary(exact(models.car(CRIME, *columbus), 5)).iloc[0]) == 0
    for priors, expected in (
        ({"beta": pm.Normal.dist(0, 100)}, 2),
        ({"rho": pm.Uniform.dist(0, 0.99)}, 2),
        ({"rho": pm.Beta.dist(2, 2)}, 2),
        ({"rho": pm.Uniform.dist(0, 1)}, 1),
    ):
        assert finite(carpm.summary(made_up_fit(models.car(CRIME, *columbus, priors=priors), 4)).iloc[0]) == expected
    with no_warning():
        assert finite(carpm.summary(exact(models.spatial_lag(CRIME, *columbus), 5)).iloc[0]) == 2


@allowing("have no response")
def test_tau_c_few_rows_and_unobserved_components():
    for prior, expected in (("reference", 0), ("gamma_best", 2)):
        assert (
            finite(carpm.summary(exact(models.icar("y ~ x", DATA, MAPS["two"], prior=prior), 5)).loc["tau_c"])
            == expected
        )
    for rows, expected in ((4, 1), (5, 2)):  # Student's t with 2 and 3 degrees of freedom
        assert finite(carpm.summary(exact(models.independent("y ~ x", DATA[:rows]), 5)).loc["beta[x]"]) == expected
    data = frame(12).assign(y=lambda d: d.y.mask(d.index.isin([0, 9, 10])))
    predicted = carpm.area_summary(exact(models.car("y ~ x", data, pieces()), 5), "y_missing")
    assert predicted.apply(finite, axis=1).to_dict() == {0: 2, 9: 0, 10: 0}


@pytest.mark.parametrize(("field", "expected"), [("bym2", 2), ("leroux", 1), ("car", 1), ("sar", 0)])
def test_a_mixed_models_level(field, expected):
    counts = pd.concat([DATA, DATA.assign(x=-DATA.y)]).assign(k=np.arange(32) % 5)
    W = Neighbors(MAPS["connected"], range(16))
    fit = made_up_fit(models.glmm("k ~ x", counts, W, field=field, family="negative_binomial"), 4)
    table = carpm.summary(fit).apply(finite, axis=1)
    assert table[["beta[Intercept]", "beta[x]", "alpha"]].tolist() == [expected, 2, 0]
    assert set(carpm.area_summary(fit).apply(finite, axis=1)) == {expected}


@allowing("tails too heavy")
@pytest.mark.slow
def test_several_responses_and_several_graphs():
    fit = made_up_fit(models.multivariate_car("y + z ~ x", DATA.assign(z=frame(16, 1).y), MAPS["connected"]), 4)
    assert carpm.summary(fit, ["beta"]).apply(finite, axis=1).tolist() == [0, 0, 2, 2]
    for torus, expected in ((True, 1), (False, 2)):
        fit = made_up_fit(models.car("y ~ x", DATA, Neighbors.lattice_axes(4, 4, torus)), 4)
        assert finite(carpm.summary(fit).iloc[0]) == expected


def test_impacts_near_the_bound_have_a_spread_from_their_quantiles(columbus):
    model = models.spatial_lag("DISCBD ~ INC", *columbus)
    fit = exact(model)
    total = fit.posterior["beta"].sel(coef="INC") / (1 - fit.posterior["rho"])
    low, high = np.quantile(total, [0.158655, 0.841345])
    assert carpm.impacts(model, fit).loc[("total", "INC"), "sd"] == pytest.approx((high - low) / 2, rel=1e-3)

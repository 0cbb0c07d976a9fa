import dense
import numpy as np
import pytest
import scipy.sparse as sp
import spreg
from helpers import (
    CRIME,
    REFERENCE,
    allowing,
    dataset,
    draw,
    exact,
    frame,
    pieces,
    template,
)
from libpysal.weights import W as OldW
from scipy import optimize, stats

import carpm
from carpm import CarpmWarning, Neighbors, models


@pytest.mark.parametrize(
    ("name", "key"), [(n, k) for n in ("columbus", "south") for k in REFERENCE[n]["maximum_likelihood"]]
)
def test_against_spatialreg(name, key):
    expected, model = REFERENCE[name]["maximum_likelihood"][key], template(name, key)
    fit = carpm.mle(model)
    errors = fit.summary().std_error
    found = {"rho": fit.rho, "sigma2": fit.sigma**2, "log_likelihood": fit.log_likelihood, "beta": fit.beta}
    found |= {"rho_stderr": errors["rho"], "beta_stderr": errors[fit.beta.index]}
    if "direct" in expected:
        found |= {effect: carpm.impacts(model, fit).estimate[effect] for effect in ("direct", "indirect")}
    for quantity, value in expected.items():
        assert np.asarray(found[quantity]) == pytest.approx(value, rel=1e-3 if "stderr" in quantity else 1e-4), quantity
    assert fit.aic == pytest.approx(2 * (len(fit.beta) + 2) - 2 * expected["log_likelihood"])


@allowing("no coordinate system")
@pytest.mark.parametrize("graph", ["queen", "nearest"])
@pytest.mark.parametrize("logdet", ["auto", "sparse"])
@pytest.mark.parametrize(("build", "peer"), [(models.sar, spreg.ML_Error), (models.spatial_lag, spreg.ML_Lag)])
def test_against_spreg(columbus, graph, logdet, build, peer):
    data, W = columbus
    W = Neighbors.nearest(data, 4) if graph == "nearest" else W
    w = OldW.from_sparse(sp.csr_matrix(W.sparse, copy=True))
    w.transform = "r"
    theirs = peer(data[["CRIME"]].to_numpy(), data[["INC", "HOVAL"]].to_numpy(), w, epsilon=1e-10)
    model = build(CRIME, data, W, logdet=logdet)
    table = carpm.mle(model).summary().drop("sigma")
    assert table.estimate.to_numpy() == pytest.approx(theirs.betas.ravel(), rel=1e-4)
    assert table.std_error.to_numpy() == pytest.approx(theirs.std_err, rel=1e-3)
    assert carpm.mle(model).log_likelihood == pytest.approx(theirs.logll, rel=1e-7)
    if graph == "nearest":
        settings = exact(model, 5).posterior.attrs
        assert (settings["prior"], settings["rho_bounds"]) == ("uniform", [-1, 1])


def dense_profile(y, X, cov, reml):
    _, beta, rss = dense.log_likelihood(y, X, cov)
    variance = rss / (len(y) - reml * X.shape[1])
    value = stats.multivariate_normal.logpdf(y, X @ beta, variance * cov)
    return value - reml * np.linalg.slogdet(X.T @ np.linalg.solve(cov, X) / (2 * np.pi * variance))[1] / 2


@allowing("have no response")
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("gaps", [[], [1, 5, 30]])
@pytest.mark.parametrize(("name", "kind"), [("car", "weighted"), ("car", "rates"), ("sar", "weighted"), ("icar", None)])
def test_against_a_dense_optimiser(reml, gaps, name, kind):
    A, n = pieces(117), 120
    data = frame(n).assign(e=np.linspace(1, 4, n), y=lambda d: d.y + draw(carpm.ICAR.dist(A, 2.5)))
    seen, X = ~data.index.isin(gaps), np.column_stack([np.ones(n), data.x])
    options = {"parts": "pooled"} if kind is None else {"kind": kind} | ({"exposure": "e"} if kind == "rates" else {})
    fit = carpm.mle(getattr(models, name)("y ~ x", data.assign(y=data.y.where(seen)), A, **options), reml=reml)
    y, X = data.y[seen].to_numpy(), X[seen]

    def cov(value):
        return dense.covariance(name, A, value, kind, data.e.to_numpy())[seen][:, seen]

    limits = (0.02, 20) if name == "icar" else np.array(dense.bounds(A, kind)) * 0.9999
    best = optimize.minimize_scalar(
        lambda v: -dense_profile(y, X, cov(v), reml), bounds=limits, options={"xatol": 1e-9}
    )
    value = fit.tau_c or fit.rho
    assert (value, fit.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-5)
    null = dense_profile(y, X, np.eye(len(y)) if name == "icar" else cov(0), reml)
    assert fit.lr_statistic == pytest.approx(2 * (-best.fun - null), abs=1e-5)
    assert fit.lr_pvalue == pytest.approx(stats.chi2.sf(fit.lr_statistic, 1) / (1 + (name == "icar")))
    if reml:
        return
    point = np.array([*fit.beta, fit.sigma, value])
    if fit.information == "expected":  # Cressie et al.'s equation 26
        Q = np.linalg.inv(cov(value))
        slopes = [2 / fit.sigma * np.eye(len(y)), Q @ (cov(value + 1e-7) - cov(value - 1e-7)) / 2e-7]
        information = sp.block_diag(
            [X.T @ Q @ X / fit.sigma**2, [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]]
        ).toarray()
    else:

        def height(t):
            return stats.multivariate_normal.logpdf(y, X @ t[:2], t[2] ** 2 * cov(t[3]))

        steps = np.diag(2e-3 * np.sqrt(np.diag(fit.cov)))
        information = [
            [
                (height(point + a - b) + height(point - a + b) - height(point + a + b) - height(point - a - b))
                / (4 * a.sum() * b.sum())
                for a in steps
            ]
            for b in steps
        ]
    assert np.diag(fit.cov) == pytest.approx(np.diag(np.linalg.inv(information)), rel=1e-3)


def test_the_independent_model_is_least_squares(columbus):
    data, _ = columbus
    fit, peer = (
        carpm.mle(models.independent(CRIME, data), reml=True),
        spreg.OLS(data[["CRIME"]].values, data[["INC", "HOVAL"]].values),
    )
    assert fit.beta.to_numpy() == pytest.approx(peer.betas.ravel())
    assert fit.summary().std_error[:3].to_numpy() == pytest.approx(peer.std_err)
    assert fit.rho is None


def test_an_optimum_on_a_bound_is_reported(columbus):
    rough = frame(36).assign(y=lambda d: d.y + 3 * (np.indices((6, 6)).sum(axis=0).ravel() % 2))
    with pytest.warns(CarpmWarning, match="on a bound of tau_c"):
        fit = carpm.mle(models.icar("y ~ x", rough, Neighbors.lattice(6, 6)))
    assert (fit.on_bound, fit.tau_c, fit.lr_pvalue) == (True, np.inf, pytest.approx(1, abs=0.01))
    assert np.isnan(fit.summary().std_error["tau_c"])
    with pytest.warns(CarpmWarning, match="no finite maximum"):
        assert carpm.mle(models.icar(CRIME, *columbus)).tau_c == 0


@pytest.mark.parametrize(("kind", "reml"), [("homogeneous", False), ("weighted", True)])
def test_rows_and_columns_of_the_wheat(kind, reml):
    data, axes = dataset("wheat")[0], Neighbors.lattice_axes(20, 25)
    fit = carpm.mle(models.car("grain ~ 1", data, axes, kind=kind), reml=reml)
    H, y = [axis.sparse.toarray() for axis in axes], data.grain.to_numpy()
    D = np.diag(sum(H).sum(axis=1)) if kind == "weighted" else np.eye(500)

    def loss(rho):
        try:
            logdet = 2 * np.log(np.diag(np.linalg.cholesky(Q := D - rho[0] * H[0] - rho[1] * H[1]))).sum()
        except np.linalg.LinAlgError:
            return np.inf
        r = y - Q.sum(axis=0) @ y / Q.sum()
        return (
            (500 - reml) * (np.log(2 * np.pi * (r @ Q @ r) / (500 - reml)) + 1) - logdet + reml * np.log(Q.sum())
        ) / 2

    best = optimize.minimize(loss, [0.1, 0.2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    assert fit.rho.to_numpy() == pytest.approx(best.x, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    slopes = [np.eye(500) * 2 / fit.sigma] + [np.linalg.solve(D - best.x[0] * H[0] - best.x[1] * H[1], h) for h in H]
    information = [[np.sum(a * b.T) / 2 for a in slopes] for b in slopes]
    assert np.diag(fit.cov)[1:] == pytest.approx(np.diag(np.linalg.inv(information)), rel=1e-2 if reml else 1e-4)


def test_the_likelihood_ratio_is_against_the_same_model_at_rho_zero(columbus):
    data, W = columbus
    X, weights = np.column_stack([np.ones(49), data.INC, data.HOVAL]), W.sparse.sum(axis=1)
    rss = np.linalg.lstsq(X * weights[:, None] ** 0.5, data.CRIME * weights**0.5)[1][0]
    weighted_least_squares = (np.log(weights).sum() - 49 * np.log(2 * np.pi * np.e * rss / 49)) / 2
    nulls = {
        "weighted": weighted_least_squares,
        "homogeneous": carpm.mle(models.independent(CRIME, data)).log_likelihood,
    }
    for kind, null in nulls.items():
        estimate = carpm.mle(models.car(CRIME, data, W, kind=kind))
        assert estimate.lr_statistic == pytest.approx(2 * (estimate.log_likelihood - null))

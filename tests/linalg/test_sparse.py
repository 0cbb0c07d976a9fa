"""The sparse path is held to the eigenvalue path."""

import tracemalloc

import dense
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import LEVELS, delaunay, draw, exact, flat, frame, logp, one_in

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.base import limits, progress
from carpm.linalg import factor
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.logdet import log_determinant
from carpm.models.recipe import recipe_of
from carpm.neighbors.graph import adjacency_of

W = Neighbors(delaunay(1000))
SMALL_PIECES = Neighbors(
    sp.block_diag([[[0, 1], [1, 0]]] * 1400 + [[[0, 1, 0], [1, 0, 1], [0, 1, 0]]] * 50 + [1 - np.eye(3)] * 50)
)
each_back_end = pytest.mark.parametrize("back_end", ["qdldl", "cholmod"])


@each_back_end
@pytest.mark.parametrize(("graph", "kind"), [(W, "weighted"), (W, "homogeneous"), (SMALL_PIECES, "weighted")])
def test_log_determinant_and_its_derivatives(back_end, graph, kind):
    sparse, values = (
        log_determinant(graph, kind, back_end),
        adjacency_of(graph).eigenvalues(kind == "weighted", force=True),
    )
    u = np.linspace(-14.2, 14.2, 57)
    rho = sparse.link.backward(u)[:, None]
    assert sparse.interpolant(u)[:, 0] == pytest.approx(np.log1p(-rho * values).sum(axis=1), abs=1e-6)
    g = sparse.link.jacobian(rho) * values / (1 - rho * values)
    first, second = sparse.traces(u)
    assert first == pytest.approx(g.sum(axis=1), abs=1e-4)
    assert second == pytest.approx((g**2).sum(axis=1), rel=1e-4)


@each_back_end
def test_the_supernodal_inverse_gives_the_dense_variances(back_end, monkeypatch):
    monkeypatch.setattr(factor, "SUPERNODAL_FROM", 0)
    monkeypatch.setattr(factor, "CHOLMOD_FROM", 0 if back_end == "cholmod" else np.inf)
    A = delaunay(400)
    expected = np.diag(dense.pinv(dense.laplacian(A.toarray())))
    assert carpm.IntrinsicStructure.from_graph(A).variances() == pytest.approx(expected)


def test_a_curve_refines_until_its_error_is_met():
    def function(u):
        return np.log(1e-6 + (u - 0.3) ** 2)[:, None]

    interpolant, u = Interpolant(function, 1e-9), np.linspace(0.01, 1.99, 5001)
    assert np.abs(interpolant(u) - function(u)).max() < 1e-9
    assert 0 < interpolant.error < 1e-9
    assert min(interpolant.exact.known) == 0 and max(interpolant.exact.known) == 2  # no other panel was built


def scenario(name):
    graph = SMALL_PIECES if name == "many components" else W
    kind = "homogeneous" if name == "at a bound" else "weighted"
    rho = {
        "at a bound": graph.rho_bounds(kind)[1] - 1e-9,
        "zero": 0.0,
        "negative": -1.2,
        "many components": 0.6,
    }[name]
    return frame(graph.n).assign(y=lambda d: d.x + draw(carpm.CAR.dist(graph, rho, kind=kind))), graph, kind


@each_back_end
@pytest.mark.parametrize("name", one_in(4, ["at a bound", "zero", "negative", "many components"]))
@pytest.mark.parametrize("template", ["car", "sar", "icar", "car reference"])
def test_posteriors(back_end, name, template):
    data, graph, kind = scenario(name)
    options = {} if template == "icar" else {"kind": kind} | ({"prior": "reference"} if " " in template else {})
    built = [
        getattr(models, template.split()[0])("y ~ x", data, graph, logdet=m, **options)
        for m in ("eigenvalues", back_end)
    ]
    # One seed gives both paths the same random numbers, so their quantiles differ only by the path.
    fits = [exact(model, 500, per_area=False) for model in built]
    for variable in fits[0].posterior.data_vars:
        first, second = ((np.log if variable == "tau_c" else np.array)(flat(fit, variable)) for fit in fits)
        assert np.all(
            np.abs(np.quantile(first, LEVELS, axis=0) - np.quantile(second, LEVELS, axis=0)) < first.std(axis=0) / 100
        )
    if (name, template) == ("at a bound", "car"):
        assert graph.rho_bounds(kind)[1] - np.quantile(flat(fits[1], "rho"), 0.025) < 1e-6
    if recipe_of(built[0]).posterior.prior.proper:
        assert carpm.log_marginal_likelihood(built[1]) == pytest.approx(
            carpm.log_marginal_likelihood(built[0]), abs=2e-3
        )


@pytest.mark.parametrize("torus", [False, True])
def test_a_grids_known_eigenvectors(torus):
    grid, data = Neighbors.lattice(7, 9, torus=torus), frame(63)
    known, plain = (exact(models.icar("y ~ x", data, grid, logdet=m), 30) for m in ("auto", "sparse"))
    assert flat(known, "y_held_out", "log_likelihood") == pytest.approx(
        flat(plain, "y_held_out", "log_likelihood"), abs=1e-3
    )


def test_work_on_a_graph_is_reused(monkeypatch):
    calls, update = [], factor._Qdldl.update
    monkeypatch.setattr(factor._Qdldl, "update", lambda self, values: calls.append(1) or update(self, values))
    graph, data = Neighbors(delaunay(6000)), frame(6000)
    model = models.car("y ~ x", data, graph)
    assert not calls
    exact(model, per_area=False)
    assert 0 < len(calls) < 60
    carpm.log_marginal_likelihood(model)
    done = len(calls)
    carpm.log_marginal_likelihood(models.sar("y ~ 1", data, graph))
    assert len(calls) == done


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.filterwarnings("ignore:The optimum is on a bound of tau_c")  # as it may be, for data with no field
def test_nothing_is_dense_on_a_large_map():
    def work(graph, data):
        for dist in (
            carpm.CAR.dist(graph, 0.9),
            carpm.SAR.dist(graph, 0.5),
            carpm.ICAR.dist(graph, scale=True),
            carpm.BYM2.dist(graph, 0.5),
        ):
            assert np.isfinite(logp(dist, draw(dist)))
        for template in (models.car, models.icar, models.spatial_lag):
            carpm.mle(model := template("y ~ x", data, graph))
            exact(model, 5)

    work(Neighbors(delaunay(n := 2500)), frame(n))  # so that imports and compilation are not counted
    graph, data = Neighbors(delaunay(n := 12_000)), frame(n)
    tracemalloc.start()
    work(graph, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2  # an eighth of one dense matrix


def test_requests_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 2.0**29)
    n = 30_000
    grid, data = Neighbors.lattice(150, 200, queen=True), frame(n)
    with pytest.raises(CarpmError, match=r"eigenvalues of 30,000 areas needs about 20.1 GiB.*logdet='sparse'"):
        models.car("y ~ x", data, grid, logdet="eigenvalues")
    model = models.car("y ~ x", data, grid, kind="homogeneous")
    with pytest.raises(CarpmError, match=r"GiB.*per_area=False"):
        carpm.sample(model, per_area=True)
    with pytest.warns(carpm.CarpmWarning, match="left out"):
        assert carpm.compat.group(carpm.sample(model), "log_likelihood") is None
    tangled = sp.triu(sp.random_array((n, n), density=8 / n, rng=0), 1)
    with pytest.raises(CarpmError, match=r"Factorising.*long-range"):
        carpm.ICAR.dist(tangled + tangled.T, scale=True)


def test_an_interrupt_leaves_the_graph_usable(monkeypatch, capsys):
    graph, data, calls, update = Neighbors(delaunay(800)), frame(800), [], factor._Qdldl.update

    def interrupted(self, values):
        calls.append(1)
        if len(calls) == 30:
            raise KeyboardInterrupt
        update(self, values)

    monkeypatch.setattr(factor._Qdldl, "update", interrupted)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    model = models.car("y ~ x", data, graph)
    with pytest.raises(KeyboardInterrupt):
        exact(model)
    shown = capsys.readouterr().err
    assert "Factorising" in shown
    assert shown.count("\x1b[?25l") == shown.count("\x1b[?25h")  # the cursor is back
    fresh = models.car("y ~ x", data, Neighbors(graph.sparse))
    assert np.array_equal(flat(exact(model, progressbar=False), "rho"), flat(exact(fresh, progressbar=False), "rho"))
    assert not capsys.readouterr().err

import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from helpers import PYTHON, allowing, assert_converged, assert_near, delaunay, draw, flat, for_nuts, frame, nuts
from scipy import stats

import carpm
from carpm import Neighbors, models


@allowing("tails too heavy")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("rho", [0.8, [0.9, -0.5]])
def test_multivariate_car_recovers_its_parameters(rho):
    W, data = Neighbors(delaunay(300)), frame(300)
    beta, cov = np.array([[1, -20], [0.5, 3]]), np.array([[1, 6], [6, 100]])
    X = np.column_stack([np.ones(300), data.x])
    data[["a", "b"]] = draw(carpm.MultivariateCAR.dist(W, rho, cov, X @ beta))
    fit = nuts(models.multivariate_car("a + b ~ x", data, W, shared_rho=np.ndim(rho) == 0))
    assert_converged(fit, ["beta", "sigma", "rho"])
    for name, truth in {
        "beta": beta,
        "sigma": [1, 10],
        "rho": rho,
        "correlation": [[1, 0.6], [0.6, 1]],
    }.items():
        assert_near(flat(fit, name).mean(axis=0), truth, flat(fit, name).std(axis=0))
    first = {name: flat(fit, name)[0] for name in ("beta", "sigma", "rho", "correlation")}
    L = first["sigma"][:, None] * np.linalg.cholesky(first["correlation"])
    Q = sum(
        np.kron(dense.car(W.sparse.toarray(), r, "weighted"), np.outer(m, m))
        for r, m in zip(np.resize(first["rho"], 2), np.linalg.inv(L))
    )
    score = Q[:2] @ (data[["a", "b"]].to_numpy() - X @ first["beta"]).ravel()
    expected = stats.multivariate_normal.logpdf(np.linalg.solve(Q[:2, :2], score), cov=np.linalg.inv(Q[:2, :2]))
    assert flat(fit, "y_held_out", "log_likelihood")[0, 0] == pytest.approx(expected)


def test_the_coefficients_change_of_variable_has_its_jacobian():
    data = frame(30).assign(z=frame(30, 1).y)
    model = for_nuts(models.multivariate_car("y + z ~ x", data, delaunay(30), shared_rho=False))
    change, z = model.rvs_to_transforms[model["beta"]], pt.matrix(shape=(2, 2))
    context = None, None, pt.constant([3.0, 0.5], dtype="float64"), pt.constant([[2.0, 0], [1, 0.7]], dtype="float64")
    value, at = change.backward(z, *context), {z: np.array([[0.3, -1], [2, 0.5]])}
    columns = [
        (value.eval({z: at[z] + step.reshape(2, 2)}, mode=PYTHON) - value.eval(at, mode=PYTHON)).ravel()
        for step in np.eye(4)
    ]
    assert change.log_jac_det(z, *context).eval(at, mode=PYTHON) == pytest.approx(np.linalg.slogdet(columns)[1])
    assert change.forward(value, *context).eval(at, mode=PYTHON) == pytest.approx(at[z])

import dense
import numpy as np
import pytest
from helpers import CRIME, esdas_i, exact, flat, frame, pieces

import carpm
from carpm import models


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
    model = getattr(models, name)("y ~ x", frame(23), A, **({"parts": "pooled"} if name == "icar" else {}))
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

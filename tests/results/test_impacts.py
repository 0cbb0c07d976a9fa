import dense
import numpy as np
import pytest
from helpers import exact, flat, frame, pieces

import carpm
from carpm import CarpmError, models


@pytest.mark.parametrize("kind", ["weighted", "homogeneous"])
def test_durbin_impacts_against_the_dense_inverse(kind):
    A, data = pieces(27), frame(30)
    model = models.spatial_lag("y ~ x", data, A, kind=kind, durbin=True)
    fit, B = exact(model, 50), dense.lag(A, kind)
    assert list(fit.posterior.coef.values) == ["Intercept", "x", "lag(x)"]
    effects = [
        np.linalg.solve(np.eye(30) - r * B, b[1] * np.eye(30) + b[2] * B)
        for r, b in zip(flat(fit, "rho"), flat(fit, "beta"))
    ]
    direct, total = np.trace(effects, axis1=1, axis2=2) / 30, np.sum(effects, axis=(1, 2)) / 30
    expected = np.quantile([direct, total - direct, total], [0.5, 0.025, 0.975], axis=1).T
    assert carpm.impacts(model, fit)[["estimate", "lower", "upper"]].to_numpy() == pytest.approx(expected, abs=1e-6)
    with pytest.raises(CarpmError, match="spatial_lag"):
        carpm.impacts(models.sar("y ~ x", data, A), fit)

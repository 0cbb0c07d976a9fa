import dense
import numpy as np
import pytest
from helpers import CRIME, assert_converged, assert_near, flat, held_out, nuts

import carpm
from carpm import models


@pytest.mark.slow
@pytest.mark.one_version
def test_two_orders_of_neighbours_under_nuts(columbus):
    data, W = columbus
    graphs = [W, W.higher_order(2, exact=True)]
    fit = nuts(models.car(CRIME, data, graphs, kind="homogeneous"))
    assert_converged(fit)
    X, H = np.column_stack([np.ones(49), data.INC, data.HOVAL]), [graph.sparse.toarray() for graph in graphs]
    points, logs = [], []
    for rho in np.random.default_rng(0).uniform([-0.4, -0.3], [0.3, 0.15], (30_000, 2)):
        if np.linalg.eigvalsh(Q := np.eye(49) - rho[0] * H[0] - rho[1] * H[1])[0] > 0:
            points.append(rho)
            logs.append(dense.log_likelihood(data.CRIME.to_numpy(), X, np.linalg.inv(Q))[0])
    mass, draws = np.exp(logs - dense.logsumexp(logs)), flat(fit, "rho")
    sizes = carpm.summary(fit, ["rho"]).ess_bulk.to_numpy()
    assert_near(draws.mean(axis=0), mass @ points, draws.std(axis=0) * np.sqrt(1 / sizes + mass @ mass))
    assert held_out(fit).shape == (4, 1000, 49)

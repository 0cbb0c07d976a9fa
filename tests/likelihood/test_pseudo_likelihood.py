import numpy as np
import pytest
from helpers import assert_near, frame

from carpm import Neighbors
from carpm.likelihood.pseudo_likelihood import curvature_adjustment
from carpm.structures.gibbs import AutoModel


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(("trials", "truth"), [(np.ones(576), [-1.2, 0.7, 0.6]), (None, [1.5, 0.4, -0.12])])
def test_adjusted_intervals_cover_where_plain_ones_do_not(trials, truth):
    model, rng = AutoModel(Neighbors.lattice(24, 24).sparse, trials), np.random.default_rng(1)
    X, z = np.column_stack([np.ones(576), frame(576).x]), []
    for _ in range(300):
        estimate, root, adjustment = curvature_adjustment(model, X, model.draw(X @ truth[:2], truth[2], 200, rng))
        z.append([(estimate - truth) / np.linalg.norm(r, axis=1) for r in (root, adjustment @ root)])
    adjusted_cover, plain_cover = (np.abs(z) < 1.96).mean(axis=0)
    assert_near(adjusted_cover, 0.95, np.sqrt(0.95 * 0.05 / 300))
    assert plain_cover[2] < adjusted_cover[2]

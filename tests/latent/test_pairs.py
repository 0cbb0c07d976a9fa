import numpy as np
import pytest

from carpm.latent.pairs import Grouping


@pytest.mark.parametrize("has_finer", [False, True])
def test_pair_sums_against_every_pair(has_finer):
    rng = np.random.default_rng(0)
    labels, finer = rng.integers(0, [4, 15], (60, 2)).T
    draws, cumulants = rng.normal(size=(60, 32)) + rng.normal(size=32), rng.normal(size=(2, 60))
    draws /= np.linalg.norm(draws, axis=1)[:, None]
    is_excluded = finer[:, None] == finer if has_finer else np.eye(60, dtype=bool)
    partners = (labels[:, None] == labels) & ~is_excluded
    r = (draws @ draws.T * partners).sum(axis=1) / partners.sum(axis=1)
    expected = [np.bincount(labels, own * (partners @ own) * r**order) for order, own in enumerate(cumulants, 3)]
    found = Grouping(labels, [finer] if has_finer else []).pair_sums(draws, *cumulants)
    np.testing.assert_allclose(found, expected, rtol=1e-10)

"""Gaussian integrals over matrices that share a pattern, against dense algebra."""

import numpy as np
import pytest

from carpm.linalg.small_matrices import SharedPattern

WIDTH = 7
DISTANCES = np.abs(np.subtract.outer(np.arange(WIDTH), np.arange(WIDTH)))
BORDERED_CHAIN = (DISTANCES <= 1) | (np.minimum.outer(np.arange(WIDTH), np.arange(WIDTH)) < 2)
PATTERNS = {
    "diagonal": DISTANCES == 0,
    "bordered chain": BORDERED_CHAIN,
    "cycle, which fills": (DISTANCES <= 1) | (DISTANCES == WIDTH - 1),
    "full": DISTANCES >= 0,
}


@pytest.mark.parametrize("unit", [1, 1e-40, 1e40])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_integrals_are_the_dense_ones(name, unit):
    rng, pattern = np.random.default_rng(0), SharedPattern(PATTERNS[name])
    half, gradient = rng.uniform(-1, 1, (5, 3, WIDTH, WIDTH)), rng.normal(size=(5, 3, WIDTH, 1))
    precision = (half + half.swapaxes(2, 3)) * PATTERNS[name] + 2 * WIDTH * np.eye(WIDTH)
    precision, gradient = precision / unit**2, gradient / unit
    entries = np.ascontiguousarray(np.moveaxis(precision[..., pattern.i, pattern.j], 0, -1))
    assert np.array_equal(pattern.dense(entries), precision)
    quadratic = (gradient * np.linalg.solve(precision, gradient)).sum(axis=(2, 3))
    found = pattern.log_integrals(entries, np.moveaxis(gradient[..., 0], 0, -1))
    assert found == pytest.approx((quadratic - np.linalg.slogdet(precision)[1]).T / 2, abs=1e-10)


def test_a_chain_with_a_border_gains_no_entries():
    assert len(SharedPattern(BORDERED_CHAIN).i) == np.tril(BORDERED_CHAIN).sum()

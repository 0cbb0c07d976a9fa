"""The constrained factorisation against a dense inverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import delaunay
from scipy.linalg import null_space

from carpm import Neighbors
from carpm.linalg.saddle_point import SaddleFactor, SaddlePattern


def factorised(constraints):
    """A grid with eight linked values in each cell, so that the supernodes are wide. With its dense covariance."""
    A, rng = Neighbors.lattice(6, 6).sparse, np.random.default_rng(0)
    M = sp.kron(sp.diags_array(A.sum(axis=1) + 0.3) - A, np.eye(8) + 0.2, format="csr")
    n, C = M.shape[0], rng.normal(size=(constraints, M.shape[0]))
    whole = sp.csr_array(np.block([[M.toarray(), C.T], [C, np.zeros((constraints, constraints))]]))
    is_multiplier = np.arange(n + constraints) >= n
    pattern = SaddlePattern(abs(whole) + sp.eye_array(n + constraints), is_multiplier, np.zeros_like(is_multiplier))
    upper, free = sp.triu(whole, format="coo"), null_space(C) if constraints else np.eye(n)
    covariance = free @ np.linalg.solve(free.T @ M @ free, free.T)
    return SaddleFactor(pattern, pattern.places(*upper.coords), upper.data), covariance


@pytest.mark.parametrize("constraints", [0, 3])
@pytest.mark.parametrize("columns", [0, 1, 3, 16, 41])
def test_solves_are_products_with_the_covariance(constraints, columns):
    factor, covariance = factorised(constraints)
    right = np.random.default_rng(1).normal(size=(len(covariance), columns))
    found = factor.solve(np.vstack([right, np.zeros((constraints, columns))]))
    assert found[: len(right)] == pytest.approx(covariance @ right, abs=1e-11)


@pytest.mark.parametrize("constraints", [0, 3])
def test_coloured_noise_has_the_covariance(constraints):
    factor, covariance = factorised(constraints)
    root = factor.colour(np.eye(factor.pattern.n))[: len(covariance)]
    assert root @ root.T == pytest.approx(covariance, abs=1e-11)


@pytest.mark.parametrize("linked", [1, 2, 3, 5, 13, 60])
def test_the_determinant_and_the_selected_inverse_at_every_width_of_supernode(linked):
    A, rng = delaunay(max(12, 200 // linked)), np.random.default_rng(0)
    root = rng.normal(size=(linked, 2 * linked))
    M = sp.kron(sp.diags_array(A.sum(axis=1) + 0.3) - A, root @ root.T, format="csr")
    pattern, upper = SaddlePattern(abs(M), *np.zeros((2, M.shape[0]), bool)), sp.triu(M, format="coo")
    factor = SaddleFactor(pattern, places := pattern.places(*upper.coords), upper.data)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(M.toarray())[1], abs=1e-9)
    assert factor.selected_inverse(places) == pytest.approx(np.linalg.inv(M.toarray())[upper.coords], abs=1e-11)

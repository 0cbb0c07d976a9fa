"""The eigenvalues that bound ρ."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh, eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

from carpm.base import Array, Sparse, require_memory
from carpm.neighbors.geometry import Lattice

LANCZOS_STEPS = 600


def degrees(weights: Sparse) -> Array:
    """Row sums, with 1 for an island."""
    sums = weights.sum(axis=1)
    return np.where(sums > 0, sums, 1.0)


def row_standardized(weights: Sparse) -> Sparse:
    return sp.csr_array(sp.diags_array(1 / degrees(weights)) @ weights)


def normalized(weights: Sparse, scale: Array) -> Sparse:
    """scale^-½ · weights · scale^-½."""
    root = sp.diags_array(scale**-0.5)
    return sp.csr_array(root @ weights @ root)


def dense_is_cheaper(matrix: Sparse) -> bool:
    """Whether all the eigenvalues cost less than a few hundred sparse factorisations."""
    n = matrix.shape[0]
    return n <= 600 or (n <= 4000 and (matrix.nnz / n) ** 2 > n / 3)


def all_eigenvalues(matrix: Sparse, symmetric: bool) -> Array:
    n = matrix.shape[0]
    require_memory(24 * n**2, f"Finding the eigenvalues of {n:,} areas", "Use logdet='sparse'.")
    return eigvalsh(matrix.toarray()) if symmetric else np.linalg.eigvals(matrix.toarray())


def lattice_eigenvalues(lattice: Lattice, weighted: bool) -> Array | None:
    """The spectrum in closed form. The weighted kind has one only on a torus."""
    if weighted and not lattice.torus:
        return None
    down, across = (
        2 * np.cos(2 * np.pi * np.arange(m) / m)
        if lattice.torus and m > 2
        else 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
        for m in (lattice.rows, lattice.cols)
    )
    values = (down[:, None] + across + (down[:, None] * across if lattice.queen else 0)).ravel()
    return values / values.max() if weighted else values


def spectral_radius(matrix: Sparse) -> float:
    """The largest eigenvalue of a non-negative matrix that need not be symmetric."""
    sums = matrix.sum(axis=1)
    if np.ptp(sums) == 0:
        return float(sums[0])
    if dense_is_cheaper(matrix):
        return float(np.abs(all_eigenvalues(matrix, symmetric=False)).max())
    return float(eigs(matrix, 1, which="LR", v0=np.ones(len(sums)), return_eigenvectors=False)[0].real)


def largest_eigenvalue(matrix: Sparse) -> float:
    """By Lanczos, and by shift and invert where the end of the spectrum is crowded."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector /= np.linalg.norm(vector)
    previous, beta = np.zeros_like(vector), 0.0
    alphas: list[float] = []
    betas: list[float] = []
    estimates = [-np.inf]
    size = np.abs(matrix.data).max()
    # One extreme value needs no reorthogonalisation, which is most of ARPACK's time.
    for step in range(1, LANCZOS_STEPS + 1):
        following = matrix @ vector
        previous *= beta
        following -= previous
        alphas.append(following @ vector)
        following -= np.multiply(vector, alphas[-1], out=previous)
        beta = float(np.linalg.norm(following))
        exhausted = beta < 1e-10 * size
        if exhausted or step % 15 == 0:
            estimates.append(eigvalsh_tridiagonal(alphas, betas, "i", (step - 1, step - 1))[0])
            if exhausted or estimates[-1] - estimates[-2] < 2e-15 * abs(estimates[-1]):
                return float(estimates[-1])
        betas.append(beta)
        following /= beta
        previous, vector = vector, following
    return _refined(matrix, estimates[-1], estimates[-1] - estimates[len(estimates) // 2], vector)


def _refined(matrix: Sparse, estimate: float, margin: float, start: Array) -> float:
    """Lanczos on (shift·I − matrix)⁻¹, once a factorisation's inertia shows the shift to be past the spectrum."""
    identity = sp.eye_array(matrix.shape[0])
    while True:
        margin = max(4 * margin, 1e-9 * abs(estimate))
        shifted = sp.csc_array((estimate + margin) * identity - matrix)
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        if (factor.U.diagonal() > 0).all():  # so the shift is past every eigenvalue
            inverse = LinearOperator(matrix.shape, factor.solve, dtype=float)
            return float(estimate + margin - 1 / eigsh(inverse, 1, v0=start, tol=1e-11)[0][0])

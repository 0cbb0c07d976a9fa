"""A Gaussian process through the log likelihood's values and gradients at the nodes.

Its kernel is Matérn's 5/2, k = (1 + a + a²/3)·exp(−a) with a = √5·r/ℓ. For δ = x − y, its derivatives give

    cov(f(x), v·∇f(y)) = k₁ δ·v,    cov(w·∇f(x), v·∇f(y)) = k₁ w·v − k₂ (w·δ)(v·δ),

with k₁ = 5(1 + a)·exp(−a)/3ℓ² and k₂ = 25·exp(−a)/3ℓ⁴ (Rasmussen and Williams 2006, section 9.4).
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from carpm.base import Array
from carpm.hyperparameters.coordinates import Coordinates
from carpm.hyperparameters.target import Record

LENGTH = 16.0
RATE = 5 / LENGTH**2
VALUE_ERROR, SLOPE_ERROR = 2e-3, 0.02  # at a high node; the slope is by standard deviation
LEAST_AMPLITUDE = 50.0  # at which the process has a curvature of about one
NEGLIGIBLE = 25.0  # fall in the log posterior, past which a node need only say that it is low


class Surrogate:
    """It stands in for the log posterior, with the prior exact."""

    def __init__(self, record: Record, coordinates: Coordinates, root: Array, amplitude: float) -> None:
        """The gradients are taken along the columns of `root`. The `amplitude` is a guess, and is then estimated."""
        self.target, self.coordinates, self.top = record.target, coordinates, record.heights.max()
        self.places, self.values = coordinates(record.u), record.values + record.corrections
        self.highest_prior = record.log_priors.max() + len(root)
        self.reach = 1.5 + 1.2 * np.sqrt(len(root))  # how far from a node it is believed
        falls = self.top - record.heights
        to_high = cdist(self.places, self.places[falls < NEGLIGIBLE / 2]).min(axis=1)
        self.used = used = np.flatnonzero(to_high < 2 * self.reach)
        self.places, self.values, falls = self.places[used], self.values[used], falls[used]
        # A low node must not bend the process where the mass is.
        looseness = np.minimum(np.exp(np.minimum(falls, 30) / 3), 1 + 0.15 * falls / VALUE_ERROR)
        directions, slopes = coordinates.jacobians(record.u[used]) @ root, record.gradients[used] @ root
        self.level = record.values[record.heights.argmax()] - NEGLIGIBLE
        known = np.append(record.values[used] - self.level, slopes)
        slope_errors = np.maximum(SLOPE_ERROR, VALUE_ERROR * looseness)[:, None] + 0.005 * np.abs(slopes)
        errors, covariance = np.append(VALUE_ERROR * looseness, slope_errors), _covariance(self.places, directions)
        covariance[np.diag_indices(len(known))] += (errors / amplitude) ** 2 + 1e-14 * covariance.diagonal()
        solved = cho_solve(cho_factor(covariance, overwrite_a=True, check_finite=False), known)
        self.amplitude = max(np.sqrt(known @ solved / len(known)), LEAST_AMPLITUDE)
        self._pulls = np.einsum("nij,nj->ni", directions, solved[len(used) :].reshape(slopes.shape))
        self._of_values = cho_factor(_kernel(self.places, self.places)[0] + np.diag(1e-7 * looseness**2) + 100)
        corrections = record.corrections[used] - record.corrections[record.heights.argmax()]
        self.level += record.corrections[record.heights.argmax()]
        correction = cho_solve(self._of_values, corrections)
        self._weights, self.level = solved[: len(used)] + correction, self.level + 100 * correction.sum()

    def log_posterior(self, u: Array, floors: Array | float = -np.inf) -> Array:
        """It falls off where there is no node, so a wild extrapolation draws the next nodes only so far.

        A value that is sure to be under its floor may be given as −∞.
        """
        parts = np.array_split(self.coordinates(u), 1 + len(u) * len(self.used) // 2**16)
        heights, distances = np.hstack([self._log_likelihood(part) for part in parts])
        heights = np.minimum(heights, self.values.max() + 1 + distances)
        penalties = 2 * np.maximum(distances - self.reach, 0) ** 2
        # Where no prior could make up for the likelihood, it is not worth the factorisations that it may cost.
        is_near = heights + self.highest_prior - penalties > np.maximum(floors, self.top - NEGLIGIBLE)
        is_near &= distances < self.reach + 3
        heights[~is_near] = -np.inf
        if is_near.any():
            heights[is_near] += self.target.log_prior(u[is_near])
        return np.minimum(heights, self.top + 1 + distances) - penalties

    def weights(self, places: Array) -> Array:
        """Return the matrix that carries any smooth quantity from the nodes that are `used` to these places."""
        return cho_solve(self._of_values, _kernel(self.places, places)[0] + 100).T

    def _log_likelihood(self, places: Array) -> Array:
        """Return it, and the distance to the nearest node."""
        k, k1, a = _kernel(places, self.places)
        along = places @ self._pulls.T - (self.places * self._pulls).sum(axis=1)
        values = self.level + k @ self._weights + np.einsum("ij,ij->i", k1, along)
        return np.array([values, a.min(axis=1) / np.sqrt(RATE)])


def _kernel(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return k, k₁ and a."""
    a = np.sqrt(RATE) * cdist(first, second)
    decay = np.exp(-a)
    linear = (1 + a) * decay
    return linear + a * a * decay / 3, RATE / 3 * linear, a


def _covariance(places: Array, directions: Array) -> Array:
    """Return that of the values, and then of each node's slopes along its `directions`."""
    (k, k1, a), (count, d) = _kernel(places, places), places.shape
    along = np.einsum("mni,nij->mnj", places[:, None] - places, directions)
    mixed, columns = (k1[..., None] * along).reshape(count, -1), directions.transpose(0, 2, 1).reshape(-1, d)
    slopes = (columns @ columns.T).reshape(count, d, count, d) * k1[:, None, :, None]
    slopes += (RATE**2 / 3 * np.exp(-a)[:, None] * along.transpose(1, 2, 0))[..., None] * along[:, None]
    return np.block([[k, mixed], [mixed.T, slopes.reshape(count * d, -1)]])

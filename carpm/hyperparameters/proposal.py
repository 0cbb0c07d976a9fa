"""A mixture that follows a density in a few dimensions, to integrate it and to draw from it by rejection."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logit, softmax

from carpm.base import Array

COMPONENTS_PER_DIMENSION = 4
WIDE_SHARE, SHELF_SHARE, SHELF_SD = 0.1, 0.12, 2.5
KEPT_SHARE = 0.2
SCALE = 0.62  # of a logistic variable, for a standard deviation of 1.12


class Mixture(NamedTuple):
    """Each component is a linear map of independent logistic variables, with exponential tails as u has."""

    shares: Array
    means: Array
    roots: Array

    @classmethod
    def fitted(cls, points: Array, weights: Array, effective_size: float) -> Self:
        """A component for each cluster of the weighted points, and a wide one over them all."""
        count = int(np.clip(effective_size // 40, 1, COMPONENTS_PER_DIMENSION * points.shape[1]))
        mean, covariance = moments(points, weights)
        shares, means, covariances = [WIDE_SHARE], [mean], [3 * covariance]
        for members in clusters(whitened(points, mean, covariance), weights, count):
            centre, spread = moments(points[members], weights[members])
            shares.append((1 - WIDE_SHARE) * weights[members].sum() / weights.sum())
            means.append(centre)
            covariances.append(1.5 * spread + 0.003 * covariance)
        return cls(np.array(shares), np.array(means), np.linalg.cholesky(covariances))

    def with_shelves(self, prior_modes: Array) -> Self:
        """More components, which reach to the prior in each dimension and in all.

        As a variance nears zero the likelihood levels off, and leaves a low, long shelf that may hold much of the mass.
        """
        mean, between = moments(self.means, self.shares)
        sd = np.sqrt(np.diag(between) + self.shares @ np.square(self.roots).sum(axis=2))
        is_wide = np.unique(np.vstack([np.eye(len(mean)), np.ones(len(mean))]), axis=0)
        means = np.where(is_wide, (mean + prior_modes) / 2, mean)
        sds = np.where(is_wide, SHELF_SD + np.abs(mean - prior_modes) / 2, 1.5 * sd)
        shares = np.append((1 - SHELF_SHARE) * self.shares, np.full(len(means), SHELF_SHARE / len(means)))
        return type(self)(
            shares, np.vstack([self.means, means]), np.vstack([self.roots, [np.diag(row) for row in sds]])
        )

    def keeping(self, other: Self) -> Self:
        """With the other's components too."""
        shares = np.append((1 - KEPT_SHARE) * self.shares, KEPT_SHARE * other.shares)
        return type(self)(shares, np.vstack([self.means, other.means]), np.vstack([self.roots, other.roots]))

    def points(self, uniforms: Array) -> Array:
        """One for each row of uniform numbers, which have a column more than there are dimensions."""
        which = np.searchsorted(np.cumsum(self.shares[:-1]), uniforms[:, 0])
        standard = SCALE * logit(np.clip(uniforms[:, 1:], 1e-12, 1 - 1e-12))
        return self.means[which] + np.einsum("nij,nj->ni", self.roots[which], standard)

    def log_density(self, points: Array) -> Array:
        inverses = np.linalg.inv(SCALE * self.roots)
        total, columns = np.full(len(points), 1e-300), np.ascontiguousarray(points.T)
        for share, mean, inverse in zip(self.shares, self.means, inverses):
            distances = inverse @ (columns - mean[:, None])
            np.abs(distances, out=distances)
            numerator = np.exp(-distances.sum(axis=0))
            tails = np.exp(-distances.astype("float32"))  # several times as fast
            total += share * abs(np.linalg.det(inverse)) * numerator / np.square((1 + tails).prod(axis=0))
        return np.log(total)


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance."""
    mean = weights @ points / weights.sum()
    return mean, ((points - mean).T * weights) @ (points - mean) / weights.sum()


def tempered(log_weights: Array, least: float) -> tuple[Array, float]:
    """Weights that are flattened until they have an effective size of `least`, and that size."""
    for power in 0.7 ** np.arange(30):
        weights = softmax(power * log_weights)
        if (size := 1 / (weights @ weights)) > least:
            break
    return weights, size


def whitened(points: Array, mean: Array, covariance: Array) -> Array:
    return (points - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T


def clusters(points: Array, weights: Array, count: int) -> list[Array]:
    """Up to `count` groups of the points: the one with the most scatter is cut across its principal axis, in turn."""

    def measured(members: Array) -> tuple[float, Array, Array]:
        mean, covariance = moments(points[members], weights[members])
        variances, axes = np.linalg.eigh(covariance)
        is_beyond = (points[members] - mean) @ axes[:, -1] > 0
        return weights[members].sum() * variances[-1] * (0 < is_beyond.sum() < len(members)), members, is_beyond

    groups = [measured(np.flatnonzero(weights > 1e-9 * weights.max()))]
    while len(groups) < count and max(scatter for scatter, _, _ in groups) > 0:
        _, members, is_beyond = groups.pop(int(np.argmax([scatter for scatter, _, _ in groups])))
        groups += [measured(members[is_beyond]), measured(members[~is_beyond])]
    return [members for _, members, _ in groups]

"""What is known at the nodes, interpolated to any θ."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from carpm.base import Array
from carpm.hyperparameters.proposal import moments, whitened
from carpm.latent.hidden_modes import has_narrow_prior
from carpm.latent.model import LatentModel, Node
from carpm.latent.spline import Spline, Views

NEGLIGIBLE = 25.0  # fall in the log posterior, past which a node need only say that it is low
NUGGET = 1e-4  # lets nodes that nearly coincide differ by their noise
NARROW = 0.25  # standard deviation of a log variance, below which zero is too far to matter


class Coordinates:
    """A map from u to coordinates in which the log likelihood is nearly quadratic, and the posterior has unit spread.

    In the logarithms of the variance components it has long flat tails, and a curved ridge wherever the data tell only
    the sum of two. In the components themselves a tail is a point and a ridge is straight. Each effect's total
    alone is drawn in by a logarithm, since it may span orders of magnitude.
    """

    def __init__(self, model: LatentModel, points: Array, weights: Array) -> None:
        self.model, self.others = (
            model,
            [k for k, h in enumerate(model.hyperparameters) if not (h.is_variance or h.gain)],
        )
        blocks = np.array(model.variance_blocks())
        is_summed = np.arange(len(blocks)) < sum(h.is_variance for h in model.hyperparameters)
        self.same_total = 1.0 * (
            (blocks[:, None] == blocks) & np.outer(is_summed, is_summed) | np.eye(len(blocks), dtype=bool)
        )
        totals = model.variance_components(points) @ self.same_total
        self.knees = np.array([_knee(total, weights) for total in totals.T])
        self.mean, self.covariance = moments(self._unscaled(points), weights)
        self.blocks = np.array([*blocks, *(model.hyperparameters[k].block for k in self.others)])

    def __call__(self, u: Array) -> Array:
        return whitened(self._unscaled(u), self.mean, self.covariance)

    def views(self) -> Views:
        """The data inform each effect nearly on its own, so the log likelihood is nearly a sum over them."""
        axes, root = [np.eye(len(self.mean))], np.linalg.cholesky(self.covariance)
        for block in np.unique(self.blocks) if len(set(self.blocks)) > 1 else ():
            own = root[self.blocks == block]
            axes.append(np.linalg.qr(own.T)[0])
        return Views(np.hstack(axes), np.cumsum([part.shape[1] for part in axes]))

    def _unscaled(self, u: Array) -> Array:
        components = self.model.variance_components(u) / self.knees
        totals = components @ self.same_total + 1e-300
        return np.hstack([components * np.log1p(totals) / totals, u[:, self.others]])


def _knee(totals: Array, weights: Array) -> float:
    """The c for which log(total + c) is nearest to symmetric: small if the data rule out zero, and large on a shelf."""
    shares = weights / weights.sum()
    mean, variance = moments(np.log(totals + 1e-300)[:, None], weights)
    knees = np.exp(mean + np.arange(-4.0, 1 if variance > NARROW**2 else -3))
    logs = np.log(totals + knees[:, None])
    logs -= (logs @ shares)[:, None]
    squares = logs * logs
    return knees[np.abs((squares * logs) @ shares / (squares @ shares + 1e-100) ** 1.5).argmin()]


class Surrogate:
    """A spline through the nodes' log likelihoods. The prior is exact."""

    def __init__(self, model: LatentModel, nodes: Sequence[Node], coordinates: Coordinates) -> None:
        self.model, self.nodes, self.coordinates = model, nodes, coordinates
        points = np.array([node.u for node in nodes])
        self.places, values = coordinates(points), np.array([node.log_likelihood for node in nodes])
        by_parameter = model.log_priors(points)
        log_priors = by_parameter.sum(axis=0)
        self.values, self.heights = values, values + log_priors
        self.top, self.tree = self.heights.max(), KDTree(self.places)
        self.wide = [k for k, h in enumerate(model.hyperparameters) if not has_narrow_prior(h)]
        self.wide_top = (self.heights - by_parameter[self.wide].sum(axis=0)).max()
        # One very low value would make the spline ring. Nodes in one place may differ in their priors.
        excess = np.maximum(self.top - values - log_priors.max() - NEGLIGIBLE, 0)
        softened = values + excess - NEGLIGIBLE * np.log1p(excess / NEGLIGIBLE)
        views, noise = coordinates.views(), np.full(len(nodes), NUGGET)
        if len(views.ends) > 1:  # low nodes must not decide how the blocks interact
            noise *= np.exp(np.clip(self.top - values - log_priors.max(), 0, NEGLIGIBLE) / 2)
        self.spline = Spline(self.places, views, softened, noise)
        self.coefficients = self.spline.coefficients(softened)
        self.reach = 1 + 0.75 * np.sqrt(points.shape[1])  # how far from a node it is believed

    def weights(self, places: Array) -> Array:
        """The matrix that carries any values at the nodes to these places."""
        return self.spline(places, self.spline.coefficients(np.eye(len(self.nodes))))

    def log_posterior(self, u: Array) -> Array:
        """It falls off where there is no node, and may not rise far above the nodes around it.

        So a wild extrapolation draws the next nodes only so far, and cannot take over the posterior.
        """
        result = np.full(len(u), -np.inf)
        with np.errstate(all="ignore"):
            places = np.clip(np.nan_to_num(self.coordinates(u), nan=1e9), -1e9, 1e9)
        distances, nearest = self.tree.query(places)
        near = distances < self.reach + 3
        if not near.any():
            return result
        places, distances, by_parameter = places[near], distances[near], self.model.log_priors(u[near])
        log_prior, margin = by_parameter.sum(axis=0), 1 + distances
        # Against a narrow prior the best likelihood is far above any in the posterior, and bounds nothing.
        overall = np.minimum(self.values.max() + log_prior, self.wide_top + by_parameter[self.wide].sum(axis=0))
        believed = self.spline(places, self.coefficients) + log_prior
        believed = np.minimum(believed, np.minimum(overall, self.top) + margin)
        # Most points pass on their nearest node alone, which spares the search for the others.
        high = believed > self._highest(nearest[near, None], log_prior) + margin
        _, around = self.tree.query(places[high], min(2 * u.shape[1] + 1, len(self.nodes)))
        believed[high] = np.minimum(believed[high], self._highest(around, log_prior[high]) + margin[high])
        result[near] = believed - 2 * np.maximum(distances - self.reach, 0) ** 2
        return result

    def _highest(self, around: Array, log_prior: Array) -> Array:
        """The log posterior at the best of each point's nodes, under their prior or its own."""
        return np.maximum(self.values[around].max(axis=1) + log_prior, self.heights[around].max(axis=1))

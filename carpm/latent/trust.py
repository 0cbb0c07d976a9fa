"""The signs that expectation propagation should not be trusted."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from carpm.latent.hyperposterior import HyperPosterior

MOST_SKEWNESS = 0.6  # past this, the ends of an interval may miss by 0.15 standard deviations
MOST_ERROR = 0.25  # of the spline at new nodes, as `HyperPosterior` weighs it
NEGLIGIBLE = 7.0  # fall in the log posterior, past which a node does not matter
LEAST_MODE = 0.02  # of the mass


def doubts(posterior: HyperPosterior, skewness: float, have_groups_settled: bool = True) -> list[str]:
    found, model, heights = [], posterior.model, posterior.heights()
    unsettled = [not node.has_settled for node, h in zip(posterior.nodes, heights) if h > heights.max() - NEGLIGIBLE]
    if any(unsettled) or not have_groups_settled:
        found.append("its sites did not settle")
    for k, parameter in enumerate(model.hyperparameters):
        if _has_two_modes(posterior, k):
            found.append(f"the posterior of {parameter.name} has a second mode")
    if posterior.d and not _is_covered(posterior):
        found.append("its points do not cover the posterior of the parameters well")
    if skewness > MOST_SKEWNESS:
        found.append(f"the skewness of the posterior reaches {skewness:.3g}, and it is validated to {MOST_SKEWNESS}")
    return found


def _is_covered(posterior: HyperPosterior) -> bool:
    weights, points = posterior.pool.weights, posterior.pool.points
    at_edge = weights[~posterior.model.is_within_limits(points, margin=3)].sum()
    failed = posterior.surrogate.log_posterior(np.reshape(posterior.failures, (-1, posterior.d)))
    has_holes = (failed > posterior.surrogate.top - NEGLIGIBLE).any()
    return posterior.error < MOST_ERROR and 1 / (weights @ weights) > 200 and at_edge < 2e-3 and not has_holes


def _has_two_modes(posterior: HyperPosterior, k: int) -> bool:
    """Whether the marginal density in u has a valley well below the peaks on both sides."""
    u, weights = posterior.pool.points[:, k], posterior.pool.weights
    ends = np.quantile(u, [0.002, 0.998], weights=weights, method="inverted_cdf")
    masses, squares = (np.histogram(u, 60, tuple(ends), weights=w)[0] for w in (weights, weights**2))
    density, noise = gaussian_filter1d(masses, 2), np.sqrt(gaussian_filter1d(squares, 2) / 7)
    surely = density - 2 * noise
    lower_peak = np.minimum(np.maximum.accumulate(surely), np.maximum.accumulate(surely[::-1])[::-1])
    below = np.cumsum(density)
    return bool(((density < 0.7 * lower_peak) & (below > LEAST_MODE) & (below < 1 - LEAST_MODE)).any())

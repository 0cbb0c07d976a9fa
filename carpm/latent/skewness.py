"""Give Gaussian draws the third and fourth cumulants of the rows' tilted distributions.

A draw is moved by the covariance times a gradient in η, so it keeps its constraints.
"""

import numpy as np

from carpm.base import Array
from carpm.base.compiling import compiled
from carpm.latent.gaussian import LatentGaussian
from carpm.latent.tilted import Tilted

SECOND_ORDER_FROM = 0.3  # skewness; below this the second order is not worth its solve
FARTHEST = 3.7  # standard deviations, past which Cornish and Fisher's polynomial turns back


def skewing_scores(gaussian: LatentGaussian, polynomial: Array, deviations: Array, skewness: float) -> Array:
    """The gradients for columns of η's deviations, which it may overwrite. `skewness` is the posterior's largest."""
    sd = np.sqrt(gaussian.variance) if polynomial.any() else np.ones(len(deviations))
    scores = deviations.copy() if skewness > SECOND_ORDER_FROM else deviations
    _skew(scores, sd, polynomial)
    if skewness > SECOND_ORDER_FROM:
        scores += _pair_scores(gaussian, polynomial, deviations, scores)
    return scores


def _pair_scores(gaussian: LatentGaussian, polynomial: Array, deviations: Array, scores: Array) -> Array:
    """The gradients of second order in the skewness, which widen the tails that correlated rows share.

    Each row's skewness acts on the move that the others' `scores` give it. The factor makes the variance right to
    that order where the rows are perfectly correlated.
    """
    variance, skewness = gaussian.variance[:, None], 6 * polynomial[1, :, None]
    from_others = gaussian.predictor(*gaussian.response(scores)) - variance * scores
    return 2 / 3 * skewness * np.clip(deviations / np.sqrt(variance), -FARTHEST, FARTHEST) * from_others / variance


@compiled(fastmath=True)
def _skew(deviations: Array, sd: Array, polynomial: Array) -> None:
    """Overwrite each row's deviations of η with the gradients that would move that row alone by its polynomial."""
    for i in range(len(deviations)):
        cubic, quadratic, linear, constant = polynomial[0, i], polynomial[1, i], polynomial[2, i], polynomial[3, i]
        scale = 1 / sd[i]
        for k in range(deviations.shape[1]):
            z = min(max(deviations[i, k] * scale, -FARTHEST), FARTHEST)
            deviations[i, k] = (((cubic * z + quadratic) * z + linear) * z + constant) * scale


def cornish_fisher(tilted: Tilted) -> Array:
    """For each row, the cubic in a standard normal value that moves it to the tilted distribution; highest power first.

    It has mean zero. Applied through the covariance, these give any linear function its share of the third and fourth
    cumulants of every row.
    """
    quadratic = np.clip(tilted.skewness, -1.5, 1.5) / 6
    cubic = np.clip(tilted.excess_kurtosis / 24 - 2 * quadratic**2, -0.02, 0.04)
    # These multiply the Hermite polynomials, whose variances are 1, 2 and 6.
    linear = np.sqrt(np.clip(tilted.variance, 0.5, 2) * (1 - 2 * quadratic**2 - 6 * cubic**2)) - 1
    return np.array([cubic, quadratic, linear - 3 * cubic, -quadratic])

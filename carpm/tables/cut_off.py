"""Counts that were blanked for being small leave a trace, even in a table with no markers."""

from collections.abc import Hashable

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc, betaln, xlogy

from carpm.base import Array, CarpmError

HIGHEST_THRESHOLD = 21  # of the least count that an agency prints
PLAIN_RATIO = 1000  # of the likelihoods of a cut-off and of blanks at random


def check_not_cut_off(y: Array, size: Array, column: Hashable) -> None:
    """Refuse blanks that a cut-off below the least count explains far better than chance does."""
    y, size = y[size > 0], size[size > 0]
    is_blank = np.isnan(y)
    if is_blank.sum() < 3 or not (y > 0).any():
        return
    low, high = int((y == 0).any()), int(y[y > 0].min()) - 1
    if not low <= high < HIGHEST_THRESHOLD:
        return
    counts = np.array([is_blank.sum(), (~is_blank).sum()])
    at_random = _best_fit(y[~is_blank], size[~is_blank], low, high) + xlogy(counts, counts / len(y)).sum()
    if _best_fit(y, size, low, high) - at_random > np.log(PLAIN_RATIO):
        raise CarpmError(
            f"{counts[0]:,} counts of {column} are blank, and the others look cut off: none is from {low} to {high}. "
            "Leaving out small counts would make the rates too high. Give the agency's range, as in "
            f"censored=({low}, {high}). If they are missing for reasons unrelated to their size, pass censored=False."
        )


def _best_fit(y: Array, size: Array, low: int, high: int) -> float:
    """The greatest log likelihood of negative binomial counts with one rate, if the blanks are from `low` to `high`."""
    is_blank, rate = np.isnan(y), np.nansum(y) / size.sum()
    known = y[~is_blank]

    def loss(point: Array) -> float:
        alpha, odds = np.exp(point[0]), rate * np.exp(point[1] - point[0]) * size
        of_known = -betaln(alpha, known + 1) - np.log(known + alpha) + known * np.log(odds[~is_blank])
        of_known -= (known + alpha) * np.log1p(odds[~is_blank])
        share = 1 / (1 + odds[is_blank])
        in_range = betainc(alpha, high + 1, share) - low * share**alpha
        return -float(of_known.sum() + np.log(np.maximum(in_range, 1e-300)).sum())

    return -minimize(loss, [1.0, 0.2], method="Nelder-Mead", bounds=[(-5, 10), (-5, 5)], options={"xatol": 0.01}).fun

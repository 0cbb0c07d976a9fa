"""Counts that were blanked for being small leave a trace, even in a table with no markers."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import betaln, digamma, logsumexp, xlogy

from carpm.base import Array, CarpmError, Sparse
from carpm.neighbors import indicators

HIGHEST_THRESHOLD = 21  # of the least count that an agency prints
PLAIN_RATIO = 1000  # of the likelihoods of a cut-off and of blanks at random


def check_not_cut_off(y: Array, size: Array, X: Array, strata: Sequence[Array], column: Hashable) -> None:
    """Refuse blanks that a cut-off below the least count explains far better than chance does.

    The rates follow the columns of X, and the codes in `strata`. A stratum with no known count says nothing.
    """
    kept = size > 0
    # A column with one value in all the known rows may only mark the blanks.
    strata = [codes for codes in strata if len(np.unique(codes[~np.isnan(y)])) > 1]
    for codes in strata:
        kept &= np.isin(codes, codes[kept & ~np.isnan(y)])
    y, size, X = y[kept], size[kept], X[kept]
    is_blank = np.isnan(y)
    if is_blank.sum() < 3 or not (y > 0).any():
        return
    low, high = int((y == 0).any()), int(y[y > 0].min()) - 1
    if not low <= high < HIGHEST_THRESHOLD:
        return
    varying, levels = X[:, np.ptp(X, axis=0) > 0], [pd.factorize(codes[kept])[0] for codes in strata]
    columns = np.column_stack([np.ones(len(y)), (varying - varying.mean(axis=0)) / varying.std(axis=0)])
    design = sp.hstack([sp.csr_array(columns), *(indicators(c, c.max() + 1).T for c in levels)], format="csr")
    possible, counts = np.arange(low, high + 1.0), np.array([is_blank.sum(), (~is_blank).sum()])
    of_pattern = xlogy(counts, counts / len(y)).sum()
    at_random = _best_fit(y[~is_blank], size[~is_blank], design[~is_blank], possible) + of_pattern
    if _best_fit(y, size, design, possible) - at_random > np.log(PLAIN_RATIO):
        raise CarpmError(
            f"{counts[0]:,} counts of {column} are blank, and the others look cut off: none is from {low} to {high}. "
            "Leaving out small counts would make the rates too high. Give the agency's range, as in "
            f"censored=({low}, {high}). If they are missing for reasons unrelated to their size, pass censored=False."
        )


def _best_fit(y: Array, size: Array, design: Sparse, possible: Array) -> float:
    """The greatest log likelihood of a negative binomial regression, if each blank has one of the `possible` values."""
    is_blank, offset = np.isnan(y), np.log(size * np.nansum(y) / size.sum())

    def loss(point: Array) -> tuple[float, Array]:
        alpha, eta = np.exp(point[0]), np.clip(offset + design @ point[1:], -30, 30)
        total, by_alpha, by_eta = 0.0, 0.0, np.empty(len(y))
        for rows, values in ((~is_blank, y[None, ~is_blank]), (is_blank, possible[:, None])):
            mean = np.exp(eta[rows])
            log_ratio = np.log1p(mean / alpha)
            logs = values * np.log(mean / alpha) - (values + alpha) * log_ratio
            logs -= betaln(alpha, values + 1) + np.log(values + alpha)
            of_rows = logsumexp(logs, axis=0)
            weights, excess = np.exp(logs - of_rows), (values - mean) / (alpha + mean)
            total, by_eta[rows] = total + of_rows.sum(), alpha * (weights * excess).sum(axis=0)
            by_alpha += alpha * (weights * (digamma(values + alpha) - digamma(alpha) - log_ratio - excess)).sum()
        return -total, -np.append(by_alpha, design.T @ by_eta)

    bounds = [(-5.0, 10.0)] + [(-20.0, 20.0)] * design.shape[1]
    return -minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds).fun

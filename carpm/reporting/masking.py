"""Keep small counts out of a report, which is made to be handed on."""

import numpy as np

from carpm.base import Array
from carpm.reporting.area_values import AreaResults

REVEALING = ("observed", "raw", "raw_rate")


def mask_small_counts(results: AreaResults, counts: Array, limit: int) -> None:
    """`counts` are by step and area, and the first step sums any others."""
    is_masked = (counts > 0) & (counts < limit)
    if not is_masked.any():
        return
    # A sum would give away a lone masked part: an area's total does of its periods, and the map's of its areas.
    is_masked[0] = is_masked.any(axis=0) & ~np.isnan(counts[0])
    if is_masked[0].sum() == 1 and len(others := np.flatnonzero((counts[0] > 0) & ~is_masked[0])):
        is_masked[0, others[counts[0, others].argmin()]] = True
    results.values |= {
        key: np.where(is_masked, np.nan, results.values[key]) for key in REVEALING if key in results.values
    }
    results.values["masked"] = is_masked
    results.explanation += (
        f" Counts from 1 to {limit - 1} are masked, with their raw rates, and so are any others that would give them "
        "away."
    )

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
    # Sums give away their parts: an area's total its periods, and the map's total what is masked.
    finest = slice(1, None) if len(counts) > 1 else slice(None)
    parts, is_small = counts[finest], is_masked[finest]
    has_mask, values = is_masked.any(axis=0), set(parts[is_small])
    candidates = np.where((parts > 0) & ~has_mask, parts, np.inf)
    if (has_mask.sum() == 1 or values in ({1}, {limit - 1})) and np.isfinite(candidates.min()):
        is_small[np.unravel_index(candidates.argmin(), parts.shape)] = True
    is_masked[0] = is_masked.any(axis=0) & ~np.isnan(counts[0])
    results.values |= {
        key: np.where(is_masked, np.nan, results.values[key]) for key in REVEALING if key in results.values
    }
    results.values["masked"] = is_masked
    results.explanation += (
        f" Counts from 1 to {limit - 1} are masked, with their raw rates, and so are any others that would give them "
        "away."
    )

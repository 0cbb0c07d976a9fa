"""The distribution of the probability integral transform, for counts as for measurements."""

import numpy as np

from carpm.base import Array


def shares_below(levels: Array, pit: Array, tie: Array) -> Array:
    """The share of the units below each level, with each spread evenly over its `tie` (Czado et al. 2009)."""
    low, high = np.clip([pit - tie / 2, pit + tie / 2], 0, 1)
    shares = [np.clip((level - low) / np.maximum(high - low, 1e-12), 0, 1).mean() for level in levels]
    return np.where(np.asarray(levels) >= 1, 1.0, shares)

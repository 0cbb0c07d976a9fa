"""Each area's rate under a mixed model of counts."""

import numpy as np
import scipy.sparse as sp

from carpm.base import Array
from carpm.latent.families import Family
from carpm.neighbors import indicators
from carpm.tables.design import Design


class AreaRates:
    """The mean of the inverse link by size, over an area's own rows or over the whole map's.

    `size` is given for all the design's rows, and `trend` holds the slopes that the field leaves to β.
    """

    def __init__(self, design: Design, family: Family, size: Array, trend: Array) -> None:
        self.design, self.family, n = design, family, len(design.ids)
        weights = size + 1e-300
        shares = weights / np.bincount(design.positions, weights, n)[design.positions]
        self.average = indicators(design.positions, n) @ sp.diags_array(shares)
        # A row with no size stands for its area only where areas have one row each, and not one for each stratum.
        self.lacks_rows = np.bincount(design.positions, weights if design.labels.is_unique else size, n) == 0
        # Columns of X that are slopes of the field's trend are known for every area.
        plane = np.column_stack([np.ones(n), trend])
        over_areas = plane @ np.linalg.lstsq(plane[design.positions], design.X)[0]
        of_place = np.abs(over_areas[design.positions] - design.X).max(axis=0) < 1e-6 * np.ptp(design.X, axis=0)
        self.place_columns = over_areas * of_place
        self.patterns, pattern = np.unique(design.X * ~of_place, axis=0, return_inverse=True)
        self.mix = np.bincount(pattern.ravel(), size) / size.sum()

    def own(self, beta: Array, spatial: Array | None) -> Array:
        """For each draw. An area with no rows gets its `standardised` rate."""
        eta = self.design.X @ beta.T
        if spatial is not None:
            eta += spatial.T[self.design.positions]
        rates = (self.average @ self.family.inverse_link(eta)).T
        if self.lacks_rows.any():
            rates[:, self.lacks_rows] = self.standardised(beta, spatial, self.lacks_rows)
        return rates

    def standardised(self, beta: Array, spatial: Array | None, areas: Array | slice = slice(None)) -> Array:
        """With the whole map's mix of covariates."""
        shifts = (self.place_columns[areas] @ beta.T).T
        if spatial is not None:
            shifts += spatial[:, areas]
        return self.family.mean_rate(beta @ self.patterns.T, self.mix, shifts)

"""A mixed model's η = Xβ + offset + Σ Z·effect, for some rows: in its graph, and at a fit's draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse, joint_codes
from carpm.compat import Tensor
from carpm.linalg.in_place import add_sparse_product
from carpm.models.recipe import Samples
from carpm.ops.sparse import matvec


class LinearPredictor(NamedTuple):
    X: Array
    offset: Array
    designs: dict[str, Sparse]  # by the name of a variable

    def of_rows(self, rows: Array | slice) -> "LinearPredictor":
        return LinearPredictor(self.X[rows], self.offset[rows], {name: Z[rows] for name, Z in self.designs.items()})

    def expression(self, variables: Mapping[str, Tensor]) -> Tensor:
        eta = matvec(sp.csr_array(self.X), variables["beta"])
        if self.offset.any():
            eta += self.offset
        return sum((matvec(design, variables[name].flatten()) for name, design in self.designs.items()), eta)

    def by_row(self, samples: Samples) -> Array:
        """Return it with a column for each draw."""
        eta = self.X @ samples["beta"].T
        if self.offset.any():
            eta += self.offset[:, None]
        for name, design in self.designs.items():
            add_sparse_product(eta, design, samples[name].reshape(eta.shape[1], -1).T)
        return eta

    def __call__(self, samples: Samples) -> Array:
        """Return it with a row for each draw."""
        return np.ascontiguousarray(self.by_row(samples).T)

    def distinct(self) -> tuple[Array, Array]:
        """Return the first of each set of rows that have the same η, and each row's set."""
        rng = np.random.default_rng(0)
        marks = [design @ rng.random(design.shape[1]) for design in self.designs.values()]
        sets = joint_codes(*self.X.T, self.offset, *marks)
        return np.unique(sets, return_index=True)[1], sets

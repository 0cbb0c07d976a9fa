"""The posterior of each block of x at one θ, given the smaller blocks, with the larger ones integrated out.

Values are at each block's own scale, and on its field's own coordinates.
"""

from collections.abc import Callable, Sequence

import numpy as np

from carpm.base import Array, Sparse
from carpm.latent.gaussian import LatentGaussian
from carpm.latent.model import LatentGaussianModel
from carpm.latent.nodes import Node

PROBES = 100
MOST_FOLLOWED = 100  # values of the small blocks


class Conditionals:
    def __init__(
        self,
        model: LatentGaussianModel,
        centre: Node,
        rotations: Sequence[Sparse],
        prior_draw: Callable[[int, np.random.Generator], Array],
    ) -> None:
        """Each block's results are on its rotation. `prior_draw` gives a block at unit scale."""
        self.model, self.sites, self.rotations, self.prior_draw = model, centre.start.sites, rotations, prior_draw
        (self.problem,), weights = model.problems(centre.u[None]), model.functions.weights(centre.u[None])
        self.scales, self.variances = model.scales(weights)[:, 0], model.variances(centre.u[None])[0]
        self.X, self.gaussian, blocks = model.covariates[model.site_rows], self._gaussian([]), model.blocks
        self.designs = [
            block.predictor.of_rows(model.site_rows).at(weights.loadings[0] / scale, len(block.columns))
            for block, scale in zip(blocks, self.scales)
        ]
        self.order = sorted(
            range(len(blocks)), key=lambda k: (len(blocks[k].columns), blocks[k].field.kind != "structured")
        )
        self.small = self.order[
            : np.searchsorted(np.cumsum([len(blocks[k].columns) for k in self.order]), MOST_FOLLOWED, "right")
        ]
        self.beta, self.beta_root = (
            model.system.to_beta @ part for part in (self.gaussian.mean[1], self.gaussian.root)
        )

    def _gaussian(self, frozen: Sequence[int]) -> LatentGaussian:
        """Return the posterior with some of the blocks all but held at zero."""
        counts = [len(block.field.matrices) + 1 for block in self.model.blocks]
        stiffness = np.repeat([1e10 if k in frozen else 1.0 for k in range(len(counts))], counts)
        return self.problem._replace(coefficients=stiffness * self.problem.coefficients).gaussian(self.sites)

    def _values(self, z: Array) -> list[Array]:
        """Return each block's values, for columns of the sparse variables."""
        pairs = zip((block.field.basis for block in self.model.blocks), self.model.system.values)
        return [z[values] if basis is None else basis @ z[values] for basis, values in pairs]

    def later_variance_and_shifts(self, k: int) -> tuple[Array, Array]:
        """Return what the later blocks add to the variance of each value, and the shifts that put its mean right.

        Those are a constant, and then a column for each coefficient and each value of an earlier small block.
        """
        design, place, weight = self.designs[k] @ self.rotations[k], self.order.index(k), self.sites.precision[:, None]
        columns = np.hstack([self.X, *(self.designs[j].toarray() for j in self.small[:place])])
        total, Z = design.power(2).T @ weight + 1e-300, self.gaussian.system.Z
        variance = self._loss_of_information(k, design)[:, None] / total

        def shift(means: list[Array], scores: Array) -> Array:
            remaining = sum(self.designs[j] @ means[j] for j in self.order[place:])
            return (
                self.rotations[k].T @ means[k]
                - design.T @ (weight * remaining) / total
                + variance * (design.T @ scores)
            )

        moves = -self._gaussian(self.small[:place]).factor.solve(Z.T @ (weight * columns))
        slopes, means = (
            shift(self._values(moves), -weight * (columns + Z @ moves)),
            self._values(self.gaussian.mean[0][:, None]),
        )
        followed = np.vstack([self.beta[:, None], *(means[j] for j in self.small[:place])])
        constant = shift(means, self.sites.score(self.gaussian.eta)[:, None]) - slopes @ followed
        return variance[:, 0], np.hstack([constant, slopes])

    def _loss_of_information(self, k: int, design: Sparse) -> Array:
        """Simulated data show how much of each value's score the later blocks leave to it."""
        count, weight, Z = self.order.index(k) + 1, self.sites.precision[:, None], self.gaussian.system.Z
        if count == len(self.order):
            return np.zeros(design.shape[1])
        rng, factor = np.random.default_rng(0), self._gaussian(self.order[:count]).factor
        scores = noise = np.sqrt(weight) * rng.standard_normal((len(weight), PROBES))
        for j in self.order[count:]:
            draws = self.scales[j] * np.transpose([self.prior_draw(j, rng) for _ in range(PROBES)])
            scores = scores + weight * (self.designs[j] @ draws)
        scores -= weight * (Z @ factor.solve(Z.T @ scores))
        before, after = (np.square(design.T @ part).sum(axis=1) + 1e-300 for part in (noise, scores))
        return np.maximum(before / after - 1, 0)

    def levels(self, is_free: Sequence[bool]) -> list[tuple[Array, list[int]]]:
        """Return the blocks whose mean is free and repeats some covariates, by its direction in standardised β."""
        levels: dict[bytes, tuple[Array, list[int]]] = {}
        for k in np.flatnonzero(is_free).tolist():
            column, system = self.designs[k].sum(axis=1), self.model.system
            gamma = np.linalg.lstsq(system.basis, column)[0]
            if column.any() and np.allclose(system.basis @ gamma, column, atol=1e-6 * np.abs(column).max()):
                levels.setdefault(column.tobytes(), (np.linalg.solve(self.gaussian.root, gamma), []))[1].append(k)
        return list(levels.values())

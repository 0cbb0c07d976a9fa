"""Joint draws of the terms and β, given draws of θ.

The draws of θ are put in groups, and each group shares one factorisation. A Gaussian draw is then moved, to its own
θ and to the skewness of the tilted distributions, by one solve with that factor. The move is the covariance times a
gradient, so it keeps the constraints, and it leaves alone whatever the data fix.
"""

from collections.abc import Iterator

import numpy as np

from carpm.base import Array, CarpmError, checkpoint
from carpm.latent.draw_groups import LARGEST_RATIO, Group
from carpm.latent.expectation_propagation import Approximation, Problem, approximate
from carpm.latent.model import LatentModel
from carpm.latent.skewness import cornish_fisher, skewing_scores
from carpm.linalg.in_place import add_product, add_sparse_product

BLOCK = 32  # draws that are made together
PARABOLA_FROM = 0.12  # spread of a log scale within a group, below which a line leaves errors under 0.5%


class GroupSampler:
    def __init__(self, model: LatentModel, group: Group, node_means: Array) -> None:
        found = solved(group.problem)
        self.model, self.group, self.approximation = model, group, found
        # Each member's mean is the centre's, plus its loadings times the changes.
        self.mean = np.concatenate(found.next_mean)
        if group.node_weights is None:
            self.loadings, self.changes = group.offsets, self._own_slopes(self.mean)
        else:
            self.loadings, self.changes = group.node_weights, node_means
        self.polynomial, self.skewness = cornish_fisher(found.tilted), largest_skewness(model, found)
        self._scratch = np.empty((2, 0))

    def pilot(self) -> dict[str, Array]:
        """A few draws at the centre, to show the shapes and the spread."""
        u, loadings = np.tile(self.group.centre, (BLOCK, 1)), np.zeros((BLOCK, len(self.changes)))
        return self._draw(u, loadings, np.random.default_rng(0))

    def blocks(self) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Positions among the draws; and for those, θ, `beta` and each term at unit scale, with a row for each draw.

        Each block overwrites the terms of the one before.
        """
        group, rng = self.group, np.random.Generator(np.random.SFC64(self.group.seed))
        step = BLOCK * max(1, 6000 // (self.model.system.size + len(self.model.rows.low)))
        for start in range(0, len(group.members), step):
            checkpoint()
            block = slice(start, start + step)
            yield group.members[block], self._draw(group.u[block], self.loadings[block], rng)

    def _two_arrays(self, count: int) -> list[Array]:
        """Each with a row for each variable. They are used again, since fresh memory is slow to touch."""
        size = len(self.mean)
        if self._scratch.shape[1] < size * count:
            self._scratch = np.empty((2, size * count))
        return [part[: size * count].reshape(size, count) for part in self._scratch]

    def _own_slopes(self, mean: Array) -> Array:
        """From the means at the group's outermost members."""
        group = self.group
        outermost = np.unique([group.offsets.argmin(axis=0), group.offsets.argmax(axis=0)])
        means = [solved(self.model.problem(u, group.problem.start)).next_mean for u in group.u[outermost]]
        return np.linalg.lstsq(group.offsets[outermost], [np.concatenate(m) - mean for m in means], rcond=0.03)[0]

    def _noise_scores(self, u: Array, deviations: Array) -> Array:
        """The gradients that rescale what each row's own noise leaves in η, from the centre's to that of each draw."""
        rows, gaussian = self.model.rows, self.approximation.gaussian
        columns = rows.low[:, None], gaussian.eta[:, None], rows.size[:, None]
        values = self.group.problem.auxiliary, self.model.theta(u)[str(rows.family.auxiliary)]
        before, now = (rows.family.score_and_information(*columns, value)[1] + 1e-300 for value in values)
        return gaussian.sites.precision[:, None] * deviations * (np.sqrt(before / now) - 1)

    def _rescaling_forces(self, z: Array, ratios: Array, out: Array) -> Array:
        """The gradients that change each term's scale by its ratio r.

        A direction whose precision has a share s from that prior must grow by (s/r² + 1 − s)^(−½), and covariance ×
        prior precision multiplies it by s. A line in s is right at 0 and 1. A parabola is right at ½ too.
        """
        gaussian, blocks = self.approximation.gaussian, self.model.system.blocks

        def by_term(forces: Array, factors: Array) -> Array:
            for block, factor in zip(blocks, factors):
                forces[block] *= factor
            return forces

        out.fill(0)
        add_sparse_product(out, gaussian.prior_precision, z)
        if np.square(np.log(ratios)).mean(axis=1).max(initial=0) < PARABOLA_FROM**2:
            return by_term(out, ratios - 1)
        bends = np.maximum(2 * ratios + 2 - 4 * ratios * np.sqrt(2 / (1 + ratios**2)), 0)
        roots, no_scores = np.sign(ratios - 1) * np.sqrt(bends), np.zeros((len(gaussian.eta), z.shape[1]))
        first = gaussian.response(no_scores, by_term(out.copy(), roots))[0]
        return by_term(out, ratios - 1 - bends) + by_term(gaussian.prior_precision @ first, roots)

    def _draw(self, u: Array, loadings: Array, rng: np.random.Generator) -> dict[str, Array]:
        model, system, gaussian = self.model, self.model.system, self.approximation.gaussian
        for_noise, for_forces = self._two_arrays(len(u))
        z, gamma = gaussian.deviations(rng.standard_normal(out=for_noise))
        scores = gaussian.predictor(z, gamma)
        noise_scores = self._noise_scores(u, scores) if model.rows.family.overdispersion else None
        scores = skewing_scores(gaussian, self.polynomial, scores, self.skewness)
        if noise_scores is not None:
            scores += noise_scores
        scales = model.scales(self.group.centre)[:, None]
        ratios = np.clip(model.scales(u) / scales, 1 / LARGEST_RATIO, LARGEST_RATIO)
        z_move, gamma_move = gaussian.response(scores, self._rescaling_forces(z, ratios, for_forces[: system.size]))
        gamma += gamma_move + self.mean[system.size :, None] + (loadings @ self.changes[:, system.size :]).T
        drawn = {"beta": (system.to_beta @ gamma).T, **model.theta(u)}
        for k, (term, values) in enumerate(zip(model.terms, system.values)):
            effect = z[values]
            effect += z_move[values]
            if self.group.is_faint[k]:  # its mean is then proportional to its variance
                effect += self.mean[values, None] * ratios[k] ** 2
            else:
                effect += self.mean[values, None]
                add_product(effect, self.changes[:, values].T, loadings.T)
            effect /= scales[k] * ratios[k]
            drawn[term.name] = effect.T
        return drawn


def solved(problem: Problem) -> Approximation:
    found = approximate(problem)
    if found is None:
        raise CarpmError("Expectation propagation broke down within the posterior. Use method='nuts'.")
    return found


def largest_skewness(model: LatentModel, approximation: Approximation) -> float:
    """Among the rows, the coefficients and the cells.

    The skewness of a linear function is near Σ r³γ, over its correlations with η.
    """
    gaussian, skewness = approximation.gaussian, approximation.tilted.skewness
    if not model.rows.family.counts:
        return 0.0
    root = model.system.to_beta @ gaussian.root
    correlations = gaussian.residual_basis @ gaussian.root @ (root.T / np.linalg.norm(root, axis=1))
    of_beta, of_cells = skewness / gaussian.variance**1.5 @ correlations**3, approximation.shared_cumulants()[0]
    return float(max(np.abs(skewness).max(), np.abs(of_beta).max(), np.sqrt(np.abs(of_cells).max())))

"""Joint draws of x, given draws of θ.

The draws of θ are put in groups, and each group shares the covariance Σ of its centre. A draw z ~ N(0, Σ) becomes

    m(θ) + z + Σ·[(r − 1)·Qz + A'·(skewing scores + τ·(√g − 1)·Az)],

where m is interpolated between the nodes, r is each block's scale over the centre's, and g is the growth of each site's
variance. The move is Σ times a gradient, so it keeps the constraints, and it leaves alone whatever the data fix.
"""

from collections.abc import Iterator

import numpy as np

from carpm.base import Array, checkpoint
from carpm.latent.approximation import solved
from carpm.latent.draw_groups import LARGEST_RATIO, Group
from carpm.latent.expectation_propagation import noise_growth
from carpm.latent.model import LatentGaussianModel
from carpm.latent.predictor import as_slice
from carpm.latent.skewness import cornish_fisher, skewing_scores
from carpm.linalg.in_place import add_product, add_sparse_product, whole_lines

BATCH = 32  # draws that are made together
PARABOLA_FROM = 0.12  # spread of a log scale within a group, below which a line leaves errors under 0.5%
MOST_ERROR = 0.1  # of the interpolated η at the centre, in standard deviations


class GroupSampler:
    def __init__(self, model: LatentGaussianModel, group: Group, node_means: Array) -> None:
        self.model, self.group = model, group
        self.point = point = solved(group.problem, group.start)
        self.mean = np.concatenate(point.next_mean)
        # Each member's mean is the centre's, plus its weights times the changes.
        self.weights, self.changes = group.node_weights - group.node_weights[group.centre], node_means
        error = np.split(group.node_weights[group.centre] @ node_means - self.mean, [model.system.size])
        if np.mean(point.gaussian.predictor(*error) ** 2 / point.gaussian.variance) > MOST_ERROR**2:
            self.weights = group.places - group.places[group.centre]
            self.changes = self._own_slopes()
        variances = np.split(group.variances, [len(model.blocks)])
        self.ratios, self.noises = np.sqrt(variances[0] / variances[0][:, [group.centre]]), variances[1]
        self.polynomial, self.skewness = cornish_fisher(point.tilted), point.largest_skewness()
        self._scratch = np.empty(0)

    def batches(self) -> Iterator[Array]:
        """Yield the members that are best drawn together."""
        step = BATCH * max(1, 26_000 // (self.model.system.size + len(self.model.rows)))
        for start in range(0, len(self.group.u), step):
            checkpoint()
            yield np.arange(start, min(start + step, len(self.group.u)))

    def _arrays(self, count: int) -> list[Array]:
        """Return two with a row by variable and one by site. They are reused, since fresh memory is slow to touch."""
        ends = count * np.cumsum([len(self.mean), len(self.mean), len(self.point.gaussian.eta)])
        if len(self._scratch) < ends[-1]:
            self._scratch = whole_lines(ends[-1])
        return [part.reshape(-1, count) for part in np.split(self._scratch, ends)[:3]]

    def _own_slopes(self) -> Array:
        """Fit the mean's slopes to its values at the group's outermost members."""
        outermost = np.unique([self.weights.argmin(axis=0), self.weights.argmax(axis=0)])
        means = [
            solved(problem, self.group.start).next_mean for problem in self.model.problems(self.group.u[outermost])
        ]
        return np.linalg.lstsq(self.weights[outermost], [np.concatenate(m) - self.mean for m in means], rcond=0.03)[0]

    def _noise_scores(self, members: Array, deviations: Array) -> Array:
        """Return the gradients that rescale what each row's own noise leaves in η."""
        precision = self.point.gaussian.sites.precision[:, None]
        noises = self.model.to_site_noises @ self.noises[:, members]
        return (
            precision * deviations * (np.sqrt(noise_growth(precision, self.group.problem.noises[:, None], noises)) - 1)
        )

    def _rescaling_forces(self, z: Array, ratios: Array, out: Array) -> Array:
        """Return the gradients that change each block's scale by its ratio r.

        A direction whose precision has a share s from that prior must grow by (s/r² + 1 − s)^(−½), and covariance ×
        prior precision multiplies it by s. A line in s is right at 0 and 1. A parabola is right at ½ too.
        """
        gaussian, blocks = self.point.gaussian, self.model.system.blocks

        def by_block(forces: Array, factors: Array) -> Array:
            for block, factor in zip(blocks, factors):
                forces[block] *= factor
            return forces

        out.fill(0)
        add_sparse_product(out, gaussian.prior_precision, z)
        if np.square(np.log(ratios)).mean(axis=1).max(initial=0) < PARABOLA_FROM**2:
            return by_block(out, ratios - 1)
        bends = np.maximum(2 * ratios + 2 - 4 * ratios * np.sqrt(2 / (1 + ratios**2)), 0)
        roots = np.sign(ratios - 1) * np.sqrt(bends)
        first = gaussian.response_to_forces(by_block(out.copy(), roots))[0]
        return by_block(out, ratios - 1 - bends) + by_block(gaussian.prior_precision @ first, roots)

    def draw(self, members: Array, rng: np.random.Generator) -> Array:
        """Return a column of x for each."""
        model, system, gaussian = self.model, self.model.system, self.point.gaussian
        for_noise, for_forces, for_scores = self._arrays(len(members))
        z, gamma = gaussian.deviations(rng.standard_normal(out=for_noise))
        scores, weights = gaussian.predictor(z, gamma, for_scores), self.weights[members].T
        noise_scores = self._noise_scores(members, scores) if self.noises.any() else None
        scores = skewing_scores(gaussian, self.polynomial, scores, self.skewness)
        if noise_scores is not None:
            scores += noise_scores
        ratios = np.clip(self.ratios[:, members], 1 / LARGEST_RATIO, LARGEST_RATIO)
        z_move, gamma_move = gaussian.response(scores, self._rescaling_forces(z, ratios, for_forces[: system.size]))
        x = np.empty((model.width, len(members)))
        gamma += gamma_move + self.mean[system.size :, None] + self.changes[:, system.size :].T @ weights
        x[model.border] = system.to_beta @ gamma
        for k, (block, values) in enumerate(zip(model.blocks, system.values)):
            effect = z[values]
            effect += z_move[values]
            if self.group.is_faint[k]:  # its mean is then proportional to its variance
                effect += self.mean[values, None] * ratios[k] ** 2
            else:
                effect += self.mean[values, None]
                add_product(effect, self.changes[:, values].T, weights)
            effect *= self.ratios[k, members] / ratios[k] / self.group.scales[k, members]
            x[as_slice(block.columns)] = effect if block.field.basis is None else block.field.basis @ effect
        return x

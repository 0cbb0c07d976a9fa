"""Rewrite a latent Gaussian model so that NUTS sees each block of x through its approximate posterior.

Only the sampler's speed depends on this, and never the posterior. The blocks are added from the smallest to the
largest. Each sees the sites at the mode of θ, given the blocks before it, and roughly with those after it integrated
out. With s its scale, R its design over s, and r the sites' scores so far, its log likelihood is taken to be

    b·x − w·x²/2,    w = s²·t/(1 + V·t),    b = s·(R'r + t·shift)/(1 + V·t),    t = diag(R'τR).

V is what the later blocks add to the variance of each value. The shift makes the mean follow the coefficients and the
small blocks exactly, since a few directions that are far out would slow all the rest.
"""

from itertools import combinations_with_replacement

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy.special import softmax

from carpm.base import Array, Sparse, Workers
from carpm.compat import Tensor
from carpm.distributions.effects import SteeredField
from carpm.distributions.gmrf import GMRF
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.temporal import IndependentField
from carpm.distributions.transforms.affine import Affine, StretchedAffine
from carpm.graph.reading import Reading
from carpm.graph.rewrite import Rewrite
from carpm.hyperparameters.modes import Mode
from carpm.latent.approximation import NoPosterior, modes_of
from carpm.latent.conditionals import Conditionals
from carpm.latent.nodes import Node
from carpm.latent.predictor import Block, Predictor
from carpm.ops.sparse import matvec

STARTS, DISPERSION = 64, 1.5  # in standard deviations of θ
MOST_LOADINGS = 12  # of a block


def steered(reading: Reading) -> pm.Model | None:
    """Return the model in those coordinates, with chains that start round every mode; or None if it has none."""
    model = reading.description
    if not all(_can_steer(block, reading.innovations[block.source].law) for block in model.blocks):
        return None
    try:
        with Workers(1) as workers:
            search, _, modes = modes_of(model, workers)
            rewrite = _Steering(reading, search.nearest(modes[0].u)).rewritten()
    except NoPosterior:
        return None
    u = _starts(modes)
    u = u[np.isfinite(reading.theta.log_prior(u) + reading.half_logdet(u))]
    if len(u):
        rewrite.start_at(dict(zip(reading.theta.rvs, reading.theta.at(u))))
    return rewrite.finished()


def _can_steer(block: Block, law: GMRF | None) -> bool:
    has_too_many_constraints = law and law.null and law.null.columns is None and block.field.basis is None
    return law is not None and not has_too_many_constraints and len(block.loadings) <= MOST_LOADINGS


def _starts(modes: list[Mode]) -> Array:
    masses = softmax([mode.value + np.linalg.slogdet(mode.root)[1] for mode in modes])
    noise = DISPERSION * np.random.default_rng(0).standard_normal((STARTS, len(modes[0].u)))
    return np.vstack([mode.u + noise @ mode.root.T for mode, mass in zip(modes, masses) if mass > 0.01])


class _Steering:
    def __init__(self, reading: Reading, centre: Node) -> None:
        self.reading, self.model, self.rewrite = reading, reading.description, Rewrite(reading.model)
        self.loadings, innovations = (
            self.rewrite[reading.loadings],
            [reading.innovations[b.source] for b in self.model.blocks],
        )
        self.fields: list[GMRF] = [
            part.law if part.law and block.field.kind == "structured" else IndependentField(len(block.columns))
            for block, part in zip(self.model.blocks, innovations)
        ]
        self.laws, self.theta = (
            [*map(SteeredField, self.fields)],
            [[*map(self.rewrite.__getitem__, p.theta)] for p in innovations],
        )
        self.values = [[value[0] for value in reading.function(list(p.theta))(centre.u[None])] for p in innovations]
        self.centre = Conditionals(self.model, centre, [law.change.rotation for law in self.laws], self._prior_draws)
        self.scales = [self._scale(block.loadings) for block in self.model.blocks]

    def _prior_draws(self, k: int, rng: np.random.Generator) -> Array:
        return self.fields[k].standard_draw(rng, *self.values[k])

    def _scale(self, own: Array) -> Tensor:
        return pt.sqrt(pt.square(self.loadings[own]).sum()) if len(own) > 1 else self.loadings[own.sum()]

    def rewritten(self) -> Rewrite:
        model, centre, (precision, information) = self.model, self.centre, self._sites()
        eta, followed = self.rewrite[self.reading.offsets][model.site_rows], [np.ones(1)]
        parts = []
        if len(model.border):
            followed.append(self._border())
            eta += matvec(sp.csr_array(centre.X), followed[-1])
            parts.append((model.border, followed[-1]))
        for k in centre.order:
            block, scale, designs = model.blocks[k], self.scales[k], self._designs(k)
            total = sum(
                (1 if A is B else 2) * a * b * matvec((A * B).T, precision)
                for (a, A), (b, B) in combinations_with_replacement(
                    [(a, A @ centre.rotations[k]) for a, A in designs], 2
                )
            )
            scores = sum(a * matvec((A @ centre.rotations[k]).T, information - precision * eta) for a, A in designs)
            variance, shifts = centre.later_variance_and_shifts(k)
            shrinkage = 1 / (1 + variance * self._growth(k) * total)
            site = (
                scale**2 * total * shrinkage,
                scale * (scores + total * (shifts @ pt.concatenate(followed))) * shrinkage,
            )
            x = self.rewrite.model.register_rv(self.laws[k].dist(*site, *self.theta[k]), f"carpm_block_{k}")
            eta += scale * sum(a * matvec(A, x) for a, A in designs)
            followed += [scale * x] if k in centre.small else []
            parts.append((block.columns, x))
        self._define_latent(parts)
        return self.rewrite

    def _sites(self) -> tuple[Tensor, Tensor]:
        """They follow the families' noises."""
        (precision, information), before = self.centre.sites, self.centre.problem.noises
        if not before.any():
            return pt.as_tensor(precision), pt.as_tensor(information)
        other = np.maximum(1 / (precision + 1e-100) - before, 0)
        ratio = (other + before) / (other + matvec(self.model.to_site_noises, self.rewrite[self.reading.noises]))
        return ratio * precision, ratio * information

    def _designs(self, k: int) -> list[tuple[Tensor | float, Sparse]]:
        """Return a block's design over its scale, as a sum of fixed matrices with their weights."""
        block = self.model.blocks[k]
        if len(block.loadings) < 2:
            return [(1.0, self.centre.designs[k])]
        own, unit = block.predictor.of_rows(self.model.site_rows), np.eye(block.loadings.max() + 1)
        return [(self.loadings[j] / self.scales[k], own.at(unit[j], len(block.columns))) for j in block.loadings]

    def _growth(self, k: int) -> Tensor | float:
        """Return the later blocks' variance over what it is at the centre."""
        centre = self.centre
        later = centre.order[centre.order.index(k) + 1 :]
        shares = centre.variances[later] / centre.variances[later].sum()
        return sum(share * (self.scales[j] / centre.scales[j]) ** 2 for j, share in zip(later, shares))

    def _border(self) -> Tensor:
        """Its spread widens with the blocks whose mean can stand in for a coefficient."""
        directions, stretches = [], []
        for direction, blocks in self.centre.levels([field.null is None for field in self.fields]):
            now = sum(self.scales[k] ** 2 * self.fields[k].intercept_variance(*self.theta[k]) for k in blocks)
            before = sum(
                self.centre.scales[k] ** 2 * self.fields[k].intercept_variance(*self.values[k]) for k in blocks
            )
            share = min(before * direction @ direction, 0.999)
            directions.append(direction / np.linalg.norm(direction))
            stretches.append(pt.sqrt(1 - share + share * now / before))
        rotation = Affine(self.centre.beta, self.centre.beta_root)
        change = StretchedAffine(rotation, directions) if directions else rotation
        law = FlatPrior(self.model.border.shape, change, (0,) * len(stretches))
        beta = self.rewrite.model.register_rv(law.dist(*stretches), "carpm_border")
        if not self.model.is_flat.all():
            pm.Potential(
                "carpm_border_prior",
                -pt.square(beta[np.flatnonzero(~self.model.is_flat)]).sum() / 2,
                self.rewrite.model,
            )
        return beta

    def _define_latent(self, parts: list[tuple[Array, Tensor]]) -> None:
        """`parts` are columns of x, with their values."""
        rewrite = self.rewrite
        for rv, gaussian in self.reading.latent.items():
            own = self.reading.walk.own[rv]
            loadings = rewrite[self.reading.in_theta(own.loadings)]
            terms = [
                _times(own.terms.of_columns(columns), loadings, x)
                for columns, x in parts
                if np.isin(own.terms.columns, columns).any()
            ]
            rewrite.define(rv, rewrite[gaussian.mean] + sum(terms[1:], terms[0]).reshape(own.shape))
            if gaussian.has_site:
                prior = rv.owner.clone_with_new_inputs([rewrite[given] for given in rv.owner.inputs]).outputs[rv.index]
                pm.Potential(f"carpm_prior_of_{rv.name}", pm.logp(prior, rewrite[rv], warn_rvs=False), rewrite.model)


def _times(predictor: Predictor, loadings: Tensor, x: Tensor) -> Tensor:
    if len(own := np.unique(predictor.loadings)) > 1:
        return matvec(predictor.matrix, loadings[predictor.loadings] * x[predictor.columns])
    return loadings[own[0]] * matvec(predictor.at(np.ones(own[0] + 1), x.type.shape[0]), x)

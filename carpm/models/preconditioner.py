"""The Gaussian through which NUTS sees a mixed model. Only its speed depends on this, and never the posterior.

The effects are added from the smallest to the largest. Each sees the sites of expectation propagation at the mode of θ,
given the effects before it, and roughly with those after it integrated out. Its mean follows β and the small
effects exactly, since a few directions that are far out would slow all the rest.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.logprob.transforms import Transform

from carpm.base import Array, CarpmError, Sparse, Workers, orthonormal, showing
from carpm.compat import Tensor
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.transforms.affine import Affine, InterceptScaledAffine, LateAffine, StretchedAffine
from carpm.latent.gaussian import LatentGaussian, Sites
from carpm.latent.hyperposterior import Explorer
from carpm.latent.model import LatentModel
from carpm.latent.terms import Theta
from carpm.models.effect import Effect
from carpm.models.identifiability import spans
from carpm.models.latent_description import LatentDescription
from carpm.ops.chebyshev import LazyConstant
from carpm.ops.sparse import matvec

PROBES, STARTS = 100, 64
MOST_FOLLOWED = 100  # values of the small effects


class Centre(NamedTuple):
    """Where the likelihood is expanded."""

    eta: Array
    auxiliary: float
    sites: Sites
    theta: Theta
    draws: Theta  # from the normal that has the posterior's curvature there
    model: LatentModel | None = None


class Preconditioner:
    """All that needs expectation propagation is worked out only if NUTS runs."""

    def __init__(self, description: LatentDescription) -> None:
        self.description, self.rows = description, description.rows
        self.order = sorted(description.sampled, key=lambda effect: (effect.field.shape[0], effect is description.main))
        sizes = np.cumsum([effect.field.shape[0] for effect in self.order])
        self.small = self.order[: np.searchsorted(sizes, MOST_FOLLOWED, "right")]

    @cached_property
    def centre(self) -> Centre:
        """Expectation propagation at the mode of θ; failing that, the initial fit."""
        with suppress(CarpmError), showing(False), Workers(1) as workers:
            explorer = Explorer(self.description.model(), workers)
            mode, model = explorer.first_mode(), explorer.model
            node = explorer.nearest(mode.u)
            if node.has_settled and node.start.sites is not None:
                u = mode.u + np.random.default_rng(0).standard_normal((STARTS, len(mode.u))) @ mode.root.T
                draws = model.theta(u[np.isfinite(model.log_prior(u))])
                return Centre(node.start.eta, node.start.auxiliary, node.start.sites, model.theta(mode.u), draws, model)
        eta, auxiliary = self.description.initial.eta, self.description.initial.auxiliary
        score, weight = self.rows.score_and_information(eta, auxiliary)
        return Centre(eta, auxiliary, Sites(weight, score + weight * eta), {}, {})

    def sites(self, auxiliary: Tensor | None) -> tuple[Tensor, Tensor]:
        """The centre's precisions and information. They follow the family's parameter."""
        rows = self.rows
        by_row = LazyConstant(self._centre_by_row, (4, len(rows.low)))()
        precision, information, eta, weight = (by_row[k] for k in range(4))
        if auxiliary is None:
            return precision, information
        ratio = (rows.family.score_and_information(rows.low, eta, rows.size, auxiliary)[1] + 1e-12) / weight
        ratio = pt.where(rows.is_censored, 1.0, ratio)
        return ratio * precision, ratio * information

    def site_of(self, effect: Effect, weight: Tensor, score: Tensor, earlier: list[Tensor]) -> tuple[Tensor, Tensor]:
        """An effect's weights and information vector.

        They come from the rows' weights, their scores before it is added, and β and the `earlier` effects.
        """
        design = self._rotated(effect)
        total, information_vector = matvec(design.power(2).T, weight), matvec(design.T, score)
        if self.description.has_only_main_field:
            return total, information_vector
        followed = pt.concatenate([np.ones(1), *earlier[: 1 + len(self.small)]])
        variance = LazyConstant(partial(self._later_variance, effect), (design.shape[1],))()
        shift = LazyConstant(partial(self._shifts, effect), (design.shape[1], None))() @ followed
        return total / (1 + variance * total), (information_vector + total * shift) / (1 + variance * total)

    def for_beta(self, theta: Theta, weight: Tensor | None) -> tuple[Callable[[], Tensor], Transform]:
        """Its flat prior, which widens with the effects that can stand in for it; and a transform for any other."""
        description, rows = self.description, self.rows
        initial, p = description.initial, description.X.shape[1]
        if description.has_only_main_field:
            rotation, scale = Affine(initial.beta, initial.beta_root), pt.as_tensor(1.0)
            if description.main is not None and weight is not None:
                initial_weight = rows.score_and_information(initial.eta, initial.auxiliary)[1]
                initial_variance = 1 / initial_weight.sum() + initial.variance / rows.n
                scale = pt.sqrt((1 / weight.sum() + description.main.level_variance(theta)) / initial_variance)
            flat = FlatPrior((p,), InterceptScaledAffine(rotation, description.X), ndims_params=(0, 0))
            return partial(flat.dist, scale, 0.0), rotation
        shapes = (p,), (p, p), (p, p), ()
        late = LateAffine(*(LazyConstant(partial(self._of_beta, k), shape)() for k, shape in enumerate(shapes)))
        directions, scales = [], []
        for column, effects in self._by_level():
            stretch = LazyConstant(partial(self._stretch, column, effects), (p + 2,))()
            directions.append(stretch[:p])
            scales.append(pt.sqrt(stretch[p] + stretch[p + 1] * sum(e.level_variance(theta) for e in effects)))
        scales = scales or [pt.as_tensor(1.0)]
        flat = FlatPrior((p,), StretchedAffine(late, directions), ndims_params=(0,) * len(scales))
        return partial(flat.dist, *scales), late

    def _centre_by_row(self) -> Array:
        rows, (eta, auxiliary, sites, *_) = self.rows, self.centre
        weight = rows.family.score_and_information(rows.low, eta, rows.size, auxiliary)[1] + 1e-12
        return np.array([*sites, eta, weight])

    def _rotated(self, effect: Effect) -> Sparse:
        return sp.csr_array(effect.design[self.description.used] @ effect.rotation())

    def _gaussian(self, frozen: list[Effect]) -> LatentGaussian:
        """At the centre, with some of the effects all but held at zero."""
        *_, sites, theta, _, model = self.centre
        assert model is not None
        shrunk = {effect.parameters[0]: 1e-5 * theta[effect.parameters[0]] for effect in frozen}
        return LatentGaussian(model.system, model.coefficients({**theta, **shrunk}), sites)

    def _effects_at(self, z: Array) -> dict[str, Array]:
        """From columns of the sparse variables to columns of each effect's values."""
        *_, theta, _, model = self.centre
        assert model is not None
        units = {term.name: z[values].T / term.scale(theta) for term, values in zip(model.terms, model.system.values)}
        return {e.name: e.from_terms({**theta, **units}).reshape(z.shape[1], -1).T for e in self.order}

    @cached_property
    def _posterior(self) -> tuple[dict[str, Array], Array, Array]:
        """At the centre: the effects' means, and β's with the root of its covariance."""
        if self.centre.model is None:
            return {}, self.description.initial.beta, self.description.initial.beta_root
        gaussian, to_beta = self._gaussian([]), self.centre.model.system.to_beta
        return self._effects_at(gaussian.mean[0][:, None]), to_beta @ gaussian.mean[1], to_beta @ gaussian.root

    def _later_variance(self, effect: Effect) -> Array:
        """What the later effects add to each of its values. Simulated data show how much score they leave it."""
        design, (eta, _, sites, theta, _, model) = self._rotated(effect), self.centre
        count, used, weight = self.order.index(effect) + 1, self.description.used, sites.precision[:, None]
        if model is None or count == len(self.order):
            return np.zeros(design.shape[1])
        rng, factor = np.random.default_rng(0), self._gaussian(self.order[:count]).factor
        scores = noise = np.sqrt(weight) * rng.standard_normal((len(eta), PROBES))
        for later in self.order[count:]:
            scores = scores + weight * (
                later.design[used] @ np.transpose([later.draw(rng, theta) for _ in range(PROBES)])
            )
        scores -= weight * (model.system.Z @ factor.solve(model.system.Z_T @ scores))
        before, after = (np.square(design.T @ part).sum(axis=1) + 1e-300 for part in (noise, scores))
        return np.maximum(before / after - 1, 0) / (design.power(2).T @ sites.precision + 1e-300)

    def _shifts(self, effect: Effect) -> Array:
        """What puts its mean right: a constant, and then a column for each value that it follows."""
        design, (eta, _, sites, *_, model), used = self._rotated(effect), self.centre, self.description.used
        place, weight = self.order.index(effect), sites.precision[:, None]
        columns = np.hstack([self.description.X, *(e.design[used].toarray() for e in self.small[:place])])
        if model is None:
            return np.zeros((design.shape[1], 1 + columns.shape[1]))
        total, variance = design.power(2).T @ weight + 1e-300, self._later_variance(effect)[:, None]

        def shift(means: dict[str, Array], scores: Array) -> Array:
            remaining = sum(e.design[used] @ means[e.name] for e in self.order[place:])
            own = effect.rotation().T @ means[effect.name]
            return own - design.T @ (weight * remaining) / total + variance * (design.T @ scores)

        moves = -self._gaussian(self.small[:place]).factor.solve(model.system.Z_T @ (weight * columns))
        slopes = shift(self._effects_at(moves), -weight * (columns + model.system.Z @ moves))
        means, beta, _ = self._posterior
        followed = np.vstack([beta[:, None], *(means[e.name] for e in self.small[:place])])
        return np.hstack([shift(means, sites.score(eta)[:, None]) - slopes @ followed, slopes])

    def _of_beta(self, part: int) -> Array:
        _, centre, root = self._posterior
        return (centre, root, np.linalg.inv(root), np.linalg.slogdet(root)[1])[part]

    def _by_level(self) -> list[tuple[Array, list[Effect]]]:
        """The effects whose mean is free, by the column of X that it repeats."""
        found: dict[bytes, tuple[Array, list[Effect]]] = {}
        for effect in self.order:
            column = np.ones(len(self.rows.low)) if effect.by is None else effect.by[self.description.used]
            if (effect.field.null is None or effect.prior.is_bym2) and spans(self.description.X, column):
                found.setdefault(column.tobytes(), (column, []))[1].append(effect)
        return list(found.values())

    def _stretch(self, column: Array, effects: list[Effect]) -> Array:
        """The column's direction in β's standard coordinates; then the variance along it, as a line in the effects'."""
        basis, to_beta, _ = orthonormal(self.description.X)
        direction = np.linalg.solve(self._posterior[2], to_beta @ (basis.T @ column))
        if self.centre.model is None:
            return np.append(direction / np.linalg.norm(direction), [1, 0])
        variance = sum(effect.level_variance(self.centre.theta) for effect in effects)
        share = min(variance * direction @ direction, 0.999)
        return np.append(direction / np.linalg.norm(direction), [1 - share, share / variance])

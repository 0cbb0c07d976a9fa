"""The Gaussian through which NUTS sees a mixed model. Only its speed depends on this, and never the posterior.

The effects are added from the smallest to the largest. Each sees the sites of expectation propagation at the mode of θ,
given the effects before it, and roughly with those after it integrated out.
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

PROBES = 100


class Centre(NamedTuple):
    """Where the likelihood is expanded."""

    eta: Array
    auxiliary: float
    sites: Sites
    theta: Theta
    model: LatentModel | None = None


class Preconditioner:
    """All that needs expectation propagation is worked out only if NUTS runs."""

    def __init__(self, description: LatentDescription) -> None:
        self.description, self.rows = description, description.rows
        self.order = sorted(description.effects, key=lambda effect: (effect.field.shape[0], effect is description.main))

    @cached_property
    def centre(self) -> Centre:
        """Expectation propagation at the mode of θ; failing that, the initial fit."""
        with suppress(CarpmError), showing(False), Workers(1) as workers:
            explorer = Explorer(self.description.model(), workers)
            mode = explorer.first_mode().u
            node = explorer.nearest(mode)
            if node.has_settled and node.start.sites is not None:
                theta = explorer.model.theta(mode)
                return Centre(node.start.eta, node.start.auxiliary, node.start.sites, theta, explorer.model)
        eta, auxiliary = self.description.initial.eta, self.description.initial.auxiliary
        score, weight = self.rows.score_and_information(eta, auxiliary)
        return Centre(eta, auxiliary, Sites(weight, score + weight * eta), {})

    def sites(self, auxiliary: Tensor | None) -> tuple[Tensor, Tensor]:
        """The centre's precisions and information. They follow the family's parameter."""
        rows = self.rows
        precision, information, eta, weight = _late(self._centre_by_row, 4, len(rows.low))
        if auxiliary is None:
            return precision, information
        ratio = (rows.family.score_and_information(rows.low, eta, rows.size, auxiliary)[1] + 1e-12) / weight
        ratio = pt.where(rows.is_censored, 1.0, ratio)
        return ratio * precision, ratio * information

    def site_of(self, effect: Effect, weight: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """An effect's weights and information vector, from the rows' weights and their scores before it is added."""
        design = self._rotated(effect)
        total, information_vector = matvec(design.power(2).T, weight), matvec(design.T, score)
        if not self.description.terms:
            return total, information_vector
        variance, shift = _late(partial(self._allowance, effect), 2, design.shape[1])
        return total / (1 + variance * total), (information_vector + total * shift) / (1 + variance * total)

    def for_beta(self, theta: Theta, weight: Tensor | None) -> tuple[Callable[[], Tensor], Transform]:
        """Its flat prior, which widens with the effects that can stand in for it; and a transform for any other."""
        description, rows = self.description, self.rows
        initial, p = description.initial, description.X.shape[1]
        if not description.terms:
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
        *_, sites, theta, model = self.centre
        assert model is not None
        shrunk = {effect.parameters[0]: 1e-5 * theta[effect.parameters[0]] for effect in frozen}
        return LatentGaussian(model.system, model.coefficients({**theta, **shrunk}), sites)

    @cached_property
    def _posterior(self) -> tuple[dict[str, Array], Array, Array]:
        """At the centre: the effects' means, and β's with the root of its covariance."""
        theta, model = self.centre.theta, self.centre.model
        if model is None:
            return {}, self.description.initial.beta, self.description.initial.beta_root
        gaussian, to_beta = self._gaussian([]), model.system.to_beta
        units = {t.name: gaussian.mean[0][None, at] / t.scale(theta) for t, at in zip(model.terms, model.system.values)}
        means = {effect.name: effect.from_terms({**theta, **units}).ravel() for effect in self.order}
        return means, to_beta @ gaussian.mean[1], to_beta @ gaussian.root

    def _allowance(self, effect: Effect) -> Array:
        """The variance that the later effects add to each of its values, and the shift that puts its mean right."""
        design, (eta, _, sites, theta, model), used = self._rotated(effect), self.centre, self.description.used
        if model is None:
            return np.zeros((2, design.shape[1]))
        place, means, weight = self.order.index(effect), self._posterior[0], sites.precision[:, None]
        total, variance = design.power(2).T @ sites.precision + 1e-300, np.zeros(design.shape[1])
        if later := self.order[place + 1 :]:
            # Simulated data show how much of each value's score is left once the later effects are fitted.
            rng, gaussian = np.random.default_rng(0), self._gaussian(self.order[: place + 1])
            noise = np.sqrt(weight) * rng.standard_normal((len(eta), PROBES))
            effects = sum(e.design[used] @ np.transpose([e.draw(rng, theta) for _ in range(PROBES)]) for e in later)
            scores = noise + weight * effects
            scores -= weight * (model.system.Z @ gaussian.factor.solve(model.system.Z_T @ scores))
            before, after = (np.square(design.T @ part).sum(axis=1) + 1e-300 for part in (noise, scores))
            variance = np.maximum(before / after - 1, 0) / total
        remaining = sum(e.design[used] @ means[e.name] for e in self.order[place:])
        shift = effect.rotation().T @ means[effect.name] - design.T @ (sites.precision * remaining) / total
        return np.array([variance, shift + variance * (design.T @ sites.score(eta))])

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


def _late(compute: Callable[[], Array], count: int, size: int) -> list[Tensor]:
    vectors = LazyConstant(compute, (count, size))()
    return [vectors[k] for k in range(count)]

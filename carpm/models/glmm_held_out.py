"""A mixed model's `log_likelihood`: that of all an area's rows, with the area's own effects integrated out."""

from collections.abc import Callable
from functools import partial

import numpy as np

from carpm.base import Array
from carpm.distributions.gmrf import GMRF
from carpm.distributions.kronecker import KroneckerField
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design
from carpm.latent.held_out import HeldOutAreas, LocalTerm, TermDraws
from carpm.models.effect import Effect
from carpm.models.glmm_parts import GLMMParts
from carpm.models.identifiability import spans
from carpm.models.recipe import Samples
from carpm.neighbors import adjacency_of

MOST_OWN_VALUES = 64  # of an area, that are integrated out; the work can grow as their cube


class OneOwnEffect:
    """An area has only the main field to itself, if that. Its methods take a block of draws, with their η."""

    size = 0  # the memory that it takes for each draw, in numbers

    def __init__(self, description: GLMMParts, beta_is_flat: bool) -> None:
        self.rows, self.main = description.rows, description.main
        self.has_free_level = beta_is_flat and spans(description.X, np.ones(len(self.rows.low)))

    def log_densities(self, block: Samples, eta: Array, auxiliary: Array | float) -> Array:
        if self.main is None:
            return self.rows.sum_by_area(self.rows.log_density(eta, auxiliary))
        prior = partial(self.main.leave_one_out_shift, block, has_free_level=self.has_free_level)
        return self.rows.integrated(eta, auxiliary, prior)

    def redrawn(self, block: Samples, eta: Array, auxiliary: Array | float, rng: np.random.Generator) -> Array:
        """η, with each area's own effects drawn afresh given everything but its responses."""
        if self.main is None:
            return eta
        score, weight = map(self.rows.sum_by_area, self.rows.score_and_information(eta, auxiliary))
        mean, variance = self.main.leave_one_out_shift(block, score, weight, self.has_free_level)
        return eta + rng.normal(mean, np.sqrt(variance))[:, self.rows.areas]


class SeveralOwnEffects:
    def __init__(
        self,
        description: GLMMParts,
        design: Design,
        own: dict[Effect, Array],
        beta_is_flat: bool,
        centre: Array,
    ) -> None:
        rows = description.rows
        components = np.zeros(rows.n, int) if design.graph is None else adjacency_of(design.graph).component_labels
        sizes, local = np.bincount(components)[components], []
        for effect, places in own.items():
            column = np.ones(len(rows.low)) if effect.by is None else effect.by[description.used]
            has_free_level = beta_is_flat and len(effect.shape) == 1 and spans(description.X, column)
            for field in _fields_of(effect):
                form, design = field.sparse_form(), effect.design[description.used]
                leverage = (abs(form.constraints).sum(axis=0)[places[:, 0]] > 0) / sizes
                level, kept = (
                    leverage * (has_free_level & (2 * sizes > rows.n)),
                    np.where(leverage[:, None] < 1, places, -1),
                )
                design = design if form.basis is None else design @ form.basis
                local.append(LocalTerm(design, form.matrices, kept, leverage, level))
        self.effects, self.areas = list(own), HeldOutAreas(rows, local, components, centre)
        self.size = rows.n * self.areas.width**2

    def log_densities(self, block: Samples, eta: Array, auxiliary: Array | float) -> Array:
        return self.areas.log_densities(eta, auxiliary, self._draws(block))

    def redrawn(self, block: Samples, eta: Array, auxiliary: Array | float, rng: np.random.Generator) -> Array:
        return eta + self.areas.shifts(eta, auxiliary, self._draws(block), rng)

    def _draws(self, block: Samples) -> list[TermDraws]:
        draws = []
        for effect in self.effects:
            for name, field, scale in zip(effect.term_names, _fields_of(effect), effect.loadings(block)):
                values = block[name] * scale[:, None] if effect.parts else block[name]
                if isinstance(field, KroneckerField):
                    values = values @ np.linalg.pinv(field.basis).T
                coefficients = [c / scale**2 for c in field.coefficients(*effect.field_theta(block))]
                draws.append(TermDraws(values.reshape(len(values), -1), coefficients))
        return draws


def _fields_of(effect: Effect) -> list[GMRF]:
    return [effect.field, IndependentField(*effect.shape)] if effect.prior.is_bym2 else [effect.field]


def own_effects(
    description: GLMMParts, design: Design, beta_is_flat: bool, centre: Callable[[], Array]
) -> OneOwnEffect | SeveralOwnEffects:
    """`centre` gives the posterior mean of η."""
    own = {}
    for effect in description.effects:
        places = effect.places_by_area(design.positions, len(design.ids))
        # A user's structure has constraints of its own, and not one for each component.
        if places is not None and (effect.prior.graph is not None or effect is not description.main):
            own[effect] = places
    while sum(places.shape[1] for places in own.values()) > MOST_OWN_VALUES:
        del own[max(own, key=lambda effect: own[effect].shape[1])]
    if not set(own) - {description.main}:
        return OneOwnEffect(description, beta_is_flat)
    return SeveralOwnEffects(description, design, own, beta_is_flat, centre())

"""A mixed model as both of its engines see it."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from carpm.base import Array, CarpmError, Workers, showing
from carpm.compat import Tensor
from carpm.latent.expectation_propagation import Start
from carpm.latent.gaussian import Sites
from carpm.latent.hyperposterior import Explorer
from carpm.latent.initial_fit import InitialFit
from carpm.latent.model import LatentModel
from carpm.latent.observations import Observations
from carpm.latent.terms import Hyperparameter, Theta
from carpm.models.numeric_priors import hyper_prior, normal_prior
from carpm.models.spatial_effect import SpatialEffect
from carpm.ops.chebyshev import LazyConstant


class Centre(NamedTuple):
    """Where the likelihood is expanded for NUTS."""

    eta: Array
    auxiliary: float
    sites: Sites
    theta: Theta


@dataclass(eq=False)
class LatentDescription:
    rows: Observations
    X: Array  # of those rows
    effect: SpatialEffect | None
    initial: InitialFit
    beta_prior: Tensor | None  # the user's
    # Each hyperparameter's variable in the PyMC model, and its valid range.
    parameters: dict[str, tuple[Tensor, tuple[float, float]]] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Centre:
        """Expectation propagation at the mode of θ; failing that, the initial fit.

        Only NUTS's speed depends on it.
        """
        with suppress(CarpmError), showing(False), Workers(1) as workers:
            explorer = Explorer(self.model(), workers)
            mode = explorer.first_mode().u
            node = explorer.nearest(mode)
            if node.has_settled and node.start.sites is not None:
                return Centre(node.start.eta, node.start.auxiliary, node.start.sites, explorer.model.theta(mode))
        eta, auxiliary = self.initial.eta, self.initial.auxiliary
        score, weight = self.rows.score_and_information(eta, auxiliary)
        return Centre(eta, auxiliary, Sites(weight, score + weight * eta), {})

    def sites(self, auxiliary: Tensor | None) -> tuple[Tensor, Tensor]:
        """The centre's precisions and information, worked out only if NUTS runs. They follow the family's parameter."""
        rows = self.rows
        by_row = LazyConstant(self._centre_by_row, (4, len(rows.low)))()
        precision, information, eta, weight = (by_row[k] for k in range(4))
        if auxiliary is None:
            return precision, information
        ratio = (rows.family.score_and_information(rows.low, eta, rows.size, auxiliary)[1] + 1e-12) / weight
        ratio = pt.where(rows.is_censored, 1.0, ratio)
        return ratio * precision, ratio * information

    def _centre_by_row(self) -> Array:
        rows, (eta, auxiliary, sites, _) = self.rows, self.centre
        weight = rows.family.score_and_information(rows.low, eta, rows.size, auxiliary)[1] + 1e-12
        return np.array([*sites, eta, weight])

    def model(self) -> LatentModel:
        rows, effect, family = self.rows, self.effect, self.rows.family
        guesses = {family.auxiliary: self.initial.auxiliary}
        is_variance = {family.auxiliary: family.overdispersion is not None}
        if effect is not None:
            guesses["sigma"] = effect.sigma_unit * np.sqrt(self.initial.variance)
            is_variance |= {"sigma": True, "rho": effect.is_bym2}
        hyperparameters = [
            Hyperparameter(name, hyper_prior(name, prior, valid), guesses.get(name), is_variance[name])
            for name, (prior, valid) in self.parameters.items()
        ]
        beta_prior = normal_prior(self.beta_prior, self.X.shape[1])
        terms = [] if effect is None else effect.terms(rows.by_area.T.tocsr())
        start = Start(self.initial.eta, self.initial.auxiliary)
        return LatentModel(rows, self.X, beta_prior, terms, hyperparameters, start)

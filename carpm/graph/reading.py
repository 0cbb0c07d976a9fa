"""A PyMC model as a latent Gaussian one, once its latent variables have been chosen."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array
from carpm.compat import Tensor
from carpm.graph.affine import MOST_ENTRIES, Linear, stacked
from carpm.graph.evaluation import Declined
from carpm.graph.gaussians import Gaussian
from carpm.graph.outcomes import Outcome, Outcomes
from carpm.graph.theta import Hyperparameters
from carpm.graph.walk import Walk
from carpm.latent.likelihoods import Stacked
from carpm.latent.model import LatentGaussianModel, Weights
from carpm.latent.observations import Observations
from carpm.latent.predictor import Predictor, largest_of_each, proportional, split
from carpm.ops.expressions import rebuilt


class Reading:
    """It gives the engine the model's functions of θ."""

    check: Callable[[Array], None]  # against `model.logp`, at some rows of u

    def __init__(
        self, latent: Mapping[Tensor, Gaussian], theta: Hyperparameters, walk: Walk, factors: list[Tensor]
    ) -> None:
        """The `factors` are the observed variables, potentials and priors that make up the likelihood."""
        self.model, self.latent, self.theta, self.walk, self.factors = theta.model, latent, theta, walk, factors
        self.innovations = [innovation for gaussian in latent.values() for innovation in gaussian.innovations]
        self.data = {rv: pt.as_tensor(walk.point[rv]) for rv in self.model.observed_RVs}
        self.at_zero = {rv: rv for rv in theta.rvs} | self.data
        for rv, gaussian in latent.items():  # where x is zero, each is at its mean
            self.at_zero[rv] = pt.broadcast_to(self.in_theta(gaussian.mean), walk.point[rv].shape)
        self.elements, self.loadings = self._distinct(stacked([walk.linear[node] for node in walk.predictors], spare=1))
        self._directions = self.elements.probes()
        images = self.elements.times(self.function([self.loadings])(theta.probes)[0].T, self._directions)
        self.outcomes = Outcomes(theta, walk, self.at_zero, images).of(factors)
        self.anchors = np.concatenate([outcome.anchors for outcome in self.outcomes])
        offsets = self.simplified(pt.concatenate([*(node.ravel() for node in walk.predictors), [0.0]]))
        self._element_offsets, self.offsets = self.function([offsets]), offsets[pt.as_tensor(self.anchors)]
        self._typical = [self._element_offsets(theta.probes)[0][0], np.ones(len(images))]
        self.noises = pt.stack([outcome.noise().astype("float64") for outcome in self.outcomes])
        self._weights = self.function([self.loadings, self.noises, *(part.coefficients() for part in self.innovations)])
        self._rows = self.function([self.offsets, *(value for outcome in self.outcomes for value in outcome.reads)])
        self._half_logdet = self.function([self._half_logdet_expression()])
        self.description = self._description()

    def in_theta(self, expression: Tensor) -> Tensor:
        """Return it where x is zero."""
        return rebuilt([expression], self.at_zero)[0]

    def simplified(self, expression: Tensor) -> Tensor:
        """Return it where x is zero, as a constant if θ only multiplies zeros in it."""
        (values,) = self.function([expression])(self.theta.probes)
        return pt.as_tensor(values[0]) if (values == values[0]).all() else self.in_theta(expression)

    def with_data(self, expressions: list[Tensor]) -> list[Tensor]:
        """Return them with each observed variable at its data."""
        return rebuilt(expressions, self.data, [*self.theta.rvs, *self.latent])

    def function(self, outputs: list[Tensor]) -> Callable[[Array], list[Array]]:
        return self.theta.function(rebuilt(outputs, self.at_zero))

    def _distinct(self, linear: Linear) -> tuple[Predictor, Tensor]:
        """Merge the loadings that are multiples of each other, and drop those that are always zero."""
        values = self.function([linear.loadings])(self.theta.probes)[0].T
        labels = proportional(values)
        labels = np.where(labels == labels[0], -2, labels)
        kept = largest_of_each(labels, values[:, 0])
        kept = np.append(0, kept[labels[kept] >= 0])
        numbers = np.searchsorted(labels[kept], labels) * (labels >= 0)
        terms = linear.terms
        matrix = terms.matrix @ sp.diags_array((values[:, 0] / values[kept[numbers], 0])[terms.loadings])
        predictor = Predictor(sp.csr_array(matrix), terms.columns, numbers[terms.loadings])
        return predictor, self.in_theta(linear.loadings[kept])

    def _half_logdet_expression(self) -> Tensor:
        logdets = [part.law.logdet(*part.theta) for part in self.innovations if part.law is not None]
        scales = [scale for gaussian in self.latent.values() for scale in gaussian.positive]
        is_valid = pt.all([np.array(True), *(valid for valid, _ in logdets), *((scale > 0).all() for scale in scales)])
        return pt.switch(is_valid, pt.stack([np.float64(0), *(logdet for _, logdet in logdets)]).sum() / 2, -np.inf)

    def _description(self) -> LatentGaussianModel:
        predictor, rows = self.elements.of_rows(self.anchors), np.arange(len(self.anchors))
        if not predictor.matrix.nnz:
            raise Declined("its data depend on no latent Gaussian variable")
        blocks, border, is_flat = split([part.field() for part in self.innovations], predictor)
        widths = sum(np.diff(block.predictor.on(block.field.basis).matrix.indptr) for block in blocks)
        if np.square(widths, dtype=float).sum() > MOST_ENTRIES:
            raise Declined("its predictors are too dense")
        part_of_row = np.repeat(np.arange(len(self.outcomes)), [len(outcome.anchors) for outcome in self.outcomes])
        likelihood = Stacked([outcome.rows for outcome in self.outcomes], part_of_row)
        return LatentGaussianModel(self, predictor, likelihood, blocks, border, is_flat, rows)

    @property
    def sizes(self) -> dict[Tensor, int]:
        """The number of rows that each factor has, in the likelihood's order."""
        return {v: int(np.prod(shape)) for outcome in self.outcomes for v, shape in outcome.variables.items()}

    def half_logdet(self, u: Array) -> Array:
        return self._half_logdet(u)[0]

    def weights(self, u: Array) -> Weights:
        loadings, noises, *coefficients = self._weights(u)
        return Weights(loadings, noises, coefficients)

    def offsets_and_auxiliaries(self, u: Array) -> tuple[Array, list[list[Any]]]:
        offsets, *reads = self._rows(u)
        if any(outcome.has_groups for outcome in self.outcomes):
            sizes = (self.elements.times(own, self._directions[:, 0]) + 1e-300 for own in self.weights(u).loadings)
            elements = [[*pair] for pair in zip(self._element_offsets(u)[0], sizes)]

        def auxiliary(outcome: Outcome, k: int, values: Iterator[Array]) -> Any:
            own = [next(values) for _ in outcome.reads]
            if isinstance(outcome.rows, Observations):
                return own[0] if own else np.float64(1)
            return [own, *(elements[k] if outcome.has_groups else self._typical)]

        by_point = [iter([value[k] for value in reads]) for k in range(len(u))]
        return offsets, [[auxiliary(o, k, values) for o in self.outcomes] for k, values in enumerate(by_point)]

"""The Gaussian variables that carpm knows, each as its mean plus a linear map of standard fields."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.transforms import _default_transform

from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.bym2 import BYM2Law
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.latent_field import LatentField
from carpm.distributions.levels import LevelField
from carpm.distributions.temporal import IndependentField
from carpm.graph.affine import Linear, cumulative, product
from carpm.graph.evaluation import Point
from carpm.latent.general import Field


class Innovation(NamedTuple):
    """A block of x."""

    size: int
    law: LatentField | None  # None if it is flat
    theta: Sequence[Tensor] = ()

    def field(self) -> Field:
        if self.law is None:
            return Field([sp.csr_array((self.size, self.size))], sp.csr_array((0, self.size)), np.empty(0, dtype=int))
        return Field(self.law.terms, *self.law.constraints())

    def coefficients(self) -> Tensor:
        return pt.as_tensor(np.ones(1)) if self.law is None else pt.stack(list(self.law.coefficients(*self.theta)))

    def half_logdet(self) -> Tensor:
        is_valid, logdet = (
            (np.array(True), np.float64(self.size * np.log(2 * np.pi)))
            if self.law is None
            else self.law.logdet(*self.theta)
        )
        return pt.switch(is_valid, logdet / 2, -np.inf)


class Gaussian(NamedTuple):
    mean: Tensor  # which may hold other latent variables
    others: Sequence[Tensor]  # the parameters that may not
    positive: Sequence[Tensor]  # what must be above zero
    innovations: list[Innovation]
    deviation: Callable[[int], Linear]  # from the mean, given the first column of its innovations


def gaussian_of(model: pm.Model, rv: Tensor, point: Point) -> Gaussian | None:
    """A transform such as an ordering changes the distribution, so only the default one is allowed."""
    op, law, shape = rv.owner.op, law_of(rv), point[rv].shape
    if type(model.rvs_to_transforms.get(rv)) is not type(_default_transform(op, rv)) or not point[rv].size:
        return None
    kind, zero, size = type(op).__name__, pt.as_tensor(0.0), point[rv].size
    parameters = list(op.dist_params(rv.owner)) if hasattr(op, "dist_params") and kind != "RandomWalkRV" else []
    independent = [Innovation(size, IndependentField(size))]
    if kind == "FlatRV":
        return Gaussian(zero, [], [], [Innovation(size, None)], lambda first: Linear.identity(shape, first))
    if kind == "NormalRV":
        mu, sigma = parameters
        return Gaussian(mu, [sigma], [sigma], independent, lambda k: _scaled(shape, k, sigma, point))
    if kind == "MvNormalRV":
        mu, root = parameters[0], pt.linalg.cholesky(parameters[1])

        def correlated(first: int) -> Linear:
            return product(Linear.identity((*shape, 1), first), root, point, True)._replace(shape=shape)

        return Gaussian(mu, parameters[1:], [], independent, correlated)
    if kind == "RandomWalkRV" and len(shape) == 1:
        return _random_walk(rv, size, independent, point)
    if kind == "ZeroSumNormalRV" and op.ndim_supp == 1:
        sigma = (
            parameters[0].reshape((*shape[:-1], -1))[..., 0] if point[parameters[0]].size > 1 else parameters[0].sum()
        )
        return _fields(zero, [sigma], [sigma], [(LevelField(np.ones(shape[-1])), sigma, [])], shape, point)
    if isinstance(law, BYM2Law):
        mu, sigma, rho = parameters
        structured = IntrinsicField("ICAR", law.structure, False), sigma * pt.sqrt(rho), ()
        unstructured = IndependentField(shape[-1]), sigma * pt.sqrt(1 - rho), ()
        return _fields(mu, [sigma, rho], [sigma, rho, 1 - rho], [structured, unstructured], shape, point)
    if isinstance(law, LatentField) and len(law.shape) == 1:
        mu, sigma, *theta = parameters
        return _fields(mu, [sigma, *theta], [sigma], [(law, sigma, theta)], shape, point)
    return None


def _scaled(shape: tuple[int, ...], first: int, sigma: Tensor, point: Point) -> Linear:
    return Linear.identity(shape, first).times(sigma, point[sigma].shape)


def _random_walk(rv: Tensor, size: int, innovations: list[Innovation], point: Point) -> Gaussian | None:
    nodes = [given.owner for given in rv.owner.inputs[:2]]
    if any(type(node.op).__name__ != "NormalRV" for node in nodes):
        return None
    start, steps = (node.op.dist_params(node) for node in nodes)
    mu, sigma = (pt.concatenate([a.ravel(), pt.broadcast_to(b.ravel(), (size - 1,))]) for a, b in zip(start, steps))
    return Gaussian(
        mu.cumsum(), [sigma], [sigma], innovations, lambda k: cumulative(_scaled((size,), k, sigma, point), 0)
    )


def _fields(
    mean: Tensor,
    others: list[Tensor],
    positive: list[Tensor],
    parts: Sequence[tuple[LatentField, Tensor, Sequence[Tensor]]],
    shape: tuple[int, ...],
    point: Point,
) -> Gaussian:
    """A sum of fields, each with its scale and its θ, for each member of a batch."""
    batch, n = shape[:-1], shape[-1]

    def of_member(parameter: Tensor, index: tuple[int, ...]) -> Tensor:
        return pt.broadcast_to(parameter, batch)[index] if batch else parameter.reshape(())

    innovations = [
        Innovation(n, law, [of_member(parameter, index) for parameter in theta])
        for law, _, theta in parts
        for index in np.ndindex(*batch)
    ]

    def deviation(first: int) -> Linear:
        size = int(np.prod(shape))
        terms = (_scaled(shape, first + k * size, scale[..., None], point) for k, (_, scale, _) in enumerate(parts))
        return reduce(Linear.plus, terms)

    return Gaussian(mean, others, positive, innovations, deviation)

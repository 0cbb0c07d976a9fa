"""The Gaussian variables that carpm knows, each as its mean plus a linear map of standard fields."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.transforms import _default_transform
from pytensor.tensor.random.op import RandomVariable

from carpm.base import CarpmError
from carpm.compat import Tensor
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.base import law_of
from carpm.distributions.bym2 import BYM2Law
from carpm.distributions.effects import ScaledEffect
from carpm.distributions.gmrf import GMRF
from carpm.distributions.informed import InformedField
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.kronecker import as_product
from carpm.distributions.levels import LevelField
from carpm.distributions.multivariate import MultivariateField
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.temporal import IndependentField, LagField
from carpm.distributions.transforms.affine import Affine
from carpm.graph.affine import Linear, cumulative, product
from carpm.graph.evaluation import Point
from carpm.latent.predictor import Field
from carpm.neighbors import Neighbors
from carpm.structures.autoregression import car_structure
from carpm.structures.intrinsic import IntrinsicStructure

FEWEST_HEAVY_TAILED = 4  # values, for them to be latent; fewer are better integrated as hyperparameters
LARGEST_SECOND_FACTOR = 500  # of an interaction, for it to be taken as a product
ZERO = pt.as_tensor(np.float64(0))


class Innovation(NamedTuple):
    """A standard field, which is a part of x."""

    size: int
    law: GMRF | None  # None if it is flat
    theta: Sequence[Tensor] = ()

    def field(self) -> Field:
        return Field.diagonal(self.size, "flat") if self.law is None else self.law.sparse_form()

    def coefficients(self) -> Tensor:
        if self.law is None or not self.theta:
            return pt.as_tensor(np.ones(1))
        return pt.stack(list(self.law.coefficients(*self.theta))).astype("float64")


class Gaussian(NamedTuple):
    mean: Tensor  # which may hold other latent variables
    others: Sequence[Tensor]  # the parameters that may not
    positive: Sequence[Tensor]  # what must be above zero
    innovations: list[Innovation]
    deviation: Callable[[int], Linear]  # from the mean, given the first column of its innovations
    has_site: bool = False  # it is taken as flat, and its prior as more rows of the likelihood


def gaussian_of(model: pm.Model, rv: Tensor, point: Point) -> Gaussian | None:
    """A transform such as an ordering changes the distribution, so only the default one or a rotation is allowed."""
    op, shape, transform = rv.owner.op, point[rv].shape, model.rvs_to_transforms.get(rv)
    if type(transform) not in (Affine, type(_default_transform(op, rv))) or not point[rv].size:
        return None
    kind, size, law = type(op).__name__, point[rv].size, law_of(rv)
    has_parameters = isinstance(op, RandomVariable) or kind in ("ZeroSumNormalRV", "MvNormalRV")
    parameters = list(op.dist_params(rv.owner)) if has_parameters else []
    independent, is_flat = (
        [Innovation(size, IndependentField(size))],
        isinstance(law, FlatPrior) and type(transform) is Affine,
    )
    if kind == "FlatRV" or is_flat or (kind in ("StudentTRV", "LaplaceRV") and size >= FEWEST_HEAVY_TAILED):
        has_site = kind != "FlatRV" and not is_flat
        return Gaussian(ZERO, parameters, [], [Innovation(size, None)], partial(Linear.identity, shape), has_site)
    if kind == "NormalRV":
        mu, sigma = parameters
        return Gaussian(mu, [sigma], [sigma], independent, lambda k: _scaled(shape, k, sigma, point))
    if kind == "MvNormalRV":
        mu, root = parameters[0], pt.linalg.cholesky(parameters[1])

        def correlated(first: int) -> Linear:
            return product(Linear.identity((*shape, 1), first), root, point, True)._replace(shape=shape)

        return Gaussian(mu, parameters[1:], [pt.diagonal(root, 0, -2, -1)], independent, correlated)
    if kind == "ZeroSumNormalRV" and op.ndim_supp == 1:
        sigma = parameters[0]
        sigma = sigma.reshape((*shape[:-1], -1))[..., 0] if point[sigma].size > 1 else sigma.sum()
        return _fields(ZERO, [sigma], [sigma], [(LevelField(np.ones(shape[-1])), sigma, [])], shape, point)
    if kind in _OF_PYMC and len(shape) == 1:
        return _OF_PYMC[kind](rv, parameters, point)
    return None if law is None else _of_law(law, parameters, shape, point)


def _of_law(law: Any, parameters: list[Tensor], shape: tuple[int, ...], point: Point) -> Gaussian | None:
    if isinstance(law, InformedField):
        return _of_law(law.field, parameters[2:], shape, point)
    if isinstance(law, ScaledEffect) and shape == law.shape:
        gaussian = _of_field(law.field, parameters, law.field.shape, point)
        return gaussian._replace(deviation=lambda first: gaussian.deviation(first)._replace(shape=shape))
    if isinstance(law, BYM2Law):
        mu, sigma, rho = parameters
        structured = IntrinsicField("ICAR", law.structure, False), sigma * pt.sqrt(rho), ()
        unstructured = IndependentField(shape[-1]), sigma * pt.sqrt(1 - rho), ()
        return _fields(mu, [sigma, rho], [sigma, rho, 1 - rho], [structured, unstructured], shape, point)
    if isinstance(law, MultivariateField) and shape == law.shape:
        (mu, chol, *theta), (n, count) = parameters, shape
        fields = _fields(mu, parameters[1:], [pt.diagonal(chol)], [(law.field, ZERO + 1, theta)], (count, n), point)
        transposed = np.arange(n * count), np.arange(n * count).reshape(count, n).T.ravel()
        return fields._replace(
            deviation=lambda k: product(fields.deviation(k), pt.tril(chol), point, True).mapped(shape, *transposed)
        )
    if isinstance(law, GMRF) and len(law.shape) == 1 and (len(shape) == 1 or not any(law.ndims_theta)):
        second = getattr(getattr(law, "structure", None), "second", None)
        return _of_field(
            as_product(law) if second and second.n <= LARGEST_SECOND_FACTOR else law, parameters, shape, point
        )
    return None


def _of_field(law: GMRF, parameters: list[Tensor], shape: tuple[int, ...], point: Point) -> Gaussian:
    mu, sigma, *theta = parameters
    return _fields(mu, [sigma, *theta], [sigma], [(law, sigma, theta)], shape, point)


def _scaled(shape: tuple[int, ...], first: int, sigma: Tensor, point: Point) -> Linear:
    return Linear.identity(shape, first).times(sigma, point)


def _normal_parameters(rv: Tensor) -> list[Tensor] | None:
    return list(rv.owner.op.dist_params(rv.owner)) if type(rv.owner.op).__name__ == "NormalRV" else None


def _random_walk(rv: Tensor, parameters: list[Tensor], point: Point) -> Gaussian | None:
    (start, steps), size = map(_normal_parameters, rv.owner.inputs[:2]), point[rv].size
    if start is None or steps is None:
        return None
    mu, sigma = (pt.concatenate([a.ravel(), pt.broadcast_to(b.ravel(), (size - 1,))]) for a, b in zip(start, steps))
    innovations = [Innovation(size, IndependentField(size))]
    return Gaussian(
        mu.cumsum(), [sigma], [sigma], innovations, lambda k: cumulative(_scaled((size,), k, sigma, point), 0)
    )


def _autoregression(rv: Tensor, parameters: list[Tensor], point: Point) -> Gaussian | None:
    """It must have no constant, and start from independent normals with mean zero."""
    (rhos, sigma, start), order = rv.owner.inputs[:3], rv.owner.op.ar_order
    first = _normal_parameters(start)
    if rv.owner.op.constant_term or first is None or not point.is_fixed(first[0]) or np.any(point[first[0]]):
        return None
    theta, law = [first[1].ravel()[0] / sigma, *(rhos[k] for k in range(order))], LagField(point[rv].size, order)
    return _fields(ZERO, [sigma, *theta], [sigma], [(law, sigma, theta)], law.shape, point)


def _graph_of(W: Tensor, point: Point) -> Neighbors | None:
    with suppress(CarpmError), warnings.catch_warnings(action="ignore"):
        return Neighbors(sp.csr_array(point[W], dtype=float)) if point.is_fixed(W) else None
    return None


def _car(rv: Tensor, parameters: list[Tensor], point: Point) -> Gaussian | None:
    mu, W, alpha, tau = parameters[:4]
    if (graph := _graph_of(W, point)) is None:
        return None
    law = AutoregressiveField("CAR", car_structure(graph, "weighted", None), -1.0)
    return _of_field(law, [mu, tau**-0.5, alpha], law.shape, point)


def _icar(rv: Tensor, parameters: list[Tensor], point: Point) -> Gaussian | None:
    """PyMC leaves σ out of its normalising constant, so σ must be fixed. Its mean is normal, and not zero."""
    (W, sigma, spread), n = parameters, point[rv].size
    graph = _graph_of(W, point) if point.is_fixed(sigma) and point.is_fixed(spread) else None
    if graph is None or (structure := IntrinsicStructure.from_graph(graph)).rank != n - 1:
        return None
    innovations = [Innovation(n, IntrinsicField("ICAR", structure, False)), Innovation(1, IndependentField(1))]

    def deviation(first: int) -> Linear:
        return _scaled((n,), first, sigma, point).plus(_scaled((1,), first + n, spread, point).broadcast((n,)))

    return Gaussian(ZERO, [], [], innovations, deviation)


_OF_PYMC = {"RandomWalkRV": _random_walk, "AutoRegressiveRV": _autoregression, "CARRV": _car, "ICARRV": _icar}


def _fields(
    mean: Tensor,
    others: list[Tensor],
    positive: list[Tensor],
    parts: Sequence[tuple[GMRF, Tensor, Sequence[Tensor]]],
    shape: tuple[int, ...],
    point: Point,
) -> Gaussian:
    """A sum of fields, each with its scale and its θ, for each member of a batch."""
    batch, n = shape[:-1], shape[-1]

    def of_member(parameter: Tensor, index: tuple[int, ...]) -> Tensor:
        return pt.broadcast_to(parameter, batch)[index] if batch else parameter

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

"""Gaussian fields whose precision is a weighted sum of fixed sparse matrices."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import Transform
from pymc.model import Model
from pytensor.graph.basic import Variable

from carpm.base.errors import CarpmError
from carpm.base.types import Array, Sparse, Tensor
from carpm.distributions.base import Block, Law
from carpm.linalg.nullspace import NullSpace
from carpm.neighbors import Neighbors
from carpm.neighbors.components import SEPARATE, warn_of_components
from carpm.neighbors.graph import as_neighbors
from carpm.neighbors.ids import locate
from carpm.ops.sparse import matvec
from carpm.posterior.per_area import conditional_log_density
from carpm.structures.several import is_several, on_one_map
from carpm.tables.matching import in_graph_order, warn_of_mixed_orders


class Field(Law):
    """N(μ, σ²Q⁺) with Q = Σ c_k(θ) M_k. The parameters are μ, σ and then θ."""

    terms: list[Sparse]
    null: NullSpace | None = None
    ndims: tuple[int, ...] = (1, 0, 0)

    @abstractmethod
    def coefficients(self, *theta: Any) -> Sequence[Any]:
        """The c_k, for numbers or for tensors."""

    @abstractmethod
    def logdet(self, *theta: Tensor) -> tuple[Tensor, Tensor]:
        """Whether θ is valid, and log|Q| with no NaN where it is not."""

    @abstractmethod
    def unit(self, rng: Generator, *theta: Array) -> Array:
        """A draw from N(0, Q⁺)."""

    @property
    def rank(self) -> int:
        return self.shape[0] if self.null is None else self.null.rank

    def quadratic(self, x: Tensor, *theta: Tensor) -> Tensor:
        return sum(c * (x * matvec(term, x)).sum(axis=-1) for c, term in zip(self.coefficients(*theta), self.terms))

    def level_variance(self, *theta: Tensor) -> Tensor:
        """How much a unit field adds to the variance of an estimated intercept: 1/(1'Q1)."""
        if self.null is not None:
            return 0.0
        return 1 / sum(c * term.sum() for c, term in zip(self.coefficients(*theta), self.terms))

    def on_support(self, x: Tensor) -> Tensor:
        """Whether x meets the constraints, to within single precision."""
        bases = [] if self.null is None else [basis for basis in self.null.bases if basis.shape[1]]
        stray = sum(pt.square(matvec(basis.T, x)).sum(axis=-1) for basis in bases)
        return pt.as_tensor(np.array(True)) if not bases else stray <= 1e-12 * pt.square(x).sum(axis=-1) + 1e-24

    def logp(self, value: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        valid, logdet = self.logdet(*theta)
        logp = gaussian_logp(logdet, self.quadratic(value - mu, *theta), sigma, self.rank)
        logp = pt.switch(self.on_support(value - mu), logp, -np.inf)
        return within(logp, valid & (sigma > 0))

    def centre(self, mu: Tensor, *rest: Tensor) -> Tensor:  # type: ignore[override]
        return mu

    def draw(self, rng: Generator, mu: Array, sigma: Array, *theta: Array) -> Array:  # type: ignore[override]
        if not sigma > 0:
            raise CarpmError(f"{self.name} needs sigma > 0, not {sigma}.")
        return mu + sigma * self.unit(rng, *theta)

    def transform(self) -> Any:
        return None if self.null is None else Constraint(self.null)

    def score(self, x: Array, *theta: Array) -> tuple[Array, Array]:
        """Qx and the diagonal of Q."""
        pairs = list(zip(self.coefficients(*theta), self.terms))
        return sum(c * (term @ x) for c, term in pairs), sum(c * term.diagonal() for c, term in pairs)  # type: ignore[return-value]

    def pointwise(self, value: Array, mu: Array, sigma: Array, *theta: Array) -> Array | None:  # type: ignore[override]
        if self.rank < self.shape[0]:
            return None  # the constraints fix each value given the others
        score, diagonal = self.score(value - mu, *theta)
        return conditional_log_density(score / sigma**2, diagonal / sigma**2)


class Constraint(Transform):
    """An isometry from free coordinates onto the fields that meet the constraints exactly."""

    name = "constrained"
    ndim_supp = 1

    def __init__(self, null: NullSpace) -> None:
        self.null = null

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.null.coordinates(value, matvec)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.null.embed(value, matvec)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=-1))


def gaussian_logp(logdet: Tensor, quadratic: Tensor, sigma: Tensor, rank: int) -> Tensor:
    return (logdet - quadratic / sigma**2 - rank * np.log(2 * np.pi)) / 2 - rank * pt.log(sigma)


def within(logp: Tensor, valid: Tensor) -> Tensor:
    """−inf where the parameters are not valid.

    PyMC's `check_parameters` would raise outside a model, and would void a whole batch for one case.
    """
    return pt.switch(valid, logp, -np.inf)


def mean_over(mu: Any, graph: Neighbors | int, outcomes: bool = False) -> Tensor:
    """The mean as a tensor whose last axis (or last but one) runs over the areas."""
    n = graph if isinstance(graph, int) else graph.n
    mu = pt.as_tensor(mu if isinstance(graph, int) else in_graph_order(mu, graph, "mu"))
    mu = pt.atleast_2d(mu) if outcomes else pt.atleast_1d(mu)
    if mu.type.shape[-1 - outcomes] not in (None, 1, n):
        raise CarpmError(f"mu has {mu.type.shape[-1 - outcomes]} values for {n:,} areas. Give one, or one each.")
    return mu


class OnGraph(Block):
    """A distribution whose first argument is a graph. It holds labelled data to the graph's order."""

    pieces = SEPARATE
    area_axis = -1

    def __new__(cls, name: str, W: Any, *args: Any, **kwargs: Any) -> Tensor:
        W, graph = on_one_map(W) if is_several(W) else (as_neighbors(W),) * 2
        given = inspect.signature(cls.dist).bind_partial(W, *args, **kwargs).arguments
        by_area = {key: given.get(key) for key in ("mu", "exposure", "trials")}
        warn_of_mixed_orders(graph, observed=kwargs.get("observed"), **cls.by_area(by_area))
        _check_outcomes(kwargs.get("observed"), given)
        kwargs["observed"] = observed = in_graph_order(kwargs.get("observed"), graph, "observed")
        if isinstance(observed, np.ndarray) and np.isnan(np.ma.filled(observed * 1.0, np.nan)).any():
            raise CarpmError(
                f"{name} has missing values, which PyMC cannot split from a field. Use a template in "
                "carpm.models, which integrates them out."
            )
        _check_coordinates(name, kwargs.get("dims"), graph)
        variable = super().__new__(cls, name, W, *args, **kwargs)
        warn_of_components(graph, cls.pieces)
        return variable

    @classmethod
    def by_area(cls, inputs: dict[str, Any]) -> dict[str, Any]:
        """The inputs that vary from area to area."""
        found = {}
        for name, values in inputs.items():
            shape = values.type.shape if isinstance(values, Variable) else np.shape(values)
            axis = cls.area_axis if name == "mu" else -1
            if len(shape) >= -axis and shape[axis] != 1:
                found[name] = values
        return found


def _check_outcomes(observed: Any, given: Mapping[str, Any]) -> None:
    outcomes = list(observed.columns) if isinstance(observed, pd.DataFrame) else []
    for name, values in given.items():
        labels = list(values.columns) if isinstance(values, pd.DataFrame) else []
        if labels != outcomes and set(labels) == set(outcomes):
            raise CarpmError(f"The columns of {name} are those of observed in another order. Put them in one order.")


def _check_coordinates(name: str, dims: Any, graph: Neighbors) -> None:
    model = Model.get_context(error_if_none=False)
    for dim in [dims] if isinstance(dims, str) else dims or []:
        labels = model.coords.get(dim) if model is not None else None
        if graph.has_ids and labels is not None and len(labels) == graph.n:
            positions = locate(pd.Index(labels, tupleize_cols=False), graph.ids)
            if (positions >= 0).all() and (positions != np.arange(graph.n)).any():
                raise CarpmError(
                    f"The coordinate {dim!r} of {name} has the graph's ids in another order. Use W.ids for it, or "
                    "reorder the graph with Neighbors(W, ids=...)."
                )

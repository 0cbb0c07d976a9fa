"""PyMC's distribution protocol, written once over a `Law`."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape

from carpm.base import Array, CarpmError, suggestion
from carpm.compat import Tensor
from carpm.distributions.labels import label_areas
from carpm.neighbors import Neighbors
from carpm.ops.backends import when_compiling_for
from carpm.structures.base import conditional_log_density

_PYMC_KEYWORDS = {"shape", "size", "rng", "name", "dtype", "return_next_rng", "dims", "initval"}
_OTHER_SPELLINGS = {
    "tau": "Its scale is a standard deviation: write sigma=tau**-0.5.",
    "sd": "Write sigma=.",
    "mu": "Add the mean to the variable instead.",
}


class Law(ABC):
    """The mathematics of a distribution. Symbolic methods broadcast; numerical ones take one case."""

    name: str
    shape: tuple[int, ...] = ()  # of one value
    ndims_params: tuple[int, ...] = ()  # of each parameter
    dtype = "float64"
    starts_at_origin = False  # the support point is zero in the sampler's coordinates
    graph: Neighbors | None = None  # whose ids label its values
    is_improper = False

    @abstractmethod
    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor: ...

    def support_point(self, *parameters: Tensor) -> TensorLike:
        """A point of high density, or anything that broadcasts to one. By default the first parameter, the mean."""
        return parameters[0]

    @abstractmethod
    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array: ...

    @property
    def print_name(self) -> tuple[str, str]:
        """As plain text, and in LaTeX."""
        return self.name, r"\operatorname{" + self.name.replace("_", r"\_") + "}"

    def transform(self) -> Any:
        return None

    def full_conditionals(self, value: Array, *parameters: Array) -> tuple[Array, Array] | None:
        """P(value − μ) and the diagonal of P, for a Gaussian field with a regular precision P."""
        return None

    def conditional_logp(self, value: Array, *parameters: Array) -> Array | None:
        """log p(value_i | the other values) for each area, where the areas depend on each other."""
        found = self.full_conditionals(value, *parameters)
        return None if found is None else conditional_log_density(*found)

    def conditional_draw(self, rng: np.random.Generator, value: Array, *parameters: Array) -> Array | None:
        """From each of those distributions."""
        if (found := self.full_conditionals(value, *parameters)) is None:
            return None
        score, precision = found
        return rng.normal(value - score / precision, precision**-0.5)

    def dist(self, *parameters: TensorLike, **kwargs: Any) -> Tensor:
        """An unnamed random variable with this law."""
        shape = kwargs.get("shape")
        if isinstance(shape, tuple | list | int) and self.shape:
            given = ((shape,) if isinstance(shape, int) else tuple(shape))[-len(self.shape) :]
            lengths = [_known(length) for length in given]
            if len(given) < len(self.shape) or any(a is not None and a != b for a, b in zip(lengths, self.shape)):
                raise CarpmError(
                    f"{self.name} has values of shape {self.shape}, with the areas in the graph's order, but "
                    f"its dims, shape or observed data end in {tuple(lengths)}. Make them agree."
                )
        tensors = [pt.as_tensor(np.asarray(p, float) if np.isscalar(p) else p).astype("float64") for p in parameters]
        # Distribution.dist reads nothing from its class but the Op, which here differs with the graph.
        holder = SimpleNamespace(rv_op=LawRV(self), rv_type=LawRV)
        return Distribution.dist.__func__(holder, tensors, **kwargs)


class LawRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "law")

    def __init__(self, law: Law, **props: Any) -> None:
        self.law, self._print_name = law, law.print_name
        inputs = ",".join(_axes(f"p{i}_", ndim) for i, ndim in enumerate(law.ndims_params))
        defaults = {"name": law.name, "signature": f"{inputs}->{_axes('v', len(law.shape))}", "dtype": law.dtype}
        super().__init__(**defaults | props)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Tensor]:
        return [pt.constant(length, dtype="int64") for length in self.law.shape]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        if size is None:
            batches = (np.shape(p)[: np.ndim(p) - ndim] for p, ndim in zip(parameters, self.law.ndims_params))
            size = np.broadcast_shapes(*batches)
        broadcast = broadcast_parameters(self.law, parameters, tuple(size))
        draws = np.empty((*size, *self.law.shape), dtype=self.dtype)
        for index in np.ndindex(*size):
            draws[index] = self.law.draw(rng, *(p[index] for p in broadcast))
        return draws

    def __str__(self) -> str:
        return f"{self.name}_rv"


@_logprob.register(LawRV)
def _logp(op: LawRV, values: Sequence[Tensor], rng: Any, size: Any, *parameters: Tensor, **kwargs: Any) -> Tensor:
    logp = op.law.logp(values[0], *parameters)
    return logp if rv_size_is_none(size) else logp + pt.zeros(size)


@_support_point.register(LawRV)
def _law_support_point(op: LawRV, rv: Tensor, rng: Any, size: Any, *parameters: Tensor) -> Tensor:
    if rv_size_is_none(size):
        batches = [p[(..., *[0] * ndim)] for p, ndim in zip(parameters, op.law.ndims_params)]
        size = pt.broadcast_arrays(*batches)[0].shape if any(b.ndim for b in batches) else ()
    point = pt.full((*size, *op.law.shape), op.law.support_point(*parameters)).astype(op.dtype)
    point.tag.is_at_origin = op.law.starts_at_origin
    return point


@_default_transform.register(LawRV)
def _transform(op: LawRV, rv: Tensor) -> Any:
    return op.law.transform()


@node_rewriter([Shape])
def _static_shape(fgraph: Any, node: Any) -> list[Tensor] | None:
    """PyMC's diagrams find a variable's shape by drawing it, and an improper prior has no draws."""
    (variable,) = node.inputs
    if None in variable.type.shape or not any(map(law_of, ancestors([variable]))):
        return None
    return [pt.constant(np.array(variable.type.shape, dtype="int64"))]


# It comes after ShapeOpt, which under PyMC 5 loses track of constant outputs that it did not see arrive.
optdb.register("carpm_static_shape", WalkingGraphRewriter(_static_shape), "minimum_compile", position=0.15)


@node_rewriter([LawRV])
def _with_a_dummy(fgraph: Any, node: Any) -> list[Tensor] | None:
    """Numba cannot draw a variable that has no parameter."""
    if node.op.dist_params(node):
        return None
    op = LawRV(node.op.law, signature="()" + node.op.signature, inplace=node.op.inplace)
    return op.make_node(*node.inputs, pt.as_tensor(0.0)).outputs


optdb.register("carpm_dummy_parameter", WalkingGraphRewriter(_with_a_dummy), "numba", position=40)


def _draw_from_numba() -> None:
    """Draws call NumPy and the sparse solvers, so compiled code hands them a seed."""
    import numba
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

    @numba_core_rv_funcify.register(LawRV)
    def _(op: LawRV, node: Any) -> tuple[Any, None]:
        element = numba.from_dtype(np.dtype(op.dtype))
        result = numba.types.Array(element, len(op.law.shape), "C") if op.law.shape else element

        def draw(seed: int, parameters: Any) -> Any:
            value = op.law.draw(np.random.default_rng(seed), *map(np.asarray, parameters))
            return np.array(value, dtype=op.dtype, order="C")[()]

        @numba.njit
        def core(rng: Any, *parameters: Any) -> Any:
            seed = int(rng.random() * 2**53)
            with numba.objmode(value=result):
                value = draw(seed, parameters)
            return value

        return core, None


when_compiling_for("numba", _draw_from_numba)


class CarpmDistribution(Distribution):
    """A distribution whose `dist` builds a `Law` and hands it to `from_law`."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        # PyMC would narrow integers to 32 bits, or to 16 under floatX=float32.
        if isinstance(kwargs.get("observed"), np.ndarray | pd.Series | pd.DataFrame):
            kwargs["observed"] = kwargs["observed"].astype("float64")
        with pytensor.config.change_flags(floatX="float64"):
            variable = super().__new__(cls, name, *args, **kwargs)
        if (law := law_of(variable)) is not None and law.shape:
            label_areas(variable, law.graph, -len(law.shape))
        return variable

    @classmethod
    def from_law(
        cls, law: Law, parameters: Sequence[TensorLike], graph: Neighbors | None = None, /, **kwargs: Any
    ) -> Tensor:
        cls.check_keywords(kwargs)
        law.graph = graph or law.graph
        return law.dist(*parameters, **kwargs)

    @classmethod
    def check_keywords(cls, kwargs: Mapping[str, Any]) -> None:
        """PyMC passes on any keyword that `dist` does not name, and PyTensor then drops it."""
        own = [name for name in inspect.signature(cls.dist).parameters if name != "kwargs"]
        for name in kwargs.keys() - _PYMC_KEYWORDS:
            mend = suggestion(name, [*own, "observed", "dims", "shape"]) or f" It takes {', '.join(own)}."
            if name in _OTHER_SPELLINGS and ("sigma" in own or name == "mu"):
                mend = f" {_OTHER_SPELLINGS[name]}"
            raise CarpmError(f"{cls.__name__} takes no {name}=.{mend}")


def _known(length: Any) -> int | None:
    value = length.get_value() if hasattr(length, "get_value") else getattr(length, "data", length)
    return int(value) if isinstance(length, int | np.integer) or isinstance(value, np.ndarray) else None


def _axes(prefix: str, ndim: int) -> str:
    return "(" + ",".join(f"{prefix}{i}" for i in range(ndim)) + ")"


def law_of(rv: Tensor) -> Law | None:
    return getattr(rv.owner.op, "law", None) if getattr(rv, "owner", None) else None


def nothing_to_draw(name: str) -> CarpmError:
    return CarpmError(
        f"{name} has an improper prior, so it has no draws. For prior predictive draws give it a proper one, "
        "as in priors={'beta': pm.Normal.dist(0, 10), 'sigma': pm.HalfNormal.dist(10)}."
    )


def broadcast_parameters(law: Law, parameters: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
    return [np.broadcast_to(p, batch + np.shape(p)[np.ndim(p) - n :]) for p, n in zip(parameters, law.ndims_params)]

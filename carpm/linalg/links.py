"""Maps between a dependence parameter and the line u on which all numerical work is done."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy.special import expit

from carpm.base import Array


class Link(Protocol):
    """`xp` is NumPy or pytensor.tensor."""

    name: ClassVar[str | None]
    max_u: ClassVar[float]  # past ±max_u, floating point no longer tells values of the parameter apart

    @property
    def bounds(self) -> tuple[float, float]: ...

    def backward(self, u: Any) -> Array: ...

    def forward(self, value: Any, xp: Any = np) -> Any: ...

    def jacobian(self, value: Any) -> Any:
        """d value / du."""


@dataclass(frozen=True)
class LogitLink:
    """u is the logit of ρ's position between its bounds."""

    lower: float
    upper: float
    name: ClassVar[str | None] = "rho"
    max_u: ClassVar[float] = 30.0

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def backward(self, u: Any) -> Array:
        return expit(-u) * self.lower + expit(u) * self.upper

    def forward(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value - self.lower) - xp.log(self.upper - value)

    def jacobian(self, value: Any) -> Any:
        return (value - self.lower) * (self.upper - value) / (self.upper - self.lower)


@dataclass(frozen=True)
class LogLink:
    """u = log(τ · scale), where the scale is that of the graph's weights."""

    scale: float = 1.0
    name: ClassVar[str | None] = "tau_c"
    max_u: ClassVar[float] = 100.0

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def backward(self, u: Any) -> Array:
        return np.exp(u) / self.scale

    def forward(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value * self.scale)

    def jacobian(self, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class NoLink(LogitLink):
    """The link of a model with no dependence parameter: nothing depends on u, and it is not reported."""

    lower: float = -1.0
    upper: float = 1.0
    name: ClassVar[str | None] = None


def between_bounds(u: Array, ends: Array) -> Array:
    """Something linear in ρ at each u, from its values at the two bounds, with no cancellation near them."""
    return np.multiply.outer(expit(-u), ends[0]) + np.multiply.outer(expit(u), ends[1])

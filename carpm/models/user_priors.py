"""Put the priors that a user passes in place of a template's own."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from carpm.base import CarpmError, suggestion
from carpm.compat import Tensor
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.transforms.affine import Affine
from carpm.linalg.links import Link
from carpm.ops.interpreter import evaluate
from carpm.prior_densities.density import PriorDensity
from carpm.prior_densities.objective import tail_decay
from carpm.regression.moments import Bound

Priors = Mapping[str, Tensor] | None


class UserPriors:
    """The `priors` argument, checked against the names that the template has."""

    def __init__(self, priors: Priors, names: Collection[str]) -> None:
        if not isinstance(priors, Mapping | None):
            raise CarpmError("priors must be a dict, as in {'beta': pm.Normal.dist(0, 10)}. Did you mean prior=?")
        self.given = dict(priors or {})
        for name, prior in self.given.items():
            if name not in names:
                raise CarpmError(f"priors names {name!r}; this model has {', '.join(names)}.{suggestion(name, names)}")
            if not is_random(prior) or prior.name is not None:
                order = " Its vectors go in the order of model.coords['coef']." if name == "beta" else ""
                raise CarpmError(
                    f"priors[{name!r}] must be an unnamed distribution, such as pm.Normal.dist(0, 10).{order}"
                )

    def __contains__(self, name: str | None) -> bool:
        return name in self.given

    @property
    def beta_is_flat(self) -> bool:
        return "beta" not in self.given or self.given["beta"].owner.op.name in ("flat", "half_flat")

    def rho_decay(self, link: Link, default: PriorDensity, bound: Bound) -> float:
        """The rate in |u| at which the prior on ρ, the user's or the default, falls toward a bound."""
        if "rho" not in self.given:
            return tail_decay(default, bound)
        inner, outer = (evaluate(pm.logp(self.given["rho"], rho)).max() for rho in link.backward(bound.u))
        return np.inf if outer == -np.inf else round(1 + (inner - outer) / 2, 3)

    def add(
        self,
        name: str,
        default: Callable[[], Tensor],
        dims: tuple[str, ...] = (),
        bounds: tuple[float, float] | None = None,
        transform: Transform | None = None,
        for_nuts: Callable[[], Tensor] | None = None,
    ) -> Tensor:
        """Register the user's prior or the default.

        A user's prior is cut to `bounds`. Either takes `transform` if it needs none of its own. `for_nuts` gives the
        default again, with the further inputs that its change of variable for NUTS needs.
        """
        model = pm.modelcontext(None)
        if name not in self.given:
            options: dict[str, Any] = {} if transform is None else {"default_transform": transform}
            rv = model.register_rv(default(), name, dims=dims or None, **options)
            rv.tag.for_nuts = for_nuts and for_nuts()  # a tag outlives pm.do and pm.observe
            return rv
        shape = tuple(len(model.coords[dim]) for dim in dims)
        prior = _resized(name, self.given[name], shape)
        options = {}
        if bounds is not None:
            options = _truncation(name, prior, bounds)
        elif transform is not None and transforms._default_transform(prior.owner.op, prior) is None:
            options = {"default_transform": transform}
        return model.register_rv(prior, name, dims=dims or None, **options)

    def add_beta(self, rotation: Affine, for_nuts: Callable[[], Tensor] | None = None) -> Tensor:
        """Register the coefficients, whose posterior is roughly the `rotation` of a standard normal."""
        flat = FlatPrior(rotation.centre.shape, rotation)
        return self.add("beta", flat.dist, ("coef",), transform=rotation, for_nuts=for_nuts)


def _resized(name: str, prior: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A fresh copy with the shape that the variable needs."""
    given = _shape(prior)
    if given != shape[len(shape) - len(given) :] or len(given) > len(shape):
        raise CarpmError(f"priors[{name!r}] has shape {tuple(map(int, given))}, and needs {shape} or a scalar.")
    return change_dist_size(prior, shape[: len(shape) - len(given)], expand=True)


def _shape(prior: Tensor) -> tuple[int, ...]:
    return prior.type.shape if None not in prior.type.shape else tuple(evaluate(prior.shape))


def is_random(variable: Any) -> bool:
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), RandomVariable | SymbolicRandomVariable)


def support_of(prior: Tensor) -> tuple[float, float]:
    """The range that its default transform reaches."""
    own = transforms._default_transform(prior.owner.op, prior)
    if own is None:
        return -np.inf, np.inf
    lower, upper = (evaluate(own.backward(pt.as_tensor(z), *prior.owner.inputs)) for z in np.array([-800.0, 800]))
    return float(np.min([lower, upper])), float(np.max([lower, upper]))


def _truncation(name: str, prior: Tensor, bounds: tuple[float, float]) -> dict[str, Any]:
    """Options that keep NUTS where both the prior and the model are defined."""
    support = support_of(prior)
    lower, upper = max(support[0], bounds[0]), min(support[1], bounds[1])
    if lower >= upper:
        raise CarpmError(f"priors[{name!r}] has no mass between {bounds[0]:.6g} and {bounds[1]:.6g}, its valid range.")
    if (lower, upper) == support:
        return {}
    start = lower + 1 if upper == np.inf else upper - 0.01 if lower == -np.inf else (lower + upper) / 2
    cut = transforms.Interval(*(float(end) if np.isfinite(end) else None for end in (lower, upper)))
    return {"default_transform": cut, "initval": np.full(_shape(prior), start)}

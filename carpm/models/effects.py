"""The area effects that a mixed model can have: σ × (a smooth field, and for BYM2 an independent part)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from carpm.base.errors import CarpmError, check_choice, warn_of_unused
from carpm.base.types import Array, Tensor
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.base import Block
from carpm.distributions.field import Field
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.preconditioned import Nugget, Preconditioned
from carpm.models.recipe import Samples
from carpm.neighbors import Neighbors
from carpm.neighbors.components import SCALED, SEPARATE, SUM_ZERO
from carpm.neighbors.graph import KINDS
from carpm.priors import PCMixing, UniformRho
from carpm.structures.autoregression import conditional, simultaneous
from carpm.structures.intrinsic import IntrinsicStructure
from carpm.structures.leroux import leroux

FIELDS = ("bym2", "icar", "leroux", "car", "sar", "none")


@dataclass(eq=False)
class Effect:
    field: Field
    pieces: str  # how it treats islands
    rho_prior: Callable[[], Tensor] | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    mixed: bool = False  # ρ shares the variance with an independent part, and is no parameter of the field
    sigma_unit: float = 1.0  # the σ at which a typical area's effect has a scale of 1

    def theta(self, rho: Any) -> list[Any]:
        return [rho] * (len(self.field.ndims) - 2)

    def loadings(self, sigma: Any, rho: Any) -> tuple[Any, Any]:
        """The standard deviations that multiply the smooth and the independent part."""
        return (sigma * rho**0.5, sigma * (1 - rho) ** 0.5) if self.mixed else (sigma, 0 * sigma)

    def level_variance(self, sigma: Tensor, rho: Tensor) -> Tensor:
        smooth, rough = self.loadings(sigma, rho)
        return smooth**2 * self.field.level_variance(*self.theta(rho)) + rough**2 / self.field.shape[0]

    def add(self, sigma: Tensor, rho: Tensor, weight: Tensor, pull: Tensor) -> Tensor:
        """Register the effects, given that the log likelihood is near pull·effect − weight·effect²/2."""
        model, (smooth, rough) = pm.modelcontext(None), self.loadings(sigma, rho)
        through = 1 / (1 + rough**2 * weight) if self.mixed else 1  # with the independent part integrated out
        seen = [smooth**2 * weight * through, smooth * pull * through, *self.theta(rho)]
        spatial = smooth * model.register_rv(
            Block.from_law(Preconditioned(self.field), seen), "structured", dims=("area",)
        )
        if self.mixed:
            nugget = Block.from_law(Nugget(*self.field.shape), [rough**2 * weight, rough * (pull - weight * spatial)])
            spatial += rough * model.register_rv(nugget, "unstructured", dims=("area",))
        return pm.Deterministic("spatial", spatial, dims="area")

    def own_part(self, samples: Samples, score: Array, weight: Array) -> tuple[Array, Array]:
        """The mean and variance of a change in each area's effect, given the others' effects and data.

        Under a constraint, moving one area shifts the rest a little; their likelihood, of which `score`
        and `weight` are the derivatives, enters to second order.
        """
        rho, x, null = samples.get("rho"), samples["structured"], self.field.null
        rho = None if rho is None else rho[:, None]
        smooth, rough = self.loadings(samples["sigma"][:, None], rho)
        pairs = list(zip(self.field.coefficients(*self.theta(rho)), self.field.terms))
        slope = -sum(c * (term @ x.T).T for c, term in pairs)
        precision, reach = sum(c * term.diagonal() for c, term in pairs) + 1e-300, smooth
        if null is not None:
            own = null.leverage()
            shared_score, shared_weight = (part - null.project(part.T).T for part in (score, weight))
            slope = slope + smooth * (own * score - shared_score)
            precision = precision + smooth**2 * own * np.maximum(shared_weight - own * weight, 0)
            reach = smooth * (1 - own) * (own < 1 - 1e-9)
        mean = reach * slope / precision - (samples["spatial"] - smooth * x)
        return mean, np.broadcast_to(reach**2 / precision + rough**2, mean.shape)


def effect_of(field: Any, graph: Neighbors | None, kind: str, scale: bool, exposure: Array | None) -> Effect | None:
    """`exposure` is each area's total, if the model has one."""
    if not isinstance(field, IntrinsicStructure):
        field = "none" if field is None else field
        check_choice("field", field, FIELDS)
    check_choice("kind", kind, KINDS)
    if field not in ("car", "sar"):
        warn_of_unused("kind", kind, "weighted", "only the 'car' and 'sar' fields have kinds")
    if isinstance(field, str) and field != "icar":
        warn_of_unused("scale", scale, True, "only an 'icar' field or a structure can be left unscaled")
    if field == "none":
        return None
    if graph is None:
        raise CarpmError("A spatial field needs a graph. Pass W, or field=None.")
    if isinstance(field, IntrinsicStructure):
        if field.n != graph.n:
            raise CarpmError(f"The structure has {field.n:,} values, and the graph has {graph.n:,} areas.")
        return Effect(IntrinsicField("IntrinsicGMRF", field, scale), "")
    if field == "leroux":
        return Effect(AutoregressiveField("Leroux", leroux(graph), 0.0), SEPARATE, partial(pm.Uniform.dist, 0, 1))
    if field in ("car", "sar"):
        exposure = exposure if kind == "rates" else None
        model = conditional(graph, kind, exposure) if field == "car" else simultaneous(graph, kind)
        unit = 1.0 if exposure is None else float(np.exp(np.log(exposure).mean() / 2))
        law = AutoregressiveField(field.upper(), model)
        return Effect(law, SEPARATE, partial(UniformRho.dist, graph, kind), model.link.bounds, sigma_unit=unit)
    smooth = IntrinsicField("ICAR", IntrinsicStructure.from_graph(graph), scale or field == "bym2")
    if field == "bym2":
        return Effect(smooth, SCALED, partial(PCMixing.dist, graph), mixed=True)
    return Effect(smooth, SCALED if scale else SUM_ZERO)

"""The area effects that a mixed model can have: σ × (a structured field, and for BYM2 an unstructured part)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, check_choice, warn_of_unused
from carpm.compat import Tensor
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.effects import StructuredEffect, UnstructuredEffect
from carpm.distributions.intrinsic import IntrinsicField
from carpm.latent.terms import Term, Theta
from carpm.models.recipe import Samples
from carpm.neighbors import KINDS, SCALED, SEPARATE, SUM_ZERO, Neighbors
from carpm.priors import PCMixing, UniformRho
from carpm.structures.autoregression import car_structure, leroux, sar_structure
from carpm.structures.intrinsic import IntrinsicStructure, constraints_of

FIELDS = ("bym2", "icar", "leroux", "car", "sar", "none")


@dataclass(eq=False)
class SpatialEffect:
    field: IntrinsicField | AutoregressiveField
    components_note: str  # how it treats islands
    rho_prior: Callable[[], Tensor] | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    is_bym2: bool = False  # ρ shares the variance with an independent part, and is no parameter of the field
    sigma_unit: float = 1.0  # the σ at which a typical area's effect has a scale of 1

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("sigma", "rho") if self.rho_prior else ("sigma",)

    def theta(self, rho: Any) -> list[Any]:
        return [rho for _ in self.field.ndims_theta]

    def loadings(self, sigma: Any, rho: Any) -> tuple[Any, Any]:
        """The standard deviations that multiply the structured and the unstructured part."""
        return (sigma * rho**0.5, sigma * (1 - rho) ** 0.5) if self.is_bym2 else (sigma, 0 * sigma)

    def intercept_variance(self, sigma: Tensor, rho: Tensor) -> Tensor:
        structured, unstructured = self.loadings(sigma, rho)
        return structured**2 * self.field.intercept_variance(*self.theta(rho)) + unstructured**2 / self.field.shape[0]

    def add(self, sigma: Tensor, rho: Tensor, weight: Tensor, information_vector: Tensor) -> Tensor:
        """Register the effects, given that the log likelihood is near information_vector·x − weight·x²/2."""
        model, (structured, unstructured) = pm.modelcontext(None), self.loadings(sigma, rho)
        # For the structured part, the unstructured one is integrated out.
        shrinkage = 1 / (1 + unstructured**2 * weight) if self.is_bym2 else 1
        site = structured**2 * weight * shrinkage, structured * information_vector * shrinkage
        unit_field = StructuredEffect(self.field).dist(*site, *self.theta(rho))
        spatial = structured * model.register_rv(unit_field, "structured", dims=("area",))
        if self.is_bym2:
            site = unstructured**2 * weight, unstructured * (information_vector - weight * spatial)
            unit_noise = UnstructuredEffect(*self.field.shape).dist(*site)
            spatial += unstructured * model.register_rv(unit_noise, "unstructured", dims=("area",))
        return pm.Deterministic("spatial", spatial, dims="area")

    def terms(self, design: Sparse) -> list[Term]:
        """The same effects for expectation propagation. `design` takes the areas to the rows."""
        field, n = self.field, design.shape[1]
        free = sp.csr_array((0, n)), np.empty(0, dtype=int)

        def loading(part: int, theta: Theta) -> Array:
            return self.loadings(theta["sigma"], theta.get("rho"))[part]

        def coefficients(theta: Theta) -> Sequence[float]:
            return field.coefficients(*self.theta(theta.get("rho")))

        def logdet(theta: Theta) -> float:
            return field.structure.logdet if isinstance(field, IntrinsicField) else field.logdet_at(theta["rho"])

        def spread(theta: Theta) -> Array | float:
            """Near a bound a SAR field's variance grows so fast that σ must fall to match."""
            if field.name != "SAR":
                return 1.0
            room = np.prod([1 - theta["rho"] / bound for bound in self.bounds], axis=0) + 1e-15
            return (1 + 1 / (n * room)) / room

        constraints = constraints_of(field.structure) if isinstance(field, IntrinsicField) else free
        structured = Term(
            "structured", design, partial(loading, 0), field.terms, coefficients, logdet, *constraints, spread
        )
        noise = Term("unstructured", design, partial(loading, 1), [sp.eye_array(n)], lambda _: [1], lambda _: 0, *free)
        return [structured, noise] if self.is_bym2 else [structured]

    def leave_one_out_shift(
        self, samples: Samples, score: Array, weight: Array, has_free_level: bool
    ) -> tuple[Array, Array]:
        """The mean and variance of a change in each area's effect, given the others' effects and data.

        Under a constraint, moving one area shifts the rest a little; their likelihood, of which `score`
        and `weight` are the derivatives, enters to second order. A flat intercept, which `has_free_level` tells of,
        moves to undo that shift. Otherwise large counts would all but forbid the move.
        """
        rho, x, null = samples.get("rho"), samples["structured"], self.field.null
        rho = None if rho is None else rho[:, None]
        structured, unstructured = self.loadings(samples["sigma"][:, None], rho)
        product, diagonal = self.field.score(x, *self.theta(rho))
        gradient, precision, loading = -product, diagonal + 1e-300, structured
        if null is not None:
            leverage, ones = null.leverage(), np.ones(x.shape[1])
            level = has_free_level * (ones - null.project(ones)) / len(ones)
            shared_score, shared_weight = (part - null.project(part.T).T - leverage * part for part in (score, weight))
            other_score, other_weight = (part.sum(axis=1, keepdims=True) - part for part in (score, weight))
            gradient = gradient + structured * (level * other_score - shared_score)
            resistance = (leverage - 2 * level) * shared_weight + level**2 * other_weight
            precision = precision + structured**2 * np.maximum(resistance, 0)
            loading = structured * (1 - leverage + level) * (leverage < 1 - 1e-9)
        mean = loading * gradient / precision - (samples["spatial"] - structured * x)
        return mean, np.broadcast_to(loading**2 / precision + unstructured**2, mean.shape)


def effect_of(
    field: str | IntrinsicStructure | None, graph: Neighbors | None, kind: str, scale: bool, exposure: Array | None
) -> SpatialEffect | None:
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
        return SpatialEffect(IntrinsicField("IntrinsicGMRF", field, scale), "")
    if field == "leroux":
        law = AutoregressiveField("Leroux", leroux(graph), 0.0)
        return SpatialEffect(law, SEPARATE, partial(pm.Uniform.dist, 0, 1))
    if field in ("car", "sar"):
        exposure = exposure if kind == "rates" else None
        unit = 1.0
        if exposure is not None and (exposure > 0).any():
            typical = np.exp(np.log(exposure[exposure > 0]).mean())
            unit, exposure = float(typical**0.5), np.where(exposure == 0, typical, exposure)
        model = car_structure(graph, kind, exposure) if field == "car" else sar_structure(graph, kind)
        law = AutoregressiveField(field.upper(), model)
        return SpatialEffect(law, SEPARATE, partial(UniformRho.dist, graph, kind), model.link.bounds, sigma_unit=unit)
    structured = IntrinsicField("ICAR", IntrinsicStructure.from_graph(graph), scale or field == "bym2")
    if field == "bym2":
        return SpatialEffect(structured, SCALED, partial(PCMixing.dist, graph), is_bym2=True)
    return SpatialEffect(structured, SCALED if scale else SUM_ZERO)

"""The fields over a map that a mixed model can have, and its main spatial effect."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, check_choice, warn_of_unused
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.intrinsic import IntrinsicField
from carpm.models.effect import Dependence, Effect, FieldPrior
from carpm.models.recipe import Samples
from carpm.neighbors import KINDS, Neighbors
from carpm.priors import PCMixing, UniformRho
from carpm.structures.autoregression import car_structure, leroux, sar_structure
from carpm.structures.intrinsic import IntrinsicStructure

FIELDS = ("bym2", "icar", "leroux", "car", "sar")


class SpatialEffect(Effect):
    """The one that `field=` asks for: `spatial`, with `sigma` and `rho`."""

    is_by_area = is_of_place = True

    def __init__(self, prior: FieldPrior, ids: pd.Index, positions: Array) -> None:
        super().__init__("spatial", prior, [ids], positions)
        self.dims, self.text = ("area",), "the main field"

    def named(self, part: str) -> str:
        return part

    @property
    def parts(self) -> list[str]:
        return super().parts or ["structured"]

    def leave_one_out_shift(
        self, samples: Samples, score: Array, weight: Array, has_free_level: bool
    ) -> tuple[Array, Array]:
        """The mean and variance of a change in each area's effect, given the others' effects and data.

        Under a constraint, moving one area shifts the rest a little; their likelihood, of which `score`
        and `weight` are the derivatives, enters to second order. A flat intercept, which `has_free_level` tells of,
        moves to undo that shift. Otherwise large counts would all but forbid the move.
        """
        theta = {name: samples[name][:, None] for name in self.parameters}
        (structured, *unstructured), x, null = self.loadings(theta), samples["structured"], self.field.null
        product, diagonal = self.field.score(x, *self.field_theta(theta))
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
        mean = loading * gradient / precision - sum(s * samples["unstructured"] for s in unstructured)
        return mean, np.broadcast_to(loading**2 / precision + sum(s**2 for s in unstructured), mean.shape)


def main_field(
    field: str | IntrinsicStructure | None, graph: Neighbors | None, kind: str, scale: bool, exposure: Array | None
) -> FieldPrior | None:
    """`exposure` is each area's total, if the model has one."""
    if not isinstance(field, IntrinsicStructure):
        field = "none" if field is None else field
        check_choice("field", field, (*FIELDS, "none"))
    check_choice("kind", kind, KINDS)
    if field not in ("car", "sar"):
        warn_of_unused("kind", kind, "weighted", "only the 'car' and 'sar' fields have kinds")
    if isinstance(field, str) and field != "icar":
        warn_of_unused("scale", scale, True, "only an 'icar' field or a structure can be left unscaled")
    if field == "none":
        return None
    if graph is None:
        raise CarpmError("A spatial field needs a graph. Pass W, or field=None.")
    if not isinstance(field, IntrinsicStructure):
        return field_on(graph, field, kind, scale, exposure)
    if field.n != graph.n:
        raise CarpmError(f"The structure has {field.n:,} values, and the graph has {graph.n:,} areas.")
    return FieldPrior(IntrinsicField("IntrinsicGMRF", field, scale))


def field_on(
    graph: Neighbors, field: str, kind: str = "weighted", scale: bool = True, exposure: Array | None = None
) -> FieldPrior:
    on_graph = partial(FieldPrior, graph=graph)
    if field == "leroux":
        mixture = AutoregressiveField("Leroux", leroux(graph), 0.0)
        rho = Dependence(partial(pm.Uniform.dist, 0, 1), (0.0, 1.0))
        return on_graph(mixture, {"rho": rho})
    if field in ("car", "sar"):
        exposure = exposure if kind == "rates" else None
        unit = 1.0
        if exposure is not None and (exposure > 0).any():
            typical = np.exp(np.log(exposure[exposure > 0]).mean())
            unit, exposure = float(typical**0.5), np.where(exposure == 0, typical, exposure)
        model = car_structure(graph, kind, exposure) if field == "car" else sar_structure(graph, kind)
        rho = Dependence(partial(UniformRho.dist, graph, kind), model.link.bounds)
        return on_graph(AutoregressiveField(field.upper(), model), {"rho": rho}, sigma_unit=unit)
    structured = IntrinsicField("ICAR", IntrinsicStructure.from_graph(graph), scale or field == "bym2")
    if field == "bym2":
        rho = Dependence(partial(PCMixing.dist, graph), (0.0, 1.0))
        return on_graph(structured, {"rho": rho}, is_bym2=True)
    return on_graph(structured)

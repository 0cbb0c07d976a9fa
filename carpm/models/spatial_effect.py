"""The fields over a map that a mixed model can have, and its main spatial effect."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, check_choice, warn_of_unused
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.intrinsic import IntrinsicField
from carpm.models.effect import Effect, FieldPrior
from carpm.models.families import Parameter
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
        rho = Parameter(partial(pm.Uniform.dist, 0, 1), (0.0, 1.0))
        return on_graph(mixture, {"rho": rho})
    if field in ("car", "sar"):
        exposure = exposure if kind == "rates" else None
        unit = 1.0
        if exposure is not None and (exposure > 0).any():
            typical = np.exp(np.log(exposure[exposure > 0]).mean())
            unit, exposure = float(typical**0.5), np.where(exposure == 0, typical, exposure)
        model = car_structure(graph, kind, exposure) if field == "car" else sar_structure(graph, kind)
        rho = Parameter(partial(UniformRho.dist, graph, kind), model.link.bounds)
        return on_graph(AutoregressiveField(field.upper(), model), {"rho": rho}, sigma_unit=unit)
    structured = IntrinsicField("ICAR", IntrinsicStructure.from_graph(graph), scale or field == "bym2")
    if field == "bym2":
        rho = Parameter(partial(PCMixing.dist, graph), (0.0, 1.0))
        return on_graph(structured, {"rho": rho}, is_bym2=True)
    return on_graph(structured)

"""The CAR template with one dependence parameter for each of several graphs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base.errors import CarpmError
from carpm.base.types import Array, Sparse
from carpm.distributions.autoregressive import SeveralField
from carpm.distributions.base import Block
from carpm.distributions.flat import Flat, Steered, times
from carpm.distributions.scalar import Region, Scale
from carpm.models.linear import rotation
from carpm.models.overrides import Overrides, Priors
from carpm.models.recipe import Recipe, new_model
from carpm.neighbors import Neighbors
from carpm.neighbors.components import SEPARATE, warn_of_components
from carpm.posterior.maximum import Estimate
from carpm.posterior.moments import moment_orders
from carpm.posterior.objective import tail_decay
from carpm.posterior.priors import uniform
from carpm.posterior.regression import Regression
from carpm.posterior.several import maximize_several
from carpm.structures.autoregression import conditional
from carpm.structures.several import SeveralConditional, on_one_map
from carpm.tables.design import on_graph


@dataclass(eq=False)
class Several(Recipe):
    graph: Neighbors  # the sum of them
    structure: SeveralConditional
    overrides: Overrides

    def exact(self) -> Any:
        raise CarpmError("With several dependence parameters there is no closed-form posterior or evidence. Use NUTS.")

    def maximize(self, reml: bool) -> Estimate:
        return maximize_several(self.structure, self.design.X, self.design.y, reml)

    def null_precisions(self) -> Array:
        return self.structure.scale

    def matrices(self) -> list[Sparse]:
        return self.structure.cores

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """The level's variance is infinite along a whole face of the region only if every graph pulls it alike."""
        structure, design, kind = self.structure, self.design, self.attrs["kind"]
        level = np.sqrt(structure.scale) if kind == "weighted" else np.ones(structure.n)
        alike = structure.count == 1 or all(np.ptp(S @ level / level) < 1e-9 for S in structure.cores)
        if not (alike and self.overrides.beta_is_flat) or "rho" in self.overrides:
            return {}
        regression = Regression(conditional(self.graph, kind, design.exposure_over_areas()), design.X, design.y)
        decay = partial(tail_decay, uniform(regression.structure.link))
        return {"beta": pd.Series(moment_orders(regression, decay).beta, design.coefficients)}


def several_car(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    area: Any,
    priors: Priors,
    kind: str,
    prior: str | None,
    exposure: Any,
) -> pm.Model:
    if prior not in (None, "uniform"):
        raise CarpmError(f"With a list of graphs the prior is 'uniform', not {prior!r}. Or pass your own in priors=.")
    graphs, union = on_one_map(W)
    design, union = on_graph(formula, data, union, area, {"exposure": exposure})
    design.require_complete("A CAR model with several graphs")
    design.observed_areas()
    graphs = [Neighbors(graph, union.ids) if graph.n < union.n else graph for graph in graphs]
    structure = SeveralConditional(graphs, kind, design.exposure_over_areas())
    overrides = Overrides(priors, ["beta", "sigma", "rho"])
    X, y, field = design.X, design.y, SeveralField(structure)
    rotated = rotation(X, y)
    structure.focus = partial(_plausible, structure, X, y)
    with new_model(coef=design.coefficients, area=design.ids, graph=range(len(graphs))) as model:
        rho = overrides.add("rho", lambda: Block.from_law(Region(structure), [0.0]), ("graph",))
        start = np.std(y - X @ rotated.centre) * np.sqrt(structure.scale.mean())
        sigma = overrides.add("sigma", lambda: Block.from_law(Scale(False, start), [0.0, 0.0]), bounds=(0, np.inf))
        steered = Steered.along_level(rotated, X)
        stretch = (field.level_variance(rho) * structure.scale.sum()) ** 0.5
        flat = Flat(rotated.centre.shape, steered, ndims=(0, 0))
        beta = overrides.add("beta", lambda: Block.from_law(flat, [stretch, 0.0]), ("coef",), transform=rotated)
        model.register_rv(Block.from_law(field, [times(X, beta), sigma, rho]), "y", observed=y, dims=("area",))
    warn_of_components(union, SEPARATE)
    attrs = {"kind": kind, "prior": "custom" if "rho" in overrides else "uniform"}
    return Several("car", design, union, attrs, structure, overrides).attach(model)


def _plausible(structure: SeveralConditional, X: Array, y: Array) -> Array:
    """Values of ρ that more than cover the posterior, where a loose wall would cause divergences."""
    try:
        fit = maximize_several(structure, X, y, reml=True)
    except CarpmError:
        return np.empty((0, structure.count))
    spread = fit.cov[-structure.count :, -structure.count :]
    return np.random.default_rng(0).multivariate_normal(fit.dependence, 4 * spread, 200)

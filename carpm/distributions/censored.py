"""The probability of counts that are known only to lie in ranges."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from carpm.compat import Tensor
from carpm.latent.observations import Observations
from carpm.ops.expressions import rebuilt


class CensoredCounts(OpFromGraph):
    """The log probability of all its `rows`, given their η and then any parameter of their family."""

    rows: Observations

    @classmethod
    def of(cls, response: Callable[..., Tensor], rows: Observations, inputs: list[Tensor]) -> Any:
        """`response` gives the counts' distribution from η, their sizes, and the parameter or None."""
        eta, *others = inner = [given.type() for given in inputs]
        counts = response(eta, rows.size, others[0] if others else None)
        log_densities = pm.logp(counts, rows.range_values.astype("int64")) + np.maximum(rows.log_mask, -1e30)
        # Under PyMC 5, a mixture's density takes its shape from a draw.
        draws = [v for v in ancestors([log_densities]) if v.owner and isinstance(v.owner.op, RandomVariable)]
        (log_densities,) = rebuilt([log_densities], {v: pt.zeros(len(rows.size), v.dtype) for v in draws})
        top = disconnected_grad(log_densities.max(axis=0))
        op = cls(inner, [(top + pt.log(pt.exp(log_densities - top).sum(axis=0))).sum()], inline=True, name="censored")
        op.rows = rows
        return op(*inputs)

"""A table of one variable by area."""

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError
from carpm.compat import Fit
from carpm.inference import fits, stored_marginals
from carpm.inference.records import index_of, moment_orders
from carpm.inference.summary import posterior_table


def area_summary(fit: Fit, var_name: str = "spatial", threshold: float = 0.0, level: float = 0.95) -> pd.DataFrame:
    """The posterior of a variable in each area, indexed by id so that it joins to the map.

    Returns
    -------
    DataFrame
        `median`, `lower`, `upper`, `mean`, `sd`, and `exceedance`: the probability of being above `threshold`.
        As in `summary`, a mean or standard deviation that does not exist is NaN. A fit that does not keep the
        draws by area gives the same from its `marginals`.
    """
    posterior = fits.posterior_of(fit)
    if var_name not in posterior and (group := stored_marginals.holding(fit, var_name)):
        index = index_of(group.assign_attrs(posterior.attrs), "area")
        orders = moment_orders(posterior, var_name, group[f"{var_name}_mean"])
        marginal = stored_marginals.read(group, var_name)
        return stored_marginals.marginal_table(marginal, index, level, threshold + _rounding(marginal.sd), orders)
    values = fits.flattened(posterior, [var_name])[var_name]
    if values.ndim != 2:
        raise CarpmError(f"{var_name} must have one value for each area. For the rest, use carpm.summary.")
    (dim,) = set(posterior[var_name].dims) - {"chain", "draw"}
    table = posterior_table(values, index_of(posterior, dim), level, moment_orders(posterior, var_name))
    return table.assign(exceedance=(values > threshold + _rounding(table.upper - table.lower)).mean(axis=0))


def _rounding(spreads: Array | pd.Series) -> float:
    """A constraint holds an island's effect at zero only to within this."""
    return 1e-10 * float(np.median(spreads))

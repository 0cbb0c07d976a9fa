"""A table of one term of a mixed model."""

import pandas as pd
import pymc as pm

from carpm.base import check_choice, listing, warn
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.identifiability import other_carriers, other_slopes
from carpm.models.recipe import recipe_as
from carpm.neighbors import as_table_index
from carpm.results.by_label import one_threshold
from carpm.results.outcomes import by_outcome
from carpm.results.summary import exceedance_table, titled


@by_outcome
def term_summary(model: pm.Model, fit: Fit, name: str, threshold: float = 0.0, level: float = 0.95) -> pd.DataFrame:
    """The posterior of a term of a `glmm`, on the scale of the link, with the part of it that is in `beta`.

    So ``s(x)`` gives the whole curve, with mean zero over the rows; a second-order walk includes its trend; and a term
    with ``by=x`` gives the whole slope of x at each level.

    Parameters
    ----------
    model : pm.Model
    fit
    name : str
        Such as "rw_year".
    threshold, level : float

    Returns
    -------
    DataFrame
        As from `area_summary`, indexed by the term's levels, periods or values of x.

    Notes
    -----
    It warns if other coefficients or varying slopes use the same column, since it does not include those.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    effects = {effect.name: effect for effect in recipe.effects}
    check_choice("name", name, effects)
    threshold = one_threshold(threshold, "In term_summary")
    if carriers := other_carriers(effects[name], recipe.design):
        warn(
            f"The table of {effects[name].text} leaves out the coefficients {listing(carriers)}, which act through the "
            "same column. For its whole effect, add their part."
        )
    if others := other_slopes(effects[name], recipe.effects):
        warn(
            f"The table of {effects[name].text} leaves out {' and '.join(other.text for other in others)}, which "
            "changes the same slope. For the whole slope, add their draws."
        )
    samples = fits.flattened(posterior_for(model, fit), ["beta", name])
    draws, index = effects[name].curve(samples[name], samples["beta"] @ effects[name].slopes(recipe.design.X))
    table = exceedance_table(draws, index if index.nlevels > 1 else as_table_index(index), level, threshold)
    return titled(table, effects[name].quantity, threshold)

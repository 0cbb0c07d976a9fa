"""Draws for new rows, from a fit as it stands."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import xarray as xr

from carpm.base import CarpmError, Column, Seed, require_memory
from carpm.compat import Fit
from carpm.formula.new_rows import NewRows
from carpm.inference import fits
from carpm.inference.alignment import check_columns, label_places, posterior_for
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import NO_PREDICTIONS, kept_variables, recipe_of
from carpm.neighbors import as_coordinate
from carpm.results import mixed_prediction
from carpm.results.outcomes import by_outcome
from carpm.tables.frames import Table, as_frame


@by_outcome
def predict(
    model: pm.Model,
    fit: Fit,
    new_data: Table,
    *,
    area: Hashable = None,
    random_seed: Seed = None,
    mean: bool = False,
    exposure: Column | None = None,
    trials: Column | None = None,
    se: Column | None = None,
) -> xr.DataArray:
    """Predict the response of new rows, with the fitted field and the fitted transforms. Nothing is refitted.

    In `glmm` and `icar` a row takes its area's fitted effects. Later periods are forecast, and a new level of a group
    is drawn from the population of levels. In `car`, `sar` and `spatial_lag` an area is predicted from its new
    covariates and the other areas' responses. In a lag model a change also spreads to the neighbours, and the areas
    that have no new row keep their covariates.

    Parameters
    ----------
    model : pm.Model
        From `independent`, `car`, `sar`, `spatial_lag`, `icar`, `glmm` or `joint`.
    fit
        The model's own.
    new_data : DataFrame
        With the columns on the right of the formula. Its areas must be on the model's map.
    area : str, optional
        The column of ids. By default, the column or the index that the model was built with.
    random_seed : int or Generator, optional
    mean : bool
        Give each row's expected response, in place of a new observation.
    exposure, trials, se : str, number or array, optional
        For the new rows. By default, the column that the model was built with.

    Returns
    -------
    DataArray
        With the dimensions `chain`, `draw`, a joint model's `outcome`, and `row`. The rows are in the order of
        `new_data`, under its index.

    Notes
    -----
    An index of whole numbers is taken for ids only if it has the fitted index's name, since after ``reset_index`` it
    holds row numbers. Areas that had no response are drawn together, as in `y_missing`. Under the rates kind an area's
    error is scaled to its new exposure.

    Under ``me(x, se)`` a change in x is a change in the true value. A row starts from its area's fitted row with the
    same x, or else with the same label in the index, or else from its area's only measurement. With none of those, x is
    taken as exact.

    Examples
    --------
    >>> carpm.predict(model, fit, data.assign(year=2025)).quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    """
    recipe = recipe_of(model)
    if recipe is None:
        raise CarpmError(NO_PREDICTIONS)
    if not isinstance(mean, bool | np.bool_):
        raise CarpmError(f"mean must be True or False, not {mean!r}.")
    sizes = {"exposure": exposure, "trials": trials, "se": se}
    for name, source in sizes.items():
        if source is not None and name not in recipe.design.reading.sizes:
            raise CarpmError(f"The model was built with no {name}=, so its predictions take none. Leave it out.")
    posterior, rows = posterior_for(model, fit), NewRows(recipe.design, as_frame(new_data, "new_data"), area, sizes)
    check_columns(recipe, posterior.attrs)
    if "spatial" in posterior and recipe.has_field:
        posterior = posterior.isel(area=label_places(recipe.design.ids, posterior.get_index("area"), "area"))
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    require_memory(40.0 * count * len(rows), f"Predicting {len(rows):,} rows", "Predict fewer at a time.")
    rng = np.random.default_rng(random_seed)
    if "outcome" in posterior.attrs:  # or one seed would give the outcomes the same noise
        rng = np.random.default_rng([rng.integers(2**63), *posterior.attrs["outcome"].encode()])
    if isinstance(recipe, GLMMRecipe):
        samples = fits.flattened(posterior, mixed_prediction.needed(recipe))
        draws = mixed_prediction.predicted(recipe, rows, samples, rng, bool(mean))
    else:
        draws = recipe.predict(rows, fits.flattened(posterior, kept_variables(model)), rng, bool(mean))
    found = fits.dataset({"y": (draws, ("row",))}, {"row": as_coordinate(rows.labels)}, posterior)["y"]
    return found.rename(recipe.design.responses[0])

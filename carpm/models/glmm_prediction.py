"""New rows under a mixed model."""

from collections.abc import Sequence

import numpy as np

from carpm.base import Array, CarpmError, listing
from carpm.formula.new_rows import NewRows
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.recipe import Samples
from carpm.models.terms.arguments import numbers

LARGEST_COUNT = 1e17  # NumPy draws none from a larger mean


def linear_predictor(
    rows: NewRows, effects: Sequence[Effect], trend: Array, samples: Samples, rng: np.random.Generator
) -> Array:
    """By draw and row. `trend` is over the areas: the slopes that the main field leaves to β."""
    X = rows.covariates()
    joined = {e.line.name: e.line_at(rows) for e in effects if e.line is not None and e.line.must_join}
    if trend.size:
        joined |= {f"trend[{k}]": slope for k, slope in enumerate(trend[rows.areas].T)}
    names = rows.design.coefficients[X.shape[1] :]
    X = np.column_stack([X, *(joined[name if name in joined else name.removesuffix("_line")] for name in names)])
    eta = samples["beta"] @ X.T
    for call in rows.design.calls:
        if call.kind == "offset":
            eta += numbers(rows.argument(call.args[0].name))
    for effect in effects:
        try:
            values = effect.values_at(rows, samples, rng)
        except CarpmError as error:
            raise CarpmError(f"For {effect.text}: {error}") from None
        eta += values if effect.by is None else values * effect.line_at(rows)
    return eta


def responses(
    rows: NewRows, family: Family, eta: Array, auxiliary: Array | float, rng: np.random.Generator, is_mean: bool
) -> Array:
    size = rows.size(family.size) if family.size and (family.counts or not is_mean) else None
    size = np.ones(len(rows)) if size is None else size
    with np.errstate(over="ignore"):
        mean = family.moments(eta, size, auxiliary)[0]
    if family.counts and (is_absurd := ~(mean < LARGEST_COUNT).all(axis=0)).any():
        raise CarpmError(
            f"Some draws of the new rows {listing(rows.labels[is_absurd])} expect over {LARGEST_COUNT:g} cases. Check "
            "that their covariates are in the fit's units, and their periods not far past its last."
        )
    return mean if is_mean else family.draw(rng, eta, size, auxiliary)

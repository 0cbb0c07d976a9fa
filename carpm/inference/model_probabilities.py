"""Posterior probabilities of models of the same data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from carpm.base import Array, CarpmError, Executor, listing, run_tasks
from carpm.exact.posterior import ExactPosterior
from carpm.inference.log_marginal_likelihood import proper_posterior
from carpm.models.recipe import unchanged_recipe
from carpm.neighbors import locate
from carpm.tables.design import Design
from carpm.tables.formulas import canonical_name


def model_probabilities(
    models: Mapping[Any, pm.Model],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Exact posterior probabilities of Gaussian templates that share a response and a design.

    Parameters
    ----------
    models : dict
        Models by name.
    prior : dict or sequence, optional
        Their prior weights; equal by default.
    executor : concurrent.futures.Executor or Dask client, optional

    Returns
    -------
    DataFrame
        By name, best first: `log_marginal_likelihood` and `probability`.
    """
    if not isinstance(models, Mapping) or not models:
        raise CarpmError("models must be a dict of models by name, as in {'car': ..., 'sar': ...}.")
    posteriors = {}
    for name, model in models.items():
        try:
            posteriors[name] = proper_posterior(model)
        except CarpmError as error:
            raise CarpmError(f"Model {name!r}: {error}") from None
    _check_comparable({name: unchanged_recipe(model, "").design for name, model in models.items()}, posteriors)
    weights = _weights(prior, list(models))
    logs = np.array(run_tasks(ExactPosterior.log_evidence, list(posteriors.values()), executor, "Integrating"))
    with np.errstate(divide="ignore"):
        scores = logs + np.log(weights)
    table = pd.DataFrame({"log_marginal_likelihood": logs, "probability": softmax(scores)}, pd.Index(list(models)))
    return table.iloc[np.argsort(-scores, kind="stable")]


def _check_comparable(designs: dict[Any, Design], posteriors: dict[Any, ExactPosterior]) -> None:
    first, *others = designs
    for name in others:
        pairings = _pairings(designs[first], designs[name])
        same_y = [(i, j) for i, j in pairings if _same(designs[first].y[i], designs[name].y[j])]
        if not same_y:
            raise CarpmError(
                f"The models {first!r} and {name!r} have different responses, area by area, so they cannot be "
                "compared. Build them from one table, with the same area=."
            )
        if not any(_same_columns(designs[first].X[i], designs[name].X[j]) for i, j in same_y):
            raise CarpmError(
                f"The models {first!r} and {name!r} have different designs, and the flat prior on β makes their "
                "Bayes factor arbitrary. Use select_covariates or az.compare."
            )
        if posteriors[name].prior.conjugate != posteriors[first].prior.conjugate:
            raise CarpmError(
                f"Of {first!r} and {name!r}, one has a proper prior on sigma and one an improper, so their Bayes "
                "factor is arbitrary. Use prior='reference' for the ICAR model."
            )


def _pairings(first: Design, second: Design) -> list[tuple[Array, Array]]:
    """The designs' observed rows, paired by id; or by their place in the table, where the ids need not agree."""
    i, j = np.flatnonzero(first.has_response), np.flatnonzero(second.has_response)
    if len(i) != len(j):
        return []
    by_place = i[np.argsort(first.rows[i])], j[np.argsort(second.rows[j])]
    places = locate(first.labels[i], second.labels[j])
    if (places < 0).any():
        # A model with no graph does not care which area a row is.
        return [by_place] if first.graph and second.graph else [by_place, (_by_value(first), _by_value(second))]
    return [(i, j[places])] if first.graph and second.graph else [(i, j[places]), by_place]


def _by_value(design: Design) -> Array:
    """The observed rows, in an order that depends neither on their own nor on the terms'."""
    columns = np.argsort([canonical_name(name) for name in design.coefficients])
    table = np.column_stack([design.y, design.X[:, columns]])[design.has_response]
    return np.flatnonzero(design.has_response)[np.lexsort((table - table.min(axis=0)).astype("float32").T[::-1])]


def _same_columns(a: Array, b: Array) -> bool:
    """In any order. Both have full rank, so no column is there twice."""
    return a.shape == b.shape and all(any(_same(column, other) for other in b.T) for column in a.T)


def _same(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= 1e-9 * np.ptp(b, axis=0) + 1e-15 * np.abs(b)).all())


def _weights(prior: Any, names: list[Any]) -> Array:
    if isinstance(prior, Mapping | pd.Series):
        if set(prior.keys()) != set(names):
            raise CarpmError(f"prior must have a weight for exactly these models: {listing(names)}.")
        prior = [prior[name] for name in names]
    weights = np.ones(len(names)) if prior is None else np.asarray(prior, dtype=float)
    if weights.shape != (len(names),) or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise CarpmError(f"prior must be {len(names)} weights, none negative and not all zero.")
    return weights

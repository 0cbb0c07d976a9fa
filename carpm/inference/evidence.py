"""Marginal likelihoods and posterior model probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from carpm.base.errors import CarpmError, listing
from carpm.base.parallel import run_tasks
from carpm.base.types import Array
from carpm.models.recipe import Recipe, unchanged_recipe
from carpm.neighbors.ids import locate
from carpm.posterior.exact import Posterior
from carpm.tables.design import Design


def log_marginal_likelihood(model: pm.Model) -> float:
    """log m(y) of a Gaussian template, by quadrature, with all its constants.

    The priors on β and σ are improper, so the value means something only beside that of a model with
    the same response and design. The prior on ρ or τ_c must be proper.

    References
    ----------
    Song and De Oliveira (2011), equation 12.
    """
    return _proper(model).log_evidence()


def model_probabilities(
    models: Mapping[Any, pm.Model],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    executor: Any = None,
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
            posteriors[name] = _proper(model)
        except CarpmError as error:
            raise CarpmError(f"Model {name!r}: {error}") from None
    _check_comparable({name: unchanged_recipe(model, "") for name, model in models.items()}, posteriors)
    weights = _weights(prior, list(models))
    logs = np.array(run_tasks(Posterior.log_evidence, list(posteriors.values()), executor, "Integrating"))
    with np.errstate(divide="ignore"):
        scores = logs + np.log(weights)
    table = pd.DataFrame({"log_marginal_likelihood": logs, "probability": softmax(scores)}, pd.Index(list(models)))
    return table.iloc[np.argsort(-scores, kind="stable")]


def _proper(model: pm.Model) -> Posterior:
    posterior = unchanged_recipe(model, "The marginal likelihood").exact()
    prior = posterior.prior
    if not prior.proper and prior.link.name == "tau_c":
        raise CarpmError(
            "The reference prior on tau_c is improper here, so the evidence is undefined: the design does not "
            "span the level of each component. Add a term for each, as with data['part'] = W.components and C(part)."
        )
    if not prior.proper:
        raise CarpmError(
            f"prior={prior.name!r} is improper in rho, so the evidence is undefined. "
            "Use 'modified_jeffreys' or 'uniform'."
        )
    return posterior


def _check_comparable(recipes: dict[Any, Recipe], posteriors: dict[Any, Posterior]) -> None:
    designs = {name: recipe.design for name, recipe in recipes.items()}
    first, *others = designs
    for name in others:
        pairings = _pairings(
            designs[first], designs[name], on_maps=None not in (recipes[first].graph, recipes[name].graph)
        )
        same_y = [(i, j) for i, j in pairings if _same(designs[first].y[i], designs[name].y[j])]
        if not same_y:
            raise CarpmError(
                f"The models {first!r} and {name!r} have different responses, area by area, so they cannot be "
                "compared. Build them from one table."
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


def _pairings(first: Design, second: Design, on_maps: bool) -> list[tuple[Array, Array]]:
    """The designs' observed rows, paired by id; or by their place in the table, where the ids need not agree."""
    i, j = np.flatnonzero(first.seen), np.flatnonzero(second.seen)
    if len(i) != len(j):
        return []
    by_place, places = (
        (i[np.argsort(first.rows[i])], j[np.argsort(second.rows[j])]),
        locate(first.labels[i], second.labels[j]),
    )
    if (places < 0).any():
        return [by_place]
    return [(i, j[places])] if on_maps else [(i, j[places]), by_place]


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

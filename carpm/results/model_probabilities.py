"""Posterior probabilities of models of the same data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from carpm.base import Array, CarpmError, Executor, listing, run_tasks, warnings_about
from carpm.models.recipe import Recipe, unchanged_recipe
from carpm.results.comparable import check_latent_models, check_templates
from carpm.results.log_marginal_likelihood import approximate_evidence, proper_posterior, reading_of

T = TypeVar("T")


def model_probabilities(
    models: Mapping[Any, pm.Model],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Posterior probabilities of models that share a response, and under a flat prior on β a design.

    Lagged covariates may differ: see `log_marginal_likelihood`. The models are Gaussian templates, whose evidence is
    exact; or lag probits; or they are all latent Gaussian models, from `glmm` or
    of your own, and it comes from expectation propagation.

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
    weights = _weights(prior, list(models))
    readings = {name: reading for name, reading in _for_each(models, reading_of).items() if reading}
    if readings:
        check_latent_models(readings, [name for name in models if name not in readings])
        logs = np.array(list(_for_each(readings, partial(approximate_evidence, executor=executor)).values()))
    else:
        posteriors = _for_each(models, proper_posterior)
        check_templates({name: _recipe(model) for name, model in models.items()})
        logs = np.array(run_tasks(methodcaller("log_evidence"), list(posteriors.values()), executor, "Integrating"))
    with np.errstate(divide="ignore"):
        scores = logs + np.log(weights)
    table = pd.DataFrame({"log_marginal_likelihood": logs, "probability": softmax(scores)}, pd.Index(list(models)))
    return table.iloc[np.argsort(-scores, kind="stable")]


def _recipe(model: pm.Model) -> Recipe:
    return unchanged_recipe(model, "The marginal likelihood")


def _for_each(items: Mapping[Any, Any], function: Callable[[Any], T]) -> dict[Any, T]:
    """An error or a warning says which model it is of."""
    results = {}
    for name, item in items.items():
        try:
            with warnings_about(f"Model {name!r}"):
                results[name] = function(item)
        except CarpmError as error:
            raise CarpmError(f"Model {name!r}: {error}") from None
    return results


def _weights(prior: Any, names: list[Any]) -> Array:
    if isinstance(prior, Mapping | pd.Series):
        if set(prior.keys()) != set(names):
            raise CarpmError(f"prior must have a weight for exactly these models: {listing(names)}.")
        prior = [prior[name] for name in names]
    weights = np.ones(len(names)) if prior is None else np.asarray(prior, dtype=float)
    if weights.shape != (len(names),) or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise CarpmError(f"prior must be {len(names)} weights, none negative and not all zero.")
    return weights

"""Choose covariates, and whether to keep the ICAR field, by fractional Bayes factors."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np
import pandas as pd
from scipy.special import softmax

from carpm.base import CarpmError, Executor, listing, run_tasks, showing
from carpm.exact.fractional_bayes import NestedDesigns, SubsetBatch, log_fractional_likelihoods
from carpm.formula.building import build_design
from carpm.neighbors import GraphLike, warn_of_components
from carpm.regression.reduced import ReducedRegression
from carpm.structures.base import IndependentStructure
from carpm.structures.separate_parts import icar_structure
from carpm.tables.frames import Table

MOST_TERMS = 16


@dataclass(frozen=True)
class Selection:
    """What `select_covariates` returns.

    Attributes
    ----------
    models : DataFrame
        Best first: `terms` (a tuple), `spatial`, `log_marginal_likelihood` (the fractional one), `prior`
        and `probability`.
    inclusion : Series
        The probability that each term is in the model.
    spatial_probability : float
        That of all the spatial models together.
    fraction : float
    """

    models: pd.DataFrame
    inclusion: pd.Series
    spatial_probability: float
    fraction: float


def select_covariates(
    formula: str,
    data: Table,
    W: GraphLike,
    fraction: float | None = None,
    executor: Executor | None = None,
    *,
    area: Hashable = None,
    logdet: str = "auto",
    progressbar: bool = True,
    parts: str = "separate",
) -> Selection:
    """Weigh every subset of a formula's terms, with and without Keefe's ICAR field.

    The intercept is always in, and a term's columns go in or out together. The prior is uniform over
    the number of terms and then over the subsets of that size, and gives half to the spatial models.

    Parameters
    ----------
    formula, data, W, area, logdet, parts
        As in `carpm.models.icar`. At most 16 terms.
    fraction : float, optional
        Of the likelihood that trains the improper priors. By default (p + 1)/n, the least that works,
        with p the full design's columns.
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool

    References
    ----------
    Porter, Franck and Ferreira (2023).
    """
    design = build_design(formula, data, W, area)
    graph = design.require_graph()
    terms = [term for term in design.terms if term != "1"]
    if "1" not in design.terms:
        raise CarpmError("select_covariates keeps an intercept in every model. Leave it in the formula.")
    if dropped := design.reading.covariates.aliases.dropped:
        raise CarpmError(
            f"The other terms determine {listing(dropped)}, so the terms cannot go in and out one by one. Drop one of "
            "the nested factors, or merge levels until each combination has rows."
        )
    if len(terms) > MOST_TERMS:
        raise CarpmError(
            f"{len(terms)} terms make {2 ** (len(terms) + 1):,} models, too many to search. Keep at most {MOST_TERMS}."
        )
    observed = design.observed_areas(predicts=False)
    n, p = int(observed.sum()), len(design.coefficients)
    fraction = (p + 1) / n if fraction is None else fraction
    if not p / n < fraction < 1:
        raise CarpmError(f"fraction must be above p/n = {p}/{n} and below 1, not {fraction!r}.")
    X, y = design.over_areas(design.X), design.over_areas(np.nan_to_num(design.y))
    included = np.array(list(product([False, True], repeat=len(terms))), dtype=bool)
    chosen = [tuple(term for term, kept in zip(terms, row) if kept) for row in included]
    subsets = [[j for term in ("1", *names) for j in design.terms[term]] for names in chosen]
    size = max(8, len(subsets) // 64)
    with showing(progressbar):
        structures = IndependentStructure(observed), icar_structure(graph, observed, logdet, parts)
        nested = [NestedDesigns(ReducedRegression(structure, X, y)) for structure in structures]
        starts = range(0, len(subsets), size)
        batches = [SubsetBatch(designs, X, y, subsets[i : i + size], fraction) for designs in nested for i in starts]
        logs = np.concatenate(run_tasks(log_fractional_likelihoods, batches, executor, "Weighing models"))
    prior = np.array([1 / (2 * (len(terms) + 1) * comb(len(terms), len(names))) for names in chosen * 2])
    probability, spatial = softmax(logs + np.log(prior)), np.repeat([False, True], len(chosen))
    table = pd.DataFrame({"terms": chosen * 2, "spatial": spatial, "log_marginal_likelihood": logs})
    table = table.assign(prior=prior, probability=probability)
    warn_of_components(graph)
    ranked = table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
    inclusion = pd.Series(probability @ np.vstack([included, included]), terms, name="inclusion")
    return Selection(ranked, inclusion, float(probability[spatial].sum()), float(fraction))

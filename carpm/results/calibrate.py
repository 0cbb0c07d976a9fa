"""How often intervals cover the truth, on the user's own map."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from numpy.typing import ArrayLike

from carpm.base import ByArea, CarpmError, Executor, Seed, check_count, run_tasks, showing, warn_of_unused
from carpm.exact.posterior import ExactPosterior
from carpm.neighbors import GraphLike, as_neighbors
from carpm.prior_densities.density import PriorDensity
from carpm.prior_densities.objective import rho_prior, tau_prior
from carpm.regression.design_only import design_matrix, structure_of
from carpm.results.replicates import LIKELIHOOD_METHODS, SimulationStudy, run
from carpm.tables.by_area import refuse_mixed_orders

BATCH = 50  # replicates in a task


def calibrate(
    W: GraphLike,
    model: str = "car",
    *,
    rho: float | None = None,
    tau_c: float | None = None,
    sigma: float = 1.0,
    X: ByArea | None = None,
    beta: ArrayLike | pd.Series = 0.0,
    methods: Sequence[str] | None = None,
    kind: str = "weighted",
    exposure: ByArea | None = None,
    power: float = 0.5,
    replicates: int = 1000,
    level: float = 0.95,
    draws: int = 2000,
    logdet: str = "auto",
    executor: Executor | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Simulate from given parameters, fit each data set in several ways, and score the fits.

    A Bayesian fit gives the posterior median and an equal-tailed interval, or for τ_c the
    highest-density one. Maximum likelihood gives Wald intervals.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    model : {"car", "sar", "spatial_lag", "icar"}
    rho, tau_c, sigma, beta
        The truth: `tau_c` for "icar", else `rho`.
    X : array or DataFrame, optional
        The design, with its intercept. By default an intercept alone.
    methods : list of str, optional
        Names of the template's priors, "ml" or "reml". By default its default prior and "ml".
    kind, exposure, power, logdet
        As in `carpm.models.car`.
    replicates : int
    level : float
    draws : int
        From each posterior.
    executor : concurrent.futures.Executor or Dask client, optional
        The result does not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    DataFrame
        By method and parameter (σ² is "sigma2"): `coverage`, `interval_length`, `mean_absolute_error` and
        `mean_squared_error`, and `coverage_se` and `mean_absolute_error_se`, their Monte Carlo errors.
    """
    check_count("replicates", replicates, 2)
    check_count("draws", draws, 20)
    graph = as_neighbors(W)
    refuse_mixed_orders(graph, X=X, exposure=exposure)
    if isinstance(beta, pd.Series) and isinstance(X, pd.DataFrame) and set(beta.index) == set(X.columns):
        beta = beta[X.columns]
    structure, design = structure_of(graph, model, kind, exposure, logdet), design_matrix(graph, X)
    link, (given, other) = structure.link, (tau_c, rho) if structure.has_field else (rho, tau_c)
    lower, upper = link.bounds
    if given is None or other is not None or not lower < given < upper:
        raise CarpmError(f"A {model} model needs {link.name}= alone, between {lower:.6g} and {upper:.6g}.")
    if not (sigma > 0 and 0 < level < 1 and np.shape(beta) in ((), design.shape[1:])):
        raise CarpmError("sigma must be positive, level between 0 and 1, and beta one value for each column of X.")
    beta = np.broadcast_to(beta, design.shape[1]).astype(float)
    study = SimulationStudy(structure, design, beta, sigma, float(link.forward(given)), [], level, draws)
    # The priors read only the design, so one data set serves to build them.
    example, fits = study.simulate(np.random.default_rng(0)), dict[str, PriorDensity | str]()
    default = "reference" if structure.has_field else None
    with showing(progressbar):
        for name in [default, "ml"] if methods is None else [methods] if isinstance(methods, str) else methods:
            if name in LIKELIHOOD_METHODS:
                fits[name] = name
                continue
            prior = tau_prior(str(name), example) if structure.has_field else rho_prior(name, example, power)
            ExactPosterior(example, prior).check_proper()
            fits[prior.name] = prior
        if "modified_jeffreys" not in fits:
            warn_of_unused("power", power, 0.5, "no method is 'modified_jeffreys'")
        study = study._replace(methods=list(fits.values()))
        seeds = SeedSequence(int(np.random.default_rng(random_seed).integers(2**63))).spawn(replicates)
        tasks = [(study, seeds[start : start + BATCH]) for start in range(0, replicates, BATCH)]
        lower, estimate, upper = np.concatenate(run_tasks(run, tasks, executor, "Calibrating")).transpose(2, 0, 1, 3)
    truth = np.array([*beta, sigma**2, given])
    covered, error = (lower <= truth) & (truth <= upper), np.abs(estimate - truth)
    with np.errstate(invalid="ignore"):  # an estimate of τ_c may be infinite
        scores = {
            "coverage": covered.mean(axis=0),
            "coverage_se": covered.std(axis=0, ddof=1) / np.sqrt(replicates),
            "interval_length": np.nan_to_num(upper - lower, nan=np.inf, posinf=np.inf).mean(axis=0),
            "mean_absolute_error": error.mean(axis=0),
            "mean_absolute_error_se": error.std(axis=0, ddof=1) / np.sqrt(replicates),
            "mean_squared_error": (error**2).mean(axis=0),
        }
    parameters = [*(f"beta[{name}]" for name in getattr(X, "columns", range(len(beta)))), "sigma2", link.name]
    index = pd.MultiIndex.from_product([list(fits), parameters], names=["method", "parameter"])
    return pd.DataFrame({name: values.ravel() for name, values in scores.items()}, index)

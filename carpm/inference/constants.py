"""Monte Carlo normalising constants, log k(ρ) = −½ log|I − ρS|."""

from typing import Any

import numpy as np

from carpm.base.errors import warn
from carpm.base.types import Seed
from carpm.linalg.logdet import log_determinant
from carpm.neighbors.graph import as_neighbors
from carpm.posterior.normalizing import BarryPace, NormalizingConstant, Simulation

SIMULATION_DRAWS, SERIES_DRAWS, SERIES_TERMS = 17_600, 1006, 50  # as in Cressie et al.'s example
PATH_DRAWS, PATH_STEPS = 1000, 20


def simulated_constant(
    W: Any,
    rho: float,
    kind: str = "weighted",
    *,
    draws: int | None = None,
    steps: int = 1,
    random_seed: Seed = None,
) -> NormalizingConstant:
    """Estimate log k(ρ) from draws of the CAR field. For one seed the estimate is smooth in ρ.

    One step is the importance sampler of Cressie, Perrin and Thomas-Agnan (2005). It collapses as the
    map grows or ρ nears a bound, and then warns. More steps multiply ratios along a path from 0 to ρ,
    which stays accurate; about √n/2 are enough.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho : float
    kind : str
        S is D⁻¹A for "weighted", and A for the other kinds.
    draws : int, optional
        For each step: by default 17,600 for one step, and 1,000 for a path.
    steps : int
    random_seed : int or Generator, optional

    Returns
    -------
    An object with `log_k`, `standard_error` and `effective_sample_size`.
    """
    draws = (SIMULATION_DRAWS if steps == 1 else PATH_DRAWS) if draws is None else draws
    estimate = Simulation(log_determinant(as_neighbors(W), kind, "sparse"), draws, steps, random_seed)(rho)
    warn_if_unreliable(estimate, draws)
    return estimate


def barry_pace_constant(
    W: Any,
    rho: float,
    kind: str = "weighted",
    *,
    draws: int = SERIES_DRAWS,
    terms: int = SERIES_TERMS,
    random_seed: Seed = None,
) -> NormalizingConstant:
    """Estimate log k(ρ) by Barry and Pace's (1999) series. For one seed the estimate is smooth in ρ.

    Parameters
    ----------
    W, kind, random_seed
        As in `simulated_constant`. The graph may be asymmetric.
    rho : float
        Smaller in size than the upper bound of ρ. The series diverges on the rest of the valid interval.
    draws : int
        Random probes of the traces.
    terms : int

    Returns
    -------
    An object with `log_k`, `standard_error` and `truncation_bound`.
    """
    return BarryPace(log_determinant(as_neighbors(W), kind, "sparse"), draws, terms, random_seed)(rho)


def warn_if_unreliable(estimate: NormalizingConstant, draws: int) -> None:
    if estimate.effective_sample_size < np.clip(0.05 * draws, min(30, draws / 2), 400):
        warn(
            f"The importance weights have collapsed: {draws:,} draws are worth {estimate.effective_sample_size:.1f}, "
            "so the estimate is biased and its standard error too small. Take more steps along a path "
            "(steps=, or logdet='path' in mle)."
        )

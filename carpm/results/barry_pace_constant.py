"""The normalising constant log k(ρ) = −½ log|I − ρS|, by a series in random traces."""

from carpm.base import Seed
from carpm.likelihood.monte_carlo import SERIES_DRAWS, SERIES_TERMS, BarryPace, NormalizingConstant
from carpm.linalg.logdet import log_determinant
from carpm.neighbors import GraphLike, as_neighbors


def barry_pace_constant(
    W: GraphLike,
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

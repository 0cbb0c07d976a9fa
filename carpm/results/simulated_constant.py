"""The normalising constant log k(ρ) = −½ log|I − ρS|, by importance sampling."""

from carpm.base import Seed
from carpm.likelihood import monte_carlo
from carpm.likelihood.monte_carlo import ImportanceSampler, NormalizingConstant
from carpm.linalg.logdet import log_determinant
from carpm.neighbors import GraphLike, as_neighbors


def simulated_constant(
    W: GraphLike,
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
    draws = (monte_carlo.SIMULATION_DRAWS if steps == 1 else monte_carlo.PATH_DRAWS) if draws is None else draws
    estimate = ImportanceSampler(log_determinant(as_neighbors(W), kind, "sparse"), draws, steps, random_seed)(rho)
    monte_carlo.warn_if_unreliable(estimate, draws)
    return estimate

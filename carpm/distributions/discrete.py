"""The autologistic and auto-Poisson models, which have only a pseudo-likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy  # which loads its stats, a slow import, only when they are used
from pytensor.tensor import TensorLike
from scipy.special import expit

from carpm.base import Array, ByArea, CarpmError, check_count, warn
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import within
from carpm.distributions.on_graph import GraphDistribution, Mean, mean_over
from carpm.neighbors import GraphLike, Neighbors, as_neighbors, require_symmetric
from carpm.ops.sparse import matvec
from carpm.structures.gibbs import AutoModel
from carpm.tables.by_area import in_graph_order

SWEEPS = 500


class AutoLaw(Law):
    ndims_params: tuple[int, ...] = (1, 0)
    dtype = "int64"

    def __init__(self, graph: Neighbors, trials: int | ByArea | None, sweeps: int = SWEEPS) -> None:
        self.name = "AutoPoisson" if trials is None else "AutoLogistic"
        require_symmetric(graph, self.name)
        check_count("sweeps", sweeps)
        if trials is not None:
            trials = np.asarray(in_graph_order(trials, graph, "trials"), dtype=float)
            if trials.shape not in ((), (graph.n,)) or not ((trials >= 0) & (trials % 1 == 0)).all():
                raise CarpmError("trials must be a whole number that is not negative, or one for each area.")
            trials = np.broadcast_to(trials, graph.n).astype("int64")
        self.model, self.shape, self.sweeps = AutoModel(graph.sparse, trials), (graph.n,), sweeps

    def pseudo_likelihood(self, value: Tensor, mu: Tensor, rho: Tensor) -> Tensor:
        eta, trials = mu + rho[..., None] * matvec(self.model.weights, value), self.model.trials
        conditional = pm.Poisson.dist(pt.exp(eta)) if trials is None else pm.Binomial.dist(trials, logit_p=eta)
        return pm.logp(conditional, value, warn_rvs=False).sum(axis=-1)

    def logp(self, value: Tensor, mu: Tensor, rho: Tensor) -> Tensor:  # type: ignore[override]
        logp = self.pseudo_likelihood(value, mu, rho)
        return within(logp, rho <= 0) if self.model.trials is None else logp

    def support_point(self, mu: Tensor, *rest: Tensor) -> Tensor:  # type: ignore[override]
        return pt.round(pt.exp(mu) if self.model.trials is None else self.model.trials * pt.sigmoid(mu))

    def draw(self, rng: np.random.Generator, mu: Array, rho: Array, *rest: Array) -> Array:  # type: ignore[override]
        if self.model.trials is None:
            refuse_positive_rho(rho)
        return self.model.draw(mu, float(rho), self.sweeps, rng)

    def conditional_logp(self, value: Array, mu: Array, rho: Array, *rest: Array) -> Array:  # type: ignore[override]
        return self._given_neighbours(value, mu, rho).logpmf(value)

    def conditional_draw(self, rng: np.random.Generator, value: Array, mu: Array, rho: Array, *rest: Array) -> Array:  # type: ignore[override]
        return self._given_neighbours(value, mu, rho).rvs(random_state=rng)

    def _given_neighbours(self, value: Array, mu: Array, rho: Array) -> Any:
        eta, trials = mu + rho * (self.model.weights @ value), self.model.trials
        return (
            scipy.stats.poisson(np.exp(eta))
            if trials is None
            else scipy.stats.binom(np.asarray(trials, "int64"), expit(eta))
        )


def refuse_positive_rho(rho: Any) -> None:
    if np.any(np.asarray(rho) > 0):
        raise CarpmError(
            "An auto-Poisson model with a positive interaction has no joint distribution. Keep rho at or "
            "below zero; for counts that cluster, use carpm.models.glmm."
        )


class _AutoDistribution(GraphDistribution):
    def __new__(cls, name: str, W: GraphLike, *args: Any, **kwargs: Any) -> Tensor:
        if kwargs.get("observed") is None:
            warn(
                f"{name} is not observed. Its random draws are right, but its logp is a pseudo-likelihood, so "
                "MCMC over its values does not sample the model."
            )
        return super().__new__(cls, name, W, *args, **kwargs)


class AutoLogistic(_AutoDistribution):
    """The autologistic model: given the rest, y_i is binomial with logit μ_i + ρ Σ_j A_ij y_j.

    Its `logp` is the log **pseudo-likelihood**, the sum of those conditional log probabilities, since
    the joint constant is out of reach. A posterior built on it is too narrow:
    `carpm.models.autologistic` corrects that.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho, mu : tensor_like
    trials : int or array
    sweeps : int
        Of Gibbs sampling, for each draw. Strong dependence on a large map needs more.

    References
    ----------
    Besag (1974, 1975); Held and Rue (2010), section 13.3.1.
    """

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        rho: TensorLike,
        mu: Mean = 0,
        trials: int | ByArea = 1,
        *,
        sweeps: int = SWEEPS,
        **kwargs: Any,
    ) -> Tensor:
        graph = as_neighbors(W)
        law = AutoLaw(graph, 1 if trials is None else trials, sweeps)
        return cls.from_law(law, [mean_over(mu, graph), rho], **kwargs)


class AutoPoisson(_AutoDistribution):
    """The auto-Poisson model: given the rest, y_i is Poisson with log mean μ_i + ρ Σ_j A_ij y_j.

    It exists only for ρ ≤ 0, so it describes competition between neighbours. Its `logp` is the log
    **pseudo-likelihood**, as for `AutoLogistic`.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho, mu : tensor_like
    sweeps : int
        Of Gibbs sampling, for each draw.

    References
    ----------
    Besag (1974); Held and Rue (2010), section 13.3.2.
    """

    @classmethod
    def dist(cls, W: GraphLike, rho: TensorLike, mu: Mean = 0, *, sweeps: int = SWEEPS, **kwargs: Any) -> Tensor:
        graph, rho = as_neighbors(W), pt.as_tensor(rho)
        refuse_positive_rho(getattr(rho, "data", 0))
        return cls.from_law(AutoLaw(graph, None, sweeps), [mean_over(mu, graph), rho], **kwargs)

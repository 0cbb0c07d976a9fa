"""The Jeffreys and reference priors, from log-determinants alone.

Each is the root of a dispersion tr V² − (tr V)²/m, where V is the derivative of a covariance over
that covariance: of all n responses for Jeffreys, of the n − p contrasts for a reference prior.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from carpm.base.errors import CarpmError, check_choice
from carpm.base.types import Array
from carpm.linalg.curve import Curve
from carpm.linalg.logdet import LogDeterminant
from carpm.posterior.moments import Bound
from carpm.posterior.priors import GammaPrecisions, Prior, Term, log_slope, uniform
from carpm.posterior.regression import Regression
from carpm.posterior.trusted import Trusted
from carpm.structures.autoregression import Conditional
from carpm.structures.base import Columns
from carpm.structures.partial import PartlyObserved

RHO_PRIORS = ("modified_jeffreys", "uniform", "independence_jeffreys", "jeffreys_rule", "reference")
# (shape, rate) for the precisions of the noise and of the field: CARBayes 4.0, and Best et al. (1999).
GAMMA_PRIORS = {
    "gamma_carbayes": ((0.001, 0.001), (0.001, 0.001)),
    "gamma_best": ((0.001, 0.001), (0.1, 0.1)),
}
TAU_JEFFREYS = ("independence_jeffreys", "jeffreys_rule")


def rho_prior(name: str | None, regression: Regression, power: float = 0.5) -> Prior:
    """A prior by name; None is the default for the graph."""
    core: LogDeterminant = regression.structure.core  # type: ignore[attr-defined]
    if name is None:
        name = "modified_jeffreys" if core.symmetric else "uniform"
    check_choice("prior", name, RHO_PRIORS)
    if name == "uniform":
        return uniform(core.link)
    if name == "modified_jeffreys":
        return modified_jeffreys(core, power)
    if name == "independence_jeffreys":
        return jeffreys(core, 1.0)
    if name == "reference":
        return car_reference(regression)
    jeffreys(core, 1.0)  # refuses an asymmetric graph
    terms: list[Term] = [(1.0, partial(_jeffreys, core)), (0.5, partial(_log_gram, regression))]
    return Prior(name, core.link, terms, proper=False, shape=regression.p / 2)


def tau_prior(name: str, regression: Regression) -> Prior:
    if name in TAU_JEFFREYS:
        raise improper_icar(f"prior={name!r}")
    check_choice("prior", name, ("reference", *GAMMA_PRIORS))
    if name == "reference":
        return icar_reference(regression)
    return GammaPrecisions(name, regression.structure.link, *GAMMA_PRIORS[name])


def tail_decay(prior: Prior, bound: Bound) -> float:
    """The rate in |u| at which a prior on ρ falls toward a bound. A density that is finite in ρ has 1."""
    if prior.name == "modified_jeffreys":
        return prior.weights[1]
    # Jeffreys' term is flat in u. The reference prior is too, unless X spans every eigenvector at the bound.
    rates = {"independence_jeffreys": 0.0, "jeffreys_rule": bound.absorbed / 2, "reference": float(not bound.free)}
    return rates.get(prior.name, 1.0)


def improper_icar(what: str) -> CarpmError:
    return CarpmError(
        f"{what} gives the ICAR model an improper posterior, with infinite mass at tau_c = 0 "
        "(Keefe et al. 2019, Corollaries 2 and 3). Use the reference prior: prior='reference'."
    )


def modified_jeffreys(core: LogDeterminant, power: float) -> Prior:
    if not power < 1:
        raise CarpmError(f"power must be below 1, not {power!r}. At 1 this is the independence Jeffreys prior.")
    return jeffreys(core, power)


def jeffreys(core: LogDeterminant, power: float) -> Prior:
    """The independence Jeffreys density of ρ, to a power."""
    if not 0 <= power <= 1:
        raise CarpmError(f"power must be between 0 and 1, not {power!r}.")
    if not core.symmetric:
        raise CarpmError(
            "The Jeffreys priors need a symmetric graph. Use prior='uniform', or Neighbors(W).symmetrized()."
        )
    terms: list[Term] = [(power, partial(_jeffreys, core)), (1 - power, log_slope)]
    return Prior("modified_jeffreys" if power < 1 else "independence_jeffreys", core.link, terms, power < 1)


def car_reference(regression: Regression) -> Prior:
    """De Oliveira's Remark 4."""
    structure = regression.structure
    if not isinstance(getattr(structure, "whole", structure), Conditional):
        raise CarpmError("Only CAR models have a reference prior on rho. Use prior='modified_jeffreys'.")
    dispersion = _CarDispersion(regression)
    return Prior("reference", structure.link, [(1.0, Trusted(dispersion))], proper=False)


def icar_reference(regression: Regression) -> Prior:
    """Keefe et al.'s equation 19. It is improper if a contrast of the components' levels is free of X."""
    term = Trusted(partial(_icar_dispersion, regression, restricted=True))
    silent = regression.structure.silent_contrasts(regression.U)  # type: ignore[attr-defined]
    return Prior("reference", regression.structure.link, [(1.0, term)], proper=not silent)


def icar_jeffreys(regression: Regression, rule: bool) -> Prior:
    """Keefe et al.'s equations 20 and 21."""
    terms: list[Term] = [(1.0, Trusted(partial(_icar_dispersion, regression, restricted=False)))]
    rule_term: list[Term] = [(0.5, partial(_log_gram, regression))] * rule
    return Prior(TAU_JEFFREYS[rule], regression.structure.link, terms + rule_term, False, rule * regression.p / 2)


def _jeffreys(core: LogDeterminant, u: Array) -> Array:
    first, second = core.traces(u)
    return np.log(second - first**2 / core.n) / 2


def _log_gram(regression: Regression, u: Array) -> Array:
    return regression.scalars(u)[:, 0]


def _icar_dispersion(regression: Regression, u: Array, restricted: bool) -> tuple[Array, Array]:
    """With h = log|Ω| + log|X'Ω⁻¹X|, Σa = −h′ and Σa² = −h′ − h″."""
    gram = [restricted * regression.scalars(u, order)[:, 0] for order in (1, 2)]
    first, second = (gram[order - 1] - regression.structure.logdet(u, order)[:, 0] for order in (1, 2))
    m = regression.n - restricted * regression.p
    return -first * (1 + first / m) - second, 1e-9 * regression.structure.n * (1 + np.maximum(-u, 0))


class _CarDispersion:
    """tr V² = tr(ΣWΣW) − 2 tr(NWΣW) + tr(NWNW), with Q = Q₀ − ρW and N = X(X'QX)⁻¹X'.

    Only the middle trace is not a second derivative of a log-determinant. A missing response counts as
    an indicator column of X.
    """

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        structure = regression.structure
        self.partly = structure if isinstance(structure, PartlyObserved) else None
        self.model: Conditional = self.partly.model if self.partly else structure  # type: ignore[assignment]
        self.X = regression.columns.levels[self.partly.informed if self.partly else slice(None), :-1]
        self.middle = Curve(self._middle, 1e-12 * structure.n)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        regression, bend = self.regression, np.tanh(u / 2)
        whole = [self.model.logdet(u, order)[:, 0] for order in (1, 2)]
        # log|X'QX| with the indicators in X
        fixed = [
            whole[order - 1] - regression.structure.logdet(u, order)[:, 0] + regression.scalars(u, order)[:, 0]
            for order in (1, 2)
        ]
        squares = -sum(second + first * bend for first, second in (whole, fixed)) - 2 * self.middle(u)[:, 0]
        noise = np.minimum(1e-8 * regression.n + 1e-9 * np.exp(np.abs(u)), 0.01)
        return squares - (whole[0] - fixed[0]) ** 2 / (regression.n - regression.p), noise

    def _middle(self, u: Array) -> Array:
        return np.array([[self._middle_at(point)] for point in u])

    def _middle_at(self, u: float) -> float:
        model, partly = self.model, self.partly
        W = -model.terms[1] * model.link.slope(model.link.value(u))
        X = Columns(self.X) if partly is None else partly.filled(u, Columns(self.X))
        moved = W @ X.levels @ np.linalg.inv(model.root(X)(np.array([u]))[0])
        total = np.vdot(moved, model.solve(u, moved)) if moved.size else 0.0
        for block in partly.blocks(np.arange(len(partly.gaps))) if partly else []:
            assert partly is not None
            spread = (W @ model.solve(u, sp.csc_array(W)[:, partly.gaps[block]].toarray()))[partly.gaps]
            total += np.trace(partly.factor(u).solve(spread)[block])
        return float(total)

"""The Jeffreys and reference priors, from log-determinants alone.

Each is the root of a dispersion tr V² − (tr V)²/m, where V is the derivative of a covariance over
that covariance: of all n responses for Jeffreys, of the n − p contrasts for a reference prior.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, CarpmError, check_choice
from carpm.linalg.interpolant import Interpolant
from carpm.linalg.logdet import LogDeterminant
from carpm.prior_densities.asymptotic_tail import AsymptoticTail
from carpm.prior_densities.density import GammaPrecisions, PriorDensity, Term, log_slope, uniform
from carpm.regression.moments import Bound
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import CARStructure
from carpm.structures.base import AugmentedDesign
from carpm.structures.missing import PartlyObserved

RHO_PRIORS = ("modified_jeffreys", "uniform", "independence_jeffreys", "jeffreys_rule", "reference")
# (shape, rate) for the precisions of the noise and of the field: CARBayes 4.0, and Best et al. (1999).
GAMMA_PRIORS = {"gamma_carbayes": ((0.001, 0.001), (0.001, 0.001)), "gamma_best": ((0.001, 0.001), (0.1, 0.1))}
TAU_JEFFREYS = ("independence_jeffreys", "jeffreys_rule")


def rho_prior(name: str | None, regression: ReducedRegression, power: float = 0.5) -> PriorDensity:
    """A prior by name; None is the default for the graph."""
    determinant: LogDeterminant = regression.structure.determinant  # type: ignore[attr-defined]
    if name is None or name in RHO_PRIORS[:2]:
        return proper_rho_prior(name, determinant, power)
    check_choice("prior", name, RHO_PRIORS)
    if name == "independence_jeffreys":
        return jeffreys(determinant, 1.0)
    if name == "reference":
        return car_reference(regression)
    jeffreys(determinant, 1.0)  # refuses an asymmetric graph
    terms: list[Term] = [(1.0, partial(_jeffreys, determinant)), (0.5, partial(_log_gram, regression))]
    return PriorDensity(name, determinant.link, terms, proper=False, shape=regression.p / 2)


def proper_rho_prior(name: str | None, determinant: LogDeterminant, power: float) -> PriorDensity:
    """For the models in which the others have not been shown to give a proper posterior."""
    name = name or ("modified_jeffreys" if determinant.symmetric else "uniform")
    check_choice("prior", name, RHO_PRIORS[:2])
    return uniform(determinant.link) if name == "uniform" else modified_jeffreys(determinant, power)


def tau_prior(name: str, regression: ReducedRegression) -> PriorDensity:
    if name in TAU_JEFFREYS:
        raise improper_icar(f"prior={name!r}")
    check_choice("prior", name, ("reference", *GAMMA_PRIORS))
    if name == "reference":
        return icar_reference(regression)
    return GammaPrecisions(name, regression.structure.link, *GAMMA_PRIORS[name])


def tail_decay(prior: PriorDensity, bound: Bound) -> float:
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


def modified_jeffreys(determinant: LogDeterminant, power: float) -> PriorDensity:
    if not power < 1:
        raise CarpmError(f"power must be below 1, not {power!r}. At 1 this is the independence Jeffreys prior.")
    return jeffreys(determinant, power)


def jeffreys(determinant: LogDeterminant, power: float) -> PriorDensity:
    """The independence Jeffreys density of ρ, to a power."""
    if not 0 <= power <= 1:
        raise CarpmError(f"power must be between 0 and 1, not {power!r}.")
    if not determinant.symmetric:
        raise CarpmError("Jeffreys priors need a symmetric graph. Use prior='uniform', or Neighbors(W).symmetrized().")
    terms: list[Term] = [(power, partial(_jeffreys, determinant)), (1 - power, log_slope)]
    name = "modified_jeffreys" if power < 1 else "independence_jeffreys"
    return PriorDensity(name, determinant.link, terms, proper=power < 1)


def car_reference(regression: ReducedRegression) -> PriorDensity:
    """De Oliveira's Remark 4."""
    structure = regression.structure
    if not isinstance(structure.complete, CARStructure):
        raise CarpmError("Only CAR models have a reference prior on rho. Use prior='modified_jeffreys'.")
    return PriorDensity("reference", structure.link, [(1.0, AsymptoticTail(_CarDispersion(regression)))], proper=False)


def icar_reference(regression: ReducedRegression) -> PriorDensity:
    """Keefe et al.'s equation 19. It is improper if a contrast of the components' levels is free of X."""
    term = AsymptoticTail(partial(_icar_dispersion, regression, restricted=True))
    zero_xi = regression.structure.count_zero_xi(regression.U)  # type: ignore[attr-defined]
    return PriorDensity("reference", regression.structure.link, [(1.0, term)], proper=not zero_xi)


def icar_jeffreys(regression: ReducedRegression, rule: bool) -> PriorDensity:
    """Keefe et al.'s equations 20 and 21."""
    terms: list[Term] = [(1.0, AsymptoticTail(partial(_icar_dispersion, regression, restricted=False)))]
    if not rule:
        return PriorDensity("independence_jeffreys", regression.structure.link, terms, proper=False)
    terms.append((0.5, partial(_log_gram, regression)))
    return PriorDensity("jeffreys_rule", regression.structure.link, terms, proper=False, shape=regression.p / 2)


def _jeffreys(determinant: LogDeterminant, u: Array) -> Array:
    """½ log(Σg² − (Σg)²/n): equation 8 of De Oliveira (2009)."""
    first, second = determinant.traces(u)
    return np.log(second - first**2 / determinant.n) / 2


def _log_gram(regression: ReducedRegression, u: Array) -> Array:
    return regression.log_statistics(u)[:, 0]


def _icar_dispersion(regression: ReducedRegression, u: Array, restricted: bool) -> tuple[Array, Array]:
    """With h = log|Ω| + log|X'Ω⁻¹X|, Σa = −h′ and Σa² = −h′ − h″."""
    gram = [regression.log_statistics(u, order)[:, 0] if restricted else 0.0 for order in (1, 2)]
    first, second = (gram[order - 1] - regression.structure.logdet(u, order)[:, 0] for order in (1, 2))
    m = regression.n - regression.p if restricted else regression.n
    return -first * (1 + first / m) - second, 1e-9 * regression.structure.n * (1 + np.maximum(-u, 0))


class _CarDispersion:
    """tr V² = tr(ΣWΣW) − 2 tr(NWΣW) + tr(NWNW), with Q = Q₀ − ρW and N = X(X'QX)⁻¹X'.

    Only the middle trace is not a second derivative of a log-determinant. A missing response counts as
    an indicator column of X.
    """

    def __init__(self, regression: ReducedRegression) -> None:
        self.regression, structure = regression, regression.structure
        self.missing_part = structure if isinstance(structure, PartlyObserved) else None
        self.model: CARStructure = self.missing_part.model if self.missing_part else structure  # type: ignore[assignment]
        self.X = regression.columns.levels[self.missing_part.has_data if self.missing_part else slice(None), :-1]
        self.middle = Interpolant(self._middle, 1e-12 * structure.n)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        regression, log_jacobian_slope = self.regression, np.tanh(u / 2)
        whole = [self.model.logdet(u, order)[:, 0] for order in (1, 2)]
        # log|X'QX| with the indicators in X
        logdet, statistics = regression.structure.logdet, regression.log_statistics
        fixed = [whole[order - 1] - logdet(u, order)[:, 0] + statistics(u, order)[:, 0] for order in (1, 2)]
        outer = -sum(second + first * log_jacobian_slope for first, second in (whole, fixed))
        squares = outer - 2 * self.middle(u)[:, 0]
        noise = np.minimum(1e-8 * regression.n + 1e-9 * np.exp(np.abs(u)), 0.01)
        return squares - (whole[0] - fixed[0]) ** 2 / (regression.n - regression.p), noise

    def _middle(self, u: Array) -> Array:
        return np.array([[self._middle_at(point)] for point in u])

    def _middle_at(self, u: float) -> float:
        model, missing_part = self.model, self.missing_part
        W = -model.terms[1] * model.link.jacobian(model.link.backward(u))
        X = AugmentedDesign(self.X) if missing_part is None else missing_part.filled(u, AugmentedDesign(self.X))
        whitened = W @ X.levels @ np.linalg.inv(model.gram_cholesky(X)(np.array([u]))[0])
        total = np.vdot(whitened, model.solve(u, whitened)) if whitened.size else 0.0
        if missing_part is None:
            return float(total)
        missing = missing_part.missing
        for block in missing_part.blocks(np.arange(len(missing))):
            solved = (W @ model.solve(u, sp.csc_array(W)[:, missing[block]].toarray()))[missing]
            total += np.trace(missing_part.factor(u).solve(solved)[block])
        return float(total)

"""The evidence for a Gaussian template."""

import pymc as pm

from carpm.base import CarpmError
from carpm.exact.posterior import ExactPosterior
from carpm.models.recipe import unchanged_recipe


def log_marginal_likelihood(model: pm.Model) -> float:
    """log m(y) of a Gaussian template, by quadrature, with all its constants.

    The priors on β and σ are improper, so the value means something only beside that of a model with
    the same response and design. The prior on ρ or τ_c must be proper.

    References
    ----------
    Song and De Oliveira (2011), equation 12.
    """
    return proper_posterior(model).log_evidence()


def proper_posterior(model: pm.Model) -> ExactPosterior:
    posterior = unchanged_recipe(model, "The marginal likelihood").exact()
    prior = posterior.prior
    if not prior.proper and posterior.regression.structure.has_field:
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

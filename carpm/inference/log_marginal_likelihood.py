"""The evidence for a template."""

import pymc as pm

from carpm.base import CarpmError
from carpm.exact.posterior import ExactPosterior
from carpm.inference.approximate import mixed_evidence
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import unchanged_recipe


def log_marginal_likelihood(model: pm.Model) -> float:
    """log m(y), with all its constants: a Gaussian template's by quadrature, a `glmm`'s by expectation propagation.

    Under a flat prior on β the value means something only beside that of a model with the same response and
    design. The same holds for a Gaussian template's improper prior on σ. All other priors must be proper.

    References
    ----------
    Song and De Oliveira (2011), equation 12.
    """
    recipe = unchanged_recipe(model, "The marginal likelihood")
    return mixed_evidence(recipe, None) if isinstance(recipe, GLMMRecipe) else proper_posterior(model).log_evidence()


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

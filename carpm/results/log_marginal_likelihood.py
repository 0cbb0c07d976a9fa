"""The evidence for a model."""

import pymc as pm

from carpm.base import CarpmError, Executor
from carpm.exact.posterior import ExactPosterior
from carpm.graph.reading import Reading
from carpm.inference.approximate import approximation_of, reading_for, warn_of
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import recipe_of, unchanged_recipe


def log_marginal_likelihood(model: pm.Model) -> float:
    """log m(y), with all its constants: a Gaussian template's by quadrature, and a latent Gaussian model's by
    expectation propagation.

    Under a flat prior on β the value means something only beside that of a model with the same response and
    design. The same holds for a Gaussian template's improper prior on σ. All other priors must be proper. A potential
    counts as part of the likelihood.

    References
    ----------
    Song and De Oliveira (2011), equation 12.
    """
    reading = reading_of(model)
    return proper_posterior(model).log_evidence() if reading is None else approximate_evidence(reading, None)


def reading_of(model: pm.Model) -> Reading | None:
    """Return None for a template that has a closed form, or could have one."""
    if (recipe := recipe_of(model)) is not None and not isinstance(recipe, MixedRecipe):
        return None
    return reading_for(model, "The marginal likelihood", "Use carpm.compare.")


def approximate_evidence(reading: Reading, executor: Executor | None) -> float:
    constant = reading.theta.log_constant()
    with approximation_of(reading, executor) as (approximation, _):
        warn_of(approximation.doubts_of_evidence())
        return approximation.log_evidence() + constant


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

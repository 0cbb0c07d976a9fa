"""The evidence for a model."""

import pymc as pm

from carpm.base import Executor
from carpm.graph.reading import Reading
from carpm.inference.approximate import approximation_of, reading_for, warn_of
from carpm.latent.lag_probit import LagProbit
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import HasEvidence, recipe_of, unchanged_recipe


def log_marginal_likelihood(model: pm.Model) -> float:
    """log m(y), with all its constants: a Gaussian template's by quadrature, and a latent Gaussian model's by
    expectation propagation.

    Under a flat prior on β the value means something only beside that of a model with the same response and
    design. The same holds for a Gaussian template's improper prior on σ. Its lagged covariates, "lag(x)", get Zellner's
    prior with g = n here, so that models with and without them can be compared. All other priors must be proper. A
    potential counts as part of the likelihood.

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


def proper_posterior(model: pm.Model) -> HasEvidence:
    posterior = unchanged_recipe(model, "The marginal likelihood").for_evidence()
    if isinstance(posterior, LagProbit):
        warn_of([doubt for doubt in posterior.doubts() if "skewness" not in doubt])
    return posterior

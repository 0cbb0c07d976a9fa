"""A template's call, with the author's priors as code that can be run."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from carpm.compat import Tensor
from carpm.models.calls import call_text
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Recipe
from carpm.models.user_priors import is_random
from carpm.ops.interpreter import evaluate

# The argument that sets each of the parameters that PyMC stores. It keeps some rates as scales.
ARGUMENTS = {
    "Normal": ("mu", "sigma"),
    "HalfNormal": (None, "sigma"),
    "LogNormal": ("mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "Laplace": ("mu", "b"),
    "Exponential": ("1/lam",),
    "Gamma": ("alpha", "1/beta"),
    "InverseGamma": ("alpha", "beta"),
    "Beta": ("alpha", "beta"),
    "Uniform": ("lower", "upper"),
    "Flat": (),
    "HalfFlat": (),
}


def call_of(recipe: Recipe) -> str:
    text = recipe.call.text
    for own in [*recipe.outcomes.values(), recipe] if isinstance(recipe, JointRecipe) else [recipe]:
        codes = {name: code_of(prior) for name, prior in own.user_priors.given.items()}
        pairs = [f"{name!r}: {code or _as_recorded(own.user_priors.given[name])}" for name, code in codes.items()]
        text = text.replace(f"priors={_as_recorded(own.user_priors.given)}", f"priors={{{', '.join(pairs)}}}", 1)
    return text


def code_of(prior: Tensor) -> str | None:
    """None for a distribution that is not known here, or whose parameters are random too."""
    op = prior.owner.op
    name = next((name for name in ARGUMENTS if isinstance(op, getattr(pm, name).rv_type)), None)
    if name is None:
        return None
    parameters = op.dist_params(prior.owner)
    if len(parameters) != len(ARGUMENTS[name]) or any(map(is_random, ancestors(parameters))):
        return None
    arguments = []
    for argument, parameter in zip(ARGUMENTS[name], parameters):
        value = np.squeeze(evaluate(parameter)).astype(float)
        if argument is not None and not np.isinf(value).all():  # an infinite bound is the default
            value = 1 / value if argument.startswith("1/") else value
            arguments.append(f"{argument.removeprefix('1/')}={_numbers(value.tolist())}")
    return f"pm.{name}.dist({', '.join(arguments)})"


def _numbers(value: float | list) -> str:
    return f"[{', '.join(map(_numbers, value))}]" if isinstance(value, list) else f"{value:.7g}"


def _as_recorded(value: object) -> str:
    return call_text("", [], {"": value})[2:-1]

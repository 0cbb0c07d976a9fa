"""Autoregressive models of areal data, for PyMC.

Names load when they are first used, so that importing carpm does not import PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from carpm import datasets, models, ops, plots, priors
    from carpm.base.errors import CarpmError, CarpmWarning
    from carpm.distributions.auto import AutoLogistic, AutoPoisson
    from carpm.distributions.autoregressive import CAR, SAR, Leroux
    from carpm.distributions.bym2 import BYM2
    from carpm.distributions.intrinsic import ICAR, AnisotropicICAR, IntrinsicGMRF
    from carpm.distributions.multivariate import MultivariateCAR, MultivariateICAR
    from carpm.distributions.stationary import CircularCAR, TorusCAR
    from carpm.inference.calibration import calibrate
    from carpm.inference.checks import kl_from_independence, moran_check, neighbor_correlation
    from carpm.inference.constants import barry_pace_constant, simulated_constant
    from carpm.inference.evidence import log_marginal_likelihood, model_probabilities
    from carpm.inference.likelihood import mle
    from carpm.inference.per_area import add_per_area
    from carpm.inference.sampling import sample
    from carpm.inference.selection import select_covariates
    from carpm.inference.summaries import area_summary, impacts, relative_risk, summary
    from carpm.neighbors import Neighbors
    from carpm.structures.intrinsic import IntrinsicStructure
    from carpm.tables.counts import expected_counts

__version__ = "0.1.0"

_NAMES = {
    "base.errors": ["CarpmError", "CarpmWarning"],
    "distributions.auto": ["AutoLogistic", "AutoPoisson"],
    "distributions.autoregressive": ["CAR", "SAR", "Leroux"],
    "distributions.bym2": ["BYM2"],
    "distributions.intrinsic": ["ICAR", "AnisotropicICAR", "IntrinsicGMRF"],
    "distributions.multivariate": ["MultivariateCAR", "MultivariateICAR"],
    "distributions.stationary": ["CircularCAR", "TorusCAR"],
    "inference.calibration": ["calibrate"],
    "inference.checks": ["kl_from_independence", "moran_check", "neighbor_correlation"],
    "inference.constants": ["barry_pace_constant", "simulated_constant"],
    "inference.evidence": ["log_marginal_likelihood", "model_probabilities"],
    "inference.likelihood": ["mle"],
    "inference.per_area": ["add_per_area"],
    "inference.sampling": ["sample"],
    "inference.selection": ["select_covariates"],
    "inference.summaries": ["area_summary", "impacts", "relative_risk", "summary"],
    "neighbors": ["Neighbors"],
    "structures.intrinsic": ["IntrinsicStructure"],
    "tables.counts": ["expected_counts"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
_MODULES = ["datasets", "models", "ops", "plots", "priors"]

__all__ = [
    "BYM2",
    "CAR",
    "ICAR",
    "SAR",
    "AnisotropicICAR",
    "AutoLogistic",
    "AutoPoisson",
    "CarpmError",
    "CarpmWarning",
    "CircularCAR",
    "IntrinsicGMRF",
    "IntrinsicStructure",
    "Leroux",
    "MultivariateCAR",
    "MultivariateICAR",
    "Neighbors",
    "TorusCAR",
    "add_per_area",
    "area_summary",
    "barry_pace_constant",
    "calibrate",
    "datasets",
    "expected_counts",
    "impacts",
    "kl_from_independence",
    "log_marginal_likelihood",
    "mle",
    "model_probabilities",
    "models",
    "moran_check",
    "neighbor_correlation",
    "ops",
    "plots",
    "priors",
    "relative_risk",
    "sample",
    "select_covariates",
    "simulated_constant",
    "summary",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"carpm.{name}")
    if name in _HOMES:
        return getattr(import_module(f"carpm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'carpm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Autoregressive models of areal data, for PyMC.

Names load when they are first used, so that importing carpm does not import PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from carpm import datasets, models, ops, plots, priors
    from carpm.base.errors import CarpmError, CarpmWarning
    from carpm.distributions.autoregressive import CAR, SAR, Leroux
    from carpm.distributions.bym2 import BYM2
    from carpm.distributions.discrete import AutoLogistic, AutoPoisson
    from carpm.distributions.informed import Informed
    from carpm.distributions.intrinsic import ICAR, AnisotropicICAR, IntrinsicGMRF
    from carpm.distributions.multivariate import MultivariateCAR, MultivariateICAR
    from carpm.distributions.noisy import Noisy
    from carpm.distributions.stationary import CircularCAR, TorusCAR
    from carpm.inference.add_loo_predictive import add_loo_predictive
    from carpm.inference.add_per_area import add_per_area
    from carpm.inference.area_means import area_means
    from carpm.inference.area_summary import area_summary
    from carpm.inference.barry_pace_constant import barry_pace_constant
    from carpm.inference.calibrate import calibrate
    from carpm.inference.compare import compare
    from carpm.inference.impacts import impacts
    from carpm.inference.kl_from_independence import kl_from_independence
    from carpm.inference.log_marginal_likelihood import log_marginal_likelihood
    from carpm.inference.loo import loo
    from carpm.inference.mle import mle
    from carpm.inference.model_probabilities import model_probabilities
    from carpm.inference.moran_check import moran_check
    from carpm.inference.neighbor_correlation import neighbor_correlation
    from carpm.inference.predict import predict
    from carpm.inference.relative_risk import relative_risk
    from carpm.inference.sample import sample
    from carpm.inference.select_covariates import select_covariates
    from carpm.inference.simulated_constant import simulated_constant
    from carpm.inference.summary import summary
    from carpm.inference.term_summary import term_summary
    from carpm.inference.variance_shares import variance_shares
    from carpm.neighbors import Neighbors
    from carpm.reporting.report import report
    from carpm.structures.intrinsic import IntrinsicStructure
    from carpm.tables.counts import expected_counts
    from carpm.tables.reading import read_table

__version__ = "0.2.0"

_HOMES = {
    "base.errors": ["CarpmError", "CarpmWarning"],
    "distributions.autoregressive": ["CAR", "SAR", "Leroux"],
    "distributions.bym2": ["BYM2"],
    "distributions.discrete": ["AutoLogistic", "AutoPoisson"],
    "distributions.informed": ["Informed"],
    "distributions.intrinsic": ["ICAR", "AnisotropicICAR", "IntrinsicGMRF"],
    "distributions.multivariate": ["MultivariateCAR", "MultivariateICAR"],
    "distributions.noisy": ["Noisy"],
    "distributions.stationary": ["CircularCAR", "TorusCAR"],
    "neighbors": ["Neighbors"],
    "reporting.report": ["report"],
    "structures.intrinsic": ["IntrinsicStructure"],
    "tables.counts": ["expected_counts"],
    "tables.reading": ["read_table"],
}
_MODULES = ["datasets", "models", "ops", "plots", "priors"]

__all__ = [
    "BYM2", "CAR", "ICAR", "SAR", "AnisotropicICAR", "AutoLogistic", "AutoPoisson", "CarpmError", "CarpmWarning",
    "CircularCAR", "Informed", "IntrinsicGMRF", "IntrinsicStructure", "Leroux", "MultivariateCAR", "MultivariateICAR",
    "Neighbors", "Noisy", "TorusCAR", "add_loo_predictive", "add_per_area", "area_means", "area_summary",
    "barry_pace_constant", "calibrate", "compare", "datasets", "expected_counts", "impacts", "kl_from_independence",
    "log_marginal_likelihood", "loo", "mle", "model_probabilities", "models", "moran_check", "neighbor_correlation",
    "ops", "plots", "predict", "priors", "read_table", "relative_risk", "report", "sample", "select_covariates",
    "simulated_constant", "summary", "term_summary", "variance_shares",
]  # fmt: skip


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'carpm' has no attribute {name!r}")
    if name in _MODULES:
        return import_module(f"carpm.{name}")
    # Each inference call is in a file of its own name.
    home = next((home for home, names in _HOMES.items() if name in names), f"inference.{name}")
    return getattr(import_module(f"carpm.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # or a misspelt name would pass for Any
    __getattr__ = _load

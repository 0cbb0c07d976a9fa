from . import datasets, models, ops, plots, priors
from .base.errors import CarpmError, CarpmWarning
from .distributions.autoregressive import CAR, SAR, Leroux
from .distributions.bym2 import BYM2
from .distributions.discrete import AutoLogistic, AutoPoisson
from .distributions.informed import Informed
from .distributions.intrinsic import ICAR, AnisotropicICAR, IntrinsicGMRF
from .distributions.multivariate import MultivariateCAR, MultivariateICAR
from .distributions.noisy import Noisy
from .distributions.stationary import CircularCAR, TorusCAR
from .inference.add_per_area import add_per_area
from .inference.explain import explain
from .inference.mle import mle
from .inference.sample import sample
from .neighbors import Neighbors
from .reporting.report import report
from .results.add_loo_predictive import add_loo_predictive
from .results.area_draws import area_draws
from .results.area_means import area_means
from .results.area_summary import area_summary
from .results.barry_pace_constant import barry_pace_constant
from .results.calibrate import calibrate
from .results.compare import compare
from .results.impacts import impacts
from .results.kl_from_independence import kl_from_independence
from .results.lm_tests import lm_tests
from .results.log_marginal_likelihood import log_marginal_likelihood
from .results.loo import loo
from .results.model_probabilities import model_probabilities
from .results.moran_check import moran_check
from .results.neighbor_correlation import neighbor_correlation
from .results.outcomes import one_outcome
from .results.predict import predict
from .results.regression_table import regression_table
from .results.relative_risk import relative_risk
from .results.select_covariates import select_covariates
from .results.simulated_constant import simulated_constant
from .results.summary import summary
from .results.term_summary import term_summary
from .results.variance_shares import variance_shares
from .structures.intrinsic import IntrinsicStructure
from .tables.counts import expected_counts
from .tables.reading import read_table

__version__: str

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
    "Informed",
    "IntrinsicGMRF",
    "IntrinsicStructure",
    "Leroux",
    "MultivariateCAR",
    "MultivariateICAR",
    "Neighbors",
    "Noisy",
    "TorusCAR",
    "add_loo_predictive",
    "add_per_area",
    "area_draws",
    "area_means",
    "area_summary",
    "barry_pace_constant",
    "calibrate",
    "compare",
    "datasets",
    "expected_counts",
    "explain",
    "impacts",
    "kl_from_independence",
    "lm_tests",
    "log_marginal_likelihood",
    "loo",
    "mle",
    "model_probabilities",
    "models",
    "moran_check",
    "neighbor_correlation",
    "one_outcome",
    "ops",
    "plots",
    "predict",
    "priors",
    "read_table",
    "regression_table",
    "relative_risk",
    "report",
    "sample",
    "select_covariates",
    "simulated_constant",
    "summary",
    "term_summary",
    "variance_shares",
]  # fmt: skip

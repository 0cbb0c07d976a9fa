"""Joint models, terms by group, surveys and the further families, against long runs of NUTS and in simulation."""

import numpy as np
import pandas as pd
import pytest
import study_references
from helpers import LEVELS, assert_near, ep, z_limit

import carpm
from carpm import models

pytestmark = [pytest.mark.slow, pytest.mark.one_version]


@pytest.mark.filterwarnings("ignore:The areas 10 have no row", "ignore:.*leave out the level of each year")
@pytest.mark.parametrize("case", study_references.CASES)
def test_against_long_runs_of_nuts(case):
    """Beside both sides' Monte Carlo error, the approximation has an allowance in posterior standard deviations."""
    reference = np.load(study_references.FOLDER / f"study-{case}.npz")
    draws = study_references.compared(ep(study_references.CASES[case](), 1000))
    limit = np.sqrt(1 / 4000 + 1 / reference["ess"]) * z_limit(4 * sum(x.shape[1] for x in draws.values()))
    for name, x in draws.items():
        mean, sd, *points = reference[name] + 1e-6 * np.eye(5, 1, -1)
        assert (np.abs(x.mean(axis=0) - mean) < (0.02 + limit) * sd + 1e-6).all(), name
        for level, point in zip(LEVELS, points):
            # The arcsine of the root of a share of n draws has the standard error 1/(2√n).
            least, most = (np.arcsin((x < point + s * (0.05 * sd + 1e-6)).mean(axis=0) ** 0.5) for s in (-1, 1))
            assert max((least - np.arcsin(level**0.5)).max(), (np.arcsin(level**0.5) - most).max()) < limit / 2, name


def test_a_rare_disease_gains_from_a_common_one_and_its_intervals_still_cover():
    rng, W, coverage, ratios = np.random.default_rng(0), carpm.Neighbors.lattice(10, 10), [], []
    covariance = np.linalg.pinv(carpm.IntrinsicStructure.from_graph(W).scaled().matrix.toarray(), 1e-9, hermitian=True)
    for _ in range(12):
        first, second = 0.4 * rng.multivariate_normal(np.zeros(W.n), covariance, 2, method="eigh")
        rates = {"common": 80 * np.exp(first), "rare": 3 * np.exp(0.85 * first + np.sqrt(1 - 0.85**2) * second)}
        alone = {
            k: models.glmm("y ~ 1", pd.DataFrame({"y": rng.poisson(v)}), W, field="icar") for k, v in rates.items()
        }
        model = models.joint(alone)
        joined = carpm.area_means(model, ep(model, 250)).loc["rare"]
        apart = carpm.area_means(alone["rare"], ep(alone["rare"], 250))
        coverage.append(((joined.lower < rates["rare"]) & (rates["rare"] < joined.upper)).mean())
        ratios.append(np.log(joined.upper / joined.lower).mean() / np.log(apart.upper / apart.lower).mean())
    print(f"coverage {np.mean(coverage):.3f}, widths {np.mean(ratios):.2f} times those of a fit alone")
    assert_near(np.mean(coverage), 0.95, np.std(coverage, ddof=1) / 12**0.5)
    assert np.mean(ratios) + z_limit(1) * np.std(ratios, ddof=1) / 12**0.5 < 1

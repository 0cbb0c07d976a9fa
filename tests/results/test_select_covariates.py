import dense
import numpy as np
import pandas as pd
import pytest
from helpers import allowing, frame, one_in, pieces
from scipy.special import gammaln

import carpm
from carpm import CarpmError, Neighbors

FULL = "CRIME ~ HOVAL + INC + OPEN + PLUMB + DISCBD"


@pytest.mark.slow
def test_selection_matches_ref_icar(columbus):
    found = carpm.select_covariates(FULL, *columbus)
    chosen = found.models[found.models.terms == ("HOVAL", "INC", "DISCBD")].set_index("spatial").probability
    assert found.fraction == 7 / 49
    assert [chosen[False], chosen[True], found.spatial_probability] == pytest.approx([0.1194, 0.1011, 0.4314], abs=1e-3)
    assert found.inclusion["OPEN"] == pytest.approx(
        found.models.probability[["OPEN" in t for t in found.models.terms]].sum()
    )
    assert len(found.models) == 64


@allowing("have no response")
@pytest.mark.parametrize("logdet", one_in(2, ["eigenvalues", "sparse"]))
def test_selection_with_factors_gaps_and_components(logdet):
    A, data = pieces(27), frame(30).assign(group=list("abc") * 10)
    data.loc[4, "y"] = np.nan
    table = carpm.select_covariates("y ~ x + group", data, A, 0.3, logdet=logdet, parts="pooled").models
    seen, X = data.y.notna().to_numpy(), np.column_stack([np.ones(30), data.group == "b", data.group == "c"])
    tau, lengths = dense.grid(None, 20)
    prior, totals = lengths * [dense.keefe(dense.xi(A, X, seen), t) for t in tau], []
    for b in (1, 0.3):
        logs, half = [], (29 * b - 3) / 2
        for t in tau:
            cov = dense.covariance("icar", A, t)[seen][:, seen]
            rss, gram = (
                dense.log_likelihood(data.y[seen], X[seen], cov)[2],
                X[seen].T @ np.linalg.solve(cov, X[seen]),
            )
            logs.append(
                gammaln(half)
                - half * np.log(np.pi * b * rss)
                - (b * np.linalg.slogdet(cov)[1] + np.linalg.slogdet(b * gram)[1]) / 2
            )
        totals.append(dense.integrate(logs, prior)[0])
    row = table[(table.terms == ("group",)) & table.spatial]
    assert row.log_marginal_likelihood.item() == pytest.approx(totals[0] - totals[1], abs=2e-3)
    assert len(table) == 8


def test_selection_refusals(columbus):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 31))).add_prefix("x")
    with pytest.raises(CarpmError, match="2,147,483,648 models"):
        carpm.select_covariates("x0 ~ .", wide, Neighbors.lattice(10, 10))
    with pytest.raises(CarpmError, match="above p/n"):
        carpm.select_covariates(FULL, *columbus, fraction=0.1)

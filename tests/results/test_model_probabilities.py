import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import CRIME, DEFAULTS, REFERENCE, allowing, dataset, frame, pieces, template

import carpm
from carpm import CarpmError, Neighbors, models


def test_model_probabilities(columbus):
    keys = ["independent", *DEFAULTS]
    built = {key: template("columbus", key) for key in keys}
    weights = np.exp([REFERENCE["columbus"]["posterior"][key]["log_marginal_likelihood"] + 185 for key in keys])
    table = carpm.model_probabilities(built)
    assert list(table.columns) == ["log_marginal_likelihood", "probability"]
    assert table.probability.is_monotonic_decreasing
    assert table.probability[keys].to_numpy() == pytest.approx(weights / weights.sum(), abs=5e-4)
    weights *= [10, 1, 0, 1]
    tilted = carpm.model_probabilities(built, prior=dict(zip(keys[::-1], [1, 0, 1, 10])))
    assert tilted.probability[keys].to_numpy() == pytest.approx(weights / weights.sum(), abs=5e-4)
    reordered = models.independent("CRIME ~ HOVAL + INC", columbus[0].iloc[::-1])
    assert len(carpm.model_probabilities(built | {"again": reordered})) == 5


@allowing("have no response")
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d, W: models.car("OPEN ~ INC + HOVAL", d, W), "different responses"),
        (
            lambda d, W: models.car(CRIME, d.assign(CRIME=d.CRIME.where(d.index > 1)), W),
            "different responses",
        ),
        (lambda d, W: models.car("CRIME ~ INC", d, W), "different designs"),
        (lambda d, W: models.car(CRIME, d.assign(INC=d.INC * 1000), W), "different designs"),
        (lambda d, W: models.car(CRIME, d, W, prior="jeffreys_rule"), "improper in rho"),
        (lambda d, W: models.car(CRIME, d, W, prior="reference"), "improper in rho"),
        (lambda d, W: models.icar(CRIME, d, W, prior="gamma_best"), "proper prior on sigma"),
        (lambda d, W: models.car(CRIME, d, W, priors={"beta": pm.Normal.dist()}), "your own priors"),
    ],
)
def test_incomparable_models_are_refused(columbus, other, message):
    with pytest.raises(CarpmError, match=message):
        carpm.model_probabilities({"a": models.sar(CRIME, *columbus), "b": other(*columbus)})


def test_icar_evidence_needs_the_level_of_each_component():
    A = pieces(20)
    data = frame(23).assign(part=Neighbors(A).components)
    with pytest.raises(CarpmError, match="level of each component"):
        carpm.log_marginal_likelihood(models.icar("y ~ x", data, A, parts="pooled"))
    X = np.column_stack([np.ones(23), data.x, pd.get_dummies(data.part).to_numpy()[:, 1:]])
    tau, lengths = dense.grid(None)
    logs = [dense.log_likelihood(data.y, X, dense.covariance("icar", A, t))[0] for t in tau]
    expected = dense.integrate(logs, lengths * [dense.keefe(dense.xi(A, X), t) for t in tau])[0]
    assert carpm.log_marginal_likelihood(models.icar("y ~ x + C(part)", data, A)) == pytest.approx(expected, abs=1e-4)


def test_song_and_de_oliveiras_models_on_the_public_data():
    data, queen = dataset("south")
    # The figures are for an Earth of radius 3,958.8 miles, on which one pair of counties falls outside the band.
    graphs = {"AC": queen, "D70": Neighbors.distance_band(data, 70 * 6371.0088 / 3958.8, "km")}
    formula = REFERENCE["south"]["formula"]
    built = {
        f"{b.__name__} {g}": b(formula, data, W, kind="homogeneous")
        for b in (models.car, models.sar)
        for g, W in graphs.items()
    }
    found = carpm.model_probabilities(built).probability
    assert found[["sar D70", "car AC", "sar AC", "car D70"]].to_numpy() == pytest.approx(
        [0.916, 0.081, 0.0018, 0.00086], rel=0.03
    )

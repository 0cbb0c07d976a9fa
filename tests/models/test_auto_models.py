import numpy as np
import pytest
from helpers import assert_converged, assert_near, draw, exact, frame, nuts

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.likelihood.pseudo_likelihood import curvature_adjustment
from carpm.structures.gibbs import AutoModel


def test_a_positive_poisson_interaction_and_evidence_are_refused():
    W = Neighbors.lattice(15, 15)
    with pytest.raises(CarpmError, match="positive interaction"):
        carpm.AutoPoisson.dist(W, 0.1)
    clustered = frame(225).assign(y=np.random.default_rng(0).poisson(np.exp(1 + draw(carpm.ICAR.dist(W, 0.7)))))
    with pytest.raises(CarpmError, match="positive interaction"):
        models.auto_poisson("y ~ x", clustered, W)
    model = models.autologistic("y ~ x", clustered.assign(y=clustered.y > 2), W)
    for call in (carpm.log_marginal_likelihood, exact):
        with pytest.raises(CarpmError, match="pseudo-likelihood"):
            call(model)


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(
    ("template", "dist", "truth"),
    [
        (models.autologistic, carpm.AutoLogistic, [-1.2, 0.7, 0.6]),
        (models.auto_poisson, carpm.AutoPoisson, [1.5, 0.4, -0.12]),
    ],
)
def test_auto_templates_recover_their_parameters(template, dist, truth):
    W, data = Neighbors.lattice(30, 30), frame(900)
    data["y"] = draw(dist.dist(W, truth[2], truth[0] + truth[1] * data.x))
    fit = nuts(template("y ~ x", data, W))
    assert_converged(fit)
    assert "pseudo-posterior" in fit.posterior.attrs["note"]
    table = carpm.summary(fit)
    assert_near(table["mean"], truth, table.sd)
    # The pseudo-posterior must have the sandwich's spread, whose coverage is tested below.
    trials = np.ones(900) if dist is carpm.AutoLogistic else None
    root = curvature_adjustment(
        AutoModel(W.sparse, trials), np.column_stack([np.ones(900), data.x]), data.y.to_numpy() * 1.0
    ).root
    assert_near(np.log(table.sd), np.log(np.linalg.norm(root, axis=1)), 1 / np.sqrt(table.ess_bulk))

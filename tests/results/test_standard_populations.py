"""Directly standardised rates, ranks and the draws behind them, against sums over a table."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import PYTHON, flat, made_up_fit

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.datasets import standard_population

RNG, AGES = np.random.default_rng(0), ["0-14", "15-64", "65+"]
DATA = pd.MultiIndex.from_product([range(6), AGES, ["f", "m"]], names=["id", "age", "sex"]).to_frame(index=False)
DATA = DATA.assign(people=RNG.integers(50, 900, 36), k=RNG.poisson(9, 36), state=DATA.id // 3)
STANDARD = standard_population("european2013", DATA.age)


def fitted(data=DATA, **options):
    model = models.glmm("k ~ age + sex", data, Neighbors.lattice(2, 3), area="id", exposure="people", **options)
    fit = made_up_fit(model, 7)
    X = np.column_stack([np.ones(36), DATA.age == "15-64", DATA.age == "65+", DATA.sex == "m"])
    return model, fit, pd.DataFrame(np.exp(flat(fit, "beta") @ X.T + flat(fit, "spatial")[:, DATA.id]).T)


def pooled(rates, keys):
    groups = [DATA[key] for key in keys]
    return rates.mul(DATA.people, axis=0).groupby(groups).sum().div(DATA.people.groupby(groups).sum(), axis=0)


def standardised(rates, *keys):
    return pooled(rates, [*keys, "age"]).mul(STANDARD / 1e5, axis=0, level="age").groupby([*keys]).sum()


def test_the_bundled_standards():
    assert [standard_population(name).sum() for name in ("us2000", "european2013", "who")] == [10**6, 10**5, 100_035]
    assert STANDARD.to_dict() == {"0-14": 16_000, "15-64": 64_500, "65+": 19_500}
    assert standard_population("us2000", ["< 1 year", "1-4 years", "85+"]).tolist() == [13_818, 55_317, 15_508]
    with pytest.raises(CarpmError, match="cut across"):
        standard_population("who", ["0-17", "18+"])


@pytest.mark.parametrize(
    ("options", "keys"), [({}, ["id"]), ({"by": "sex"}, ["id", "sex"]), ({"regions": "state"}, ["state"])]
)
def test_each_stratum_is_pooled_and_then_weighted(options, keys):
    model, fit, rates = fitted()
    expected = standardised(rates, *keys).to_numpy()
    assert carpm.area_means(model, fit, standard=STANDARD, **options)["mean"].to_numpy() == pytest.approx(
        expected.mean(axis=1)
    )
    assert carpm.area_draws(model, fit, "mean", standard=STANDARD, **options).values.reshape(7, -1) == pytest.approx(
        expected.T
    )


def test_the_whole_maps_standardised_risk_is_one():
    model, fit, _ = fitted()
    draws = carpm.area_draws(model, fit, standard=STANDARD, regions=dict.fromkeys(DATA.id, "all"))
    assert draws.values == pytest.approx(1)


def test_an_absent_stratum_takes_the_models_rate():
    model, fit, rates = fitted(DATA.query("id != 2 or age != '65+'"))
    found = carpm.area_means(model, fit, standard=STANDARD, by="sex")["mean"].to_numpy()
    assert found == pytest.approx(standardised(rates, "id", "sex").mean(axis=1).to_numpy())


def test_a_baseline_within_each_level_and_ranks():
    model, fit, _ = fitted()
    draws = carpm.area_draws(model, fit, by="sex", baseline="within").values[0]
    people = DATA.groupby(["id", "sex"]).people.sum().unstack().to_numpy()
    assert (draws * people).sum(axis=1) / people.sum(axis=0) == pytest.approx(np.ones((7, 2)))
    table = carpm.relative_risk(model, fit, by="sex", baseline="within", rank=True)
    ranks = 1 + (-draws).argsort(axis=1).argsort(axis=1).reshape(7, -1)
    assert (
        table[["rank_lower", "rank", "rank_upper"]].to_numpy().T.tolist() == np.sort(ranks, axis=0)[[0, 3, 6]].tolist()
    )


def test_prior_draws():
    model = fitted(priors={"beta": pm.Normal.dist(0, 1)})[0]
    prior = pm.sample_prior_predictive(3, model, random_seed=0, compile_kwargs={"mode": PYTHON})
    logs, spatial = np.log(carpm.area_draws(model, prior).values[0]), flat(prior, "spatial", "prior")
    assert np.diff(logs) == pytest.approx(np.diff(spatial))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": STANDARD[:2]}, "lacks the table's age 65"),
        ({"standard": STANDARD.rename_axis(None)}, "rename_axis"),
        ({"standard": -STANDARD}, "negative"),
        ({"standard": STANDARD, "adjusted": True}, "Leave out adjusted"),
        ({"baseline": "within"}, "by='sex'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(CarpmError, match=message):
        carpm.relative_risk(*fitted()[:2], **options)

"""Empty cells and nested factors."""

import numpy as np
import pandas as pd
import pytest
from helpers import allowing, ep

import carpm
from carpm import CarpmError, CarpmWarning, models

rng = np.random.default_rng(0)
WHOLE = pd.MultiIndex.from_product([range(8), list("abc"), list("fm")], names=["id", "age", "sex"]).to_frame(False)
WHOLE = WHOLE.assign(x=rng.normal(size=48), y=rng.normal(size=48), k=rng.poisson(40, 48), E=40)


@pytest.mark.parametrize("empty", ["af", "cm"])
@pytest.mark.parametrize(("right", "degree"), [("age * sex", 0), ("0 + age:sex", 0), ("age * sex * x", 1)])
def test_each_cell_with_rows_gets_its_own_least_squares_fit(empty, right, degree):
    data = WHOLE[WHOLE.age + WHOLE.sex != empty]
    with pytest.warns(CarpmWarning, match="were dropped"):
        model = models.independent(f"y ~ {right}", data)
    design = model.recipe.design
    assert len(design.coefficients) == 5 * (1 + degree)
    fitted = pd.Series(design.X @ np.linalg.lstsq(design.X, design.y)[0], design.labels)
    for _, cell in data.groupby(["age", "sex"]):
        assert fitted[cell.index].tolist() == pytest.approx(np.polyval(np.polyfit(cell.x, cell.y, degree), cell.x))


@allowing("were dropped")
def test_nested_factors_are_fitted_and_a_collinear_covariate_is_not():
    data = WHOLE.assign(state=np.where(WHOLE.id < 3, "p", "q"), size=WHOLE.id % 2)
    for right in ("state + C(id)", "C(id) + state", "state / C(id)"):
        assert len(models.independent(f"y ~ {right}", data).coords["coef"]) == 8
    with pytest.raises(CarpmError, match="collinear"):
        models.independent("y ~ size + state + C(id)", data)
    with pytest.raises(CarpmError, match="one by one"):
        carpm.select_covariates("y ~ state + C(id)", data, carpm.Neighbors.lattice(6, 8))


@allowing("were dropped")
def test_nothing_is_estimated_for_an_empty_cell():
    data = WHOLE[WHOLE.age + WHOLE.sex != "cm"]
    model = models.glmm("k ~ age * sex", data, area="id", exposure="E", field=None)
    fit = ep(model, 5)
    assert carpm.predict(model, fit, data).sizes["row"] == 40
    assert carpm.relative_risk(model, fit).attrs["adjusted_for"] == ["age", "sex"]
    with pytest.raises(CarpmError, match="no fitted row has"):
        carpm.predict(model, fit, WHOLE)
    with pytest.raises(CarpmError, match="combinations of age, sex have no rows"):
        carpm.relative_risk(model, fit, by="sex")

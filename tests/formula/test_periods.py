"""Periods and age groups that are written as text."""

import numpy as np
import pandas as pd
import pytest
from helpers import ep, flat

import carpm
from carpm import CarpmError, compat, models
from carpm.formula.levels import groups_of, periods_of, places_of_periods

# In each, the second has no rows and the last is a forecast.
LINES = [
    "1999/11|1999/12|2000/01|2000/02|2000/03",
    "2020M11|2020M12|2021M01|2021M02|2021M03",
    "Nov 2020|Dec 2020|Jan 2021|Feb 2021|Mar 2021",
    "2020 Q3|2020 Q4|2021 Q1|2021 Q2|2021 Q3",
    "Q3 2020|Q4 2020|Q1 2021|Q2 2021|Q3 2021",
    "2020-W52|2020-W53|2021-W01|2021-W02|2021-W03",
    "31.12.2015|31.01.2016|29.02.2016|31.03.2016|30.04.2016",
    "12/25/2020|01/01/2021|01/08/2021|01/15/2021|01/22/2021",
    "2020-01-31|2020-02-01|2020-02-02|2020-02-03|2020-02-04",
    "1991-1995|1996-2000|2001-2005|2006-2010|2011-2015",
    "2001-03|2004-06|2007-09|2010-12|2013-15",
    "1998-00|1999-01|2000-02|2001-03|2002-04",
    "1998/99|1999/00|2000/01|2001/02|2002/03",
    "5-14|15-24|25-34|35-44|>44",
    "0 to 4 years|5 to 9 years|10 to 14 years|15 to 19 years|20 years and over",
]


@pytest.mark.parametrize("line", LINES)
def test_periods_keep_their_order_their_gaps_and_their_labels(line):
    *labels, later = line.split("|")
    column = pd.Series([labels[k] for k in (3, 0, 2, 0)], name="t")
    codes, found = periods_of(column)
    assert codes.tolist() == [3, 0, 2, 0] and found.tolist() == labels
    assert groups_of(column).codes.tolist() == groups_of(column.astype("category")).codes.tolist() == [2, 0, 1, 0]
    assert places_of_periods(pd.Series([later, *labels], name="t"), column).tolist() == [4, 0, 1, 2, 3]


@pytest.mark.parametrize("line", ["<1|1-4|5-14|15-24|25+", "0|1-4|5-9|10+", "Y_LT5|Y5-9|Y10-19|Y_GE20"])
def test_adjoining_groups_of_several_lengths_are_one_step_each(line):
    assert periods_of(pd.Series(line.split("|")[::-1], name="age")).labels.tolist() == line.split("|")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["0", "1", "Totale"], "holds 'Totale'"),
        ([0, 1, "Totale"], "holds 'Totale'"),
        (["0-4", "5-9", "Totale"], "holds 'Totale'"),
        (["0-14", "15-24", "45-54"], "no one line"),
        (["0-4", "5-9", "0-9"], "no one line"),
        (["01/02/2020", "01/03/2020"], "day or the month first"),
    ],
)
def test_what_is_no_line_of_periods_is_named(values, message):
    with pytest.raises(CarpmError, match=message):
        periods_of(pd.Series(values, name="t"))


def panel(labels):
    step = np.tile(range(len(labels)), 6)
    counts = np.random.default_rng(0).poisson(30 + 10 * step)
    return pd.DataFrame({"id": np.repeat(range(6), len(labels)), "step": step, "t": np.take(labels, step), "k": counts})


def test_results_have_the_users_labels_in_order_and_the_future_is_the_last():
    labels = ["31.10.2015", "30.11.2015", "31.12.2015", "31.01.2016", "29.02.2016"]
    data = panel(labels).assign(k=lambda d: d.k.where(d.step < 4), E=30)
    plain, model = (models.glmm(f"k ~ rw({t})", data, area="id", exposure="E", field=None) for t in ("step", "t"))
    fit = ep(model, 10)
    assert flat(fit, "rw_t") == pytest.approx(flat(ep(plain, 10), "rw_step"))
    assert carpm.term_summary(model, fit, "rw_t").index.tolist() == labels
    assert carpm.relative_risk(model, fit, by="t").loc[0].index.tolist() == labels


@pytest.mark.parametrize(
    ("labels", "stored"),
    [
        (["2020-01", "2020-02", "2020-03"], ["2020-01-01", "2020-02-01", "2020-03-01"]),
        (["2019-20", "2020-21", "2021-22"], [2019, 2020, 2021]),
    ],
)
def test_a_fit_of_format_2_takes_the_labels(labels, stored):
    model = models.glmm("k ~ rw(t)", panel(labels), area="id", field=None)
    fit = ep(model, 10)
    expected, posterior = carpm.term_summary(model, fit, "rw_t"), compat.group(fit, "posterior")
    old = compat.new_fit({"posterior": posterior.assign_coords(t=stored).assign_attrs(versions='{"carpm": "0.1.0"}')})
    pd.testing.assert_frame_equal(carpm.term_summary(model, old, "rw_t"), expected)


def test_a_smooth_names_the_stray_cell():
    with pytest.raises(CarpmError, match="'Tutte'"):
        models.glmm("k ~ s(t)", panel([*"012345", "Tutte"]), area="id", field=None)


def test_the_checksum_of_an_interaction_does_not_depend_on_reading_its_levels_as_time():
    tables = panel(["5-9", "10-14", "15-19"]), panel(["5 a", "10 b", "15 c"])
    built = [models.glmm("k ~ spacetime(t, 'iid', 'iid')", data, area="id", field=None) for data in tables]
    assert built[0].coords["t"][0] == "5-9" and built[1].coords["t"][0] == "10 b"
    assert built[0].recipe.checksums == built[1].recipe.checksums

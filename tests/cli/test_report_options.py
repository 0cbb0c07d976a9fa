import json
import re
from unittest.mock import Mock

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from carpm.cli import commands, pictures
from carpm.cli.main import main
from carpm.reporting import findings

TOWNS = ["NA", "Nan", "=SUM(A)", "<b>Jaru</b>", "Cabixi", "Cacoal", "Vilhena", "Buritis"]
CODES = [f"110{k}" for k in range(8)]
COMMON = ["--model", "glmm", "--field", "icar", "--map", "m.gpkg", "--method", "ep", "--draws", "25"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    """The last area is only on the map."""
    monkeypatch.chdir(tmp_path)
    shapes = shapely.box(np.arange(8), 0, np.arange(8) + 1, 1)
    gpd.GeoDataFrame({"code": CODES, "NM_MUN": TOWNS, "UF": "RO"}, geometry=shapes, crs=3857).to_file("m.gpkg")
    table = pd.DataFrame({"code": np.repeat(CODES[:7], 2), "Municipio": np.repeat(TOWNS[:7], 2), "sex": ["f", "m"] * 7})
    table.assign(k=np.random.default_rng(0).poisson(40, 14), people=1000).to_csv("t.csv", index=False)


def report_of(*words):
    assert main(["fit", "t.csv", "k ~ sex", "--area", "code", *COMMON, "--out", "out", *words]) == 0
    with open("out/report.html", encoding="utf-8") as file:
        page = file.read()
    return page, json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def test_the_report_and_the_files_share_their_costly_results(monkeypatch):
    spies = {name: Mock(wraps=getattr(findings, name)) for name in ("relative_risk", "moran_check", "loo")}
    for name, spy in spies.items():
        monkeypatch.setattr(findings, name, spy)
    report_of("--exposure", "people", "--by", "sex")
    asked = [(call.kwargs["by"], call.kwargs["baseline"]) for call in spies["relative_risk"].call_args_list]
    assert asked == [(None, None), ("sex", "within"), (None, 1.0), ("sex", 1.0)]  # the risks, and then the rates
    assert spies["moran_check"].call_count == spies["loo"].call_count == 1


def test_the_options_reach_the_report_and_the_tables_agree_with_it():
    options = ["--title", "A <i>title", "--threshold", "1.05", "--by", "sex", "--names", "NM_MUN", "UF"]
    page, data = report_of("--exposure", "people", *options)
    assert "<h1>A &lt;i&gt;title</h1>" in page and "above 1.05 in" in data["findings"][0]
    assert data["names"] == [f"{town}, RO" for town in TOWNS] and data["steps"] == ["All together", "f", "m"]
    overall, by_sex = pd.read_csv("out/areas.csv"), pd.read_csv("out/areas_by_sex.csv")
    assert data["values"]["exceedance"][0] == pytest.approx(overall.risk_exceedance.tolist(), abs=6e-4)
    assert data["values"]["exceedance"][2][:7] == pytest.approx(
        by_sex.query("sex == 'm'").exceedance[:7].tolist(), abs=6e-4
    )


def test_a_sex_is_compared_with_itself_and_crude_values_are_called_so():
    table = pd.read_csv("t.csv", keep_default_na=False)
    table.assign(k=table.k * np.where(table.sex == "m", 5, 1)).to_csv("t.csv", index=False)
    _, data = report_of("--exposure", "people", "--by", "sex")
    values, labels = data["values"], [column["label"] for column in data["columns"]]
    for step in (1, 2):
        # With one size in every area, these means are 1 by definition, but for the posterior's skew and noise.
        assert np.mean(values["median"][step][:7]) == pytest.approx(1, abs=0.02)
        total = sum(values["observed"][step][:7])
        assert sum(values["expected"][step][:7]) == pytest.approx(total, abs=total**0.5)
    assert "Crude rate ratio" in labels and not any("Adjusted" in label for label in labels)


def test_names_are_found_and_a_gaussian_map_shows_the_estimates(monkeypatch):
    titles = {}
    monkeypatch.setattr(pictures, "save", lambda ax, path: titles.update({path.name: ax.get_title()}))
    page, data = report_of("--family", "gaussian")
    assert data["names"] == TOWNS and "no data: Buritis (1107)" in page
    assert "effect" not in titles["map.png"] and "mean" in titles["map.png"].lower()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--title", "x"], "Give --out DIR too"),
        (["--out", "out", "--names", "Municipo"], "Did you mean 'Municipio'"),
        (["--out", "out", "--by", "sexx"], "--by 'sexx' is not one column"),
        (["--out", "out", "--threshold", "nan"], "finite"),
        (["--out", "out", "--threshold", "0"], "above 0"),
    ],
)
def test_a_bad_option_is_refused_before_the_fit(capsys, monkeypatch, words, message):
    monkeypatch.setattr(commands, "sample", lambda *args, **kwargs: pytest.fail("It fitted."))
    assert main(["fit", "t.csv", "k ~ sex", "--area", "code", *COMMON, *words]) == 1
    assert message in capsys.readouterr().err

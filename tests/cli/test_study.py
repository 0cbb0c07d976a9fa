"""A table and a separate map or graph, through the whole command."""

import os

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from carpm import Neighbors
from carpm.cli.main import main

IDS = [f"{state:02}{2 * k + 1:03}" for state in (1, 2) for k in range(12)]
BOXES = [shapely.box(j, i, j + 1, i + 1) for i, j in np.ndindex(6, 4)]
MAP = gpd.GeoDataFrame(
    {"OBJECTID": range(1, 25), "STATE": [i[:2] for i in IDS], "GEOID": IDS}, geometry=BOXES, crs=3857
)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"k": _rng.permutation(24) + 1, "code": IDS, "y": _rng.normal(size=24)}).sample(
    frac=1, random_state=1
)


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch):
    """The status, the printed estimates, the lines on matching, and the notes."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("nation.csv", index=False)
    TABLE[TABLE.code < "02"].to_csv("state.csv", index=False)
    for name, shapes in (("nation", MAP), ("state", MAP[:12])):
        shapes.to_file(f"{name}.shp")
        for suffix in ("gal", "graph"):
            Neighbors.contiguity(shapes.set_index("GEOID")).write(f"{name}.{suffix}")
    Neighbors.contiguity(MAP[:12].set_index("GEOID")).write("state_edges.csv")

    def run(table, options, formula="y ~ 1"):
        status = main(["fit", table, formula, *options.split(), "--seed", "1", "--draws", "20"])
        out, err = capsys.readouterr()
        matching, _, estimates = out.partition("\n\n")
        return status, estimates, matching, err

    return run


@pytest.mark.parametrize(
    "options",
    [
        "--map nation.shp",
        "--neighbors nation.shp --area code",
        "--map nation.shp --map-area GEOID",
        "--map nation.shp --neighbors nation.graph",
    ],
)
def test_a_map_gives_the_fit_of_its_graph(fit, options):
    status, estimates, matching, _ = fit("nation.csv", options)
    assert (status, estimates) == fit("nation.csv", "--area code --neighbors nation.gal")[:2]
    assert matching.endswith("24 of 24 rows and 24 of 24 areas matched.")


@pytest.mark.parametrize(
    ("table", "options", "counts"),
    [
        (
            "state.csv",
            "--map nation.shp",
            "12 of 12 rows and 12 of 24 areas matched.\nOnly on the map, and left out: 02001",
        ),
        ("state.csv", "--area code --neighbors nation.gal", "12 of 12 rows and 12 of 24 areas"),
        (
            "nation.csv",
            "--map state.shp",
            "12 of 24 rows and 12 of 12 areas matched.\nOnly in the table, and left out: 02",
        ),
        ("nation.csv", "--area code --neighbors state_edges.csv", "12 of 24 rows and 12 of 12 areas"),
    ],
)
def test_clip_gives_the_states_own_fit(fit, table, options, counts):
    status, estimates, matching, _ = fit(table, options + " --clip")
    assert (status, estimates) == fit("state.csv", "--area code --neighbors state.gal")[:2]
    assert counts in matching


@pytest.mark.renders
def test_without_clip_each_side_is_accounted_for(fit):
    assert "does not name 12 of the table's 24 areas" in fit("nation.csv", "--area code --neighbors state_edges.csv")[3]
    assert "kept as unobserved" in fit("state.csv", "--map nation.shp --out out")[2]
    assert pd.read_csv("out/unmatched.csv", dtype=str).id.tolist() == IDS[12:]
    areas = gpd.read_file("out/areas.gpkg")
    assert areas.code.tolist() == IDS and areas.geom_equals(MAP.geometry).all() and os.path.exists("out/map.png")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("nation.csv", "--map state.shp", "12 of the table's 24 rows have ids that are not on the map"),
        ("nation.csv", "--area code --neighbors state.gal", "--clip"),
        ("nation.csv", "--map state.csv", "has no shapes"),
        ("nation.csv", "--map nation.shp --map-area GEOD", "--map-area GEOD is not a column of the map. Did you mean"),
        ("nation.csv", "--map nation.shp --area y", "No column of the map"),
        ("nation.csv", "--map twice.shp", "several ways: code with GEOID, code with OTHER"),
        ("nation.csv", "--map shuffled.shp --neighbors nation.graph", "do not touch"),
        ("nation.csv", "--map-area GEOID", "--map FILE"),
        ("nation.csv", "--area code --clip", "second side"),
        ("state.csv", "--area code --neighbors cut.csv --model sar", "truncated"),
    ],
)
def test_a_doubtful_join_is_refused(fit, table, options, message):
    MAP.assign(OTHER=IDS[::-1]).to_file("twice.shp")
    MAP.sample(frac=1, random_state=0).to_file("shuffled.shp")
    pd.read_csv("state_edges.csv", dtype=str)[:-8].to_csv("cut.csv", index=False)
    status, _, _, err = fit(table, options)
    assert (status, err.count("\n")) == (1, 1) and message in err


def test_a_column_that_counts_the_shapes_is_a_last_resort(fit):
    assert "only numbers its shapes" in fit("nation.csv", "--map nation.shp --area k")[3]
    TABLE[["k", "y"]].to_csv("no_ids.csv", index=False)
    assert fit("no_ids.csv", "--map nation.shp")[0] == 1


def test_a_name_that_recurs_in_another_state_gives_way_to_the_code(fit):
    names = {code: f"County {code[2:] if code[2:] < '009' else code}" for code in IDS}
    MAP[:12].assign(NAME=MAP.GEOID.map(names)).to_file("named.shp")
    TABLE.assign(name=TABLE.code.map(names))[["name", "code", "y"]].to_csv("named.csv", index=False)
    assert fit("named.csv", "--map named.shp --clip")[1] == fit("state.csv", "--map state.shp")[1]
    options = "--map named.shp --clip --area name --model glmm --family gaussian --field none --method ep"
    assert "from 1 to 2 rows each" in fit("named.csv", options)[3]


def test_shapes_that_share_an_id_are_merged(fit):
    halves = [shapely.box(j + part, i, j + part + 0.5, i + 1) for i, j in np.ndindex(6, 4) for part in (0, 0.5)]
    gpd.GeoDataFrame({"GEOID": np.repeat(IDS, 2)}, geometry=halves, crs=3857).to_file("parts.gpkg")
    assert fit("nation.csv", "--map parts.gpkg --map-area GEOID")[1] == fit("nation.csv", "--map nation.shp")[1]


@pytest.mark.parametrize("name", ["residual", "geom", "FID"])
def test_any_name_will_do_for_the_ids(fit, name):
    TABLE.rename(columns={"code": name}).to_csv("named.csv", index=False)
    assert fit("named.csv", f"--map nation.shp --area {name} --out out")[0] == 0
    assert gpd.read_file("out/areas.gpkg").area.sum() == 24
    assert pd.read_csv("out/areas.csv", dtype=str).iloc[:, 0].tolist() == IDS


def test_markers_in_the_commands_own_terms(fit):
    counts = TABLE.astype({"k": str}).assign(people=100, unused="(X)", group=np.resize(["1.1", "1.10", "2", "*"], 24))
    counts.iloc[0, 0] = "Suppressed"
    counts.to_csv("counts.csv", index=False)
    options = "--map nation.shp --model glmm --field none --method ep --exposure people"
    assert "as in --censored 1 9" in fit("counts.csv", options, "k ~ 1")[3]
    status, estimates, _, notes = fit("counts.csv", options + " --censored 1 9", "k ~ C(group)")
    assert status == 0 and "1 × 'Suppressed' in k" in notes and "unused" not in notes
    assert "[T.1.10]" in estimates and "[T.1.1]" in estimates
    assert (
        "read as missing: 24 × '100' in people"
        in fit("counts.csv", options + " --missing 100 --censored 1 9", "k ~ 1")[3]
    )

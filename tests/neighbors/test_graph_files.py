import re
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import allowing
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from carpm import CarpmError, CarpmWarning, Neighbors

IDS = ["007", "010", "011", "020"]
GRAPH = Neighbors({"007": ["010", "011"], "010": ["007"], "011": ["007"], "020": []})
FILES = {
    "gal": "0 4 layer ID\n007 2\n010 011\n010 1\n007\n011 1\n007\n020 0\n\n",
    "gal, bare and shuffled": "4\r\n020 0\r\n\r\n011 1\r\n007\r\n007 2\r\n011 010\r\n010 1\r\n007\r\n",
    "gal, no line for the island": "4\n020 0\n007 2\n010 011\n010 1\n007\n011 1\n007",
    "gwt": "0 4 layer ID\n007 010 1\n007 011 1\n010 007 1\n011 007 1\n",
    "gwt, bare": "4\n007 010 1\n007 011 1\n010 007 1\n011 007 1\n",
    "edges": "from,to\n007,010\n011,007\n",
    "edges, untidy": "sep=;\nCounty borders;;\n\nfrom;to;note;\n007;010;river;\n011;007;;\n",
    "edges, no header": "007 010\n007 011\n",
    "edges, both ways": "\ufeffa;b;w\n007;010;1,0\n010;007;1,0\n007;011;1\n011;007;1\n",
    "edges, other columns": "OBJECTID,src_ID,nbr_ID,LENGTH,NODE_COUNT\n1,007,010,2.5,0\n2,007,011,0,1\n"
    "3,010,007,2.5,0\n4,011,007,0,1\n",
    "edges, row names": '"","from","to","weights"\n"1",7,10,1\n"2",7,11,1\n',
    "edges, from write.table": '"from" "to"\n"1" "007" "010"\n"2" "007" "011"\n',
    "edges, row numbers and no header": "1,007,010\n2,007,011\n3,010,007\n4,011,007\n",
    "edges, names and self-pairs": "Name|Code|Next|Its code\nA, X|007|A, X|007\nA, X|007|B, X|010\nA, X|007|C, X|011\n"
    "B, X|010|A, X|007\nC, X|011|A, X|007\nD, X|020|D, X|020\n",
    "edges, origins written once": '"A, X"\t007\t"B, X"\t010\n\t\t"C, X"\t011\n"B, X"\t010\t"A, X"\t007\n'
    '"C, X"\t011\t"A, X"\t007\n',
    "edges, header like ids": "LAD21CD,NBR21CD\n007,010\n007,011\n020,\n",
    "matrix": "0 1 1 0\n1 0 0 0\n1 0 0 0\n0 0 0 0\n",
    "matrix, from R": '"","V1","V2","V3","V4"\n"011",0,0,1,0\n"010",0,0,1,0\n"007",1,1,0,0\n"020",0,0,0,0\n',
    "matrix, columns in another order": "id,X020,X007,X010,X011\n007,0,0,1,1\n010,0,1,0,0\n011,0,1,0,0\n020,0,0,0,0\n",
    "matrix, ids in the header": "020;007;010;011\n0;0;0;0\n0;0;0,5;0,5\n0;1;0;0\n0;1;0;0\n",
    "matrix, with a diagonal": ",0,1,2,3\n0,1,1,1,0\n1,1,1,0,0\n2,1,0,1,0\n3,0,0,0,1\n",
    "matrix market": "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 2\n2 1\n3 1\n",
    "stata": "4\n7 10 11\n10 7\n11 7\n20\n",
    "stata, in full": "4\n7 0 .5 .5 0\n10 1 0 0 0\n11 1 0 0 0\n20 0 0 0 0\n",
    "inla": "4\n1 2 2 3\n2 1 1\n3 1 1\n4 0\n",
    "inla, from zero": "# a comment\n4\n3 0\n0 2 1 2 # another\n1 1 0\n2 1 0\n",
    "inla, one line": "4 1 2 2 3 2 1 1 3 1 1 4 0",
    "geobugs": "list( num = c(2, 1, 1, 0),\nadj = c(3, 2,\n1,\n1\n),\nsumNumNeigh = 4)",
}
FORMATS = ["gal", "gwt", "inla", "geobugs", "edges"]


def written(tmp_path, content):
    path = tmp_path / "graph"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@allowing("ones on its diagonal", "were ignored")
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_layout_gives_the_same_graph(tmp_path, name, encoding):
    assert Neighbors.read(written(tmp_path, FILES[name].encode(encoding)), ids=IDS) == GRAPH


def test_ids_keep_their_zeros(tmp_path):
    assert list(Neighbors.read(written(tmp_path, FILES["gal"])).ids) == IDS
    assert not Neighbors.read(written(tmp_path, FILES["inla"])).has_ids


def test_gwt_says_how_its_values_were_read(tmp_path):
    path = written(tmp_path, "0 2 layer ID\na b 2.5\nb a 2.5\n")
    with pytest.warns(CarpmWarning, match="distances.*weights=True"):
        assert Neighbors.read(path).sparse.max() == 1
    assert Neighbors.read(path, weights=True).sparse.max() == 2.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FILES["gal"].replace("007 2", "007 3"), "line 2 says that 007 has 3 neighbours, but line 3 lists 2"),
        (FILES["gal"].replace("0 4", "0 1000000000000"), "line 1 claims 1,000,000,000,000 areas"),
        (FILES["gal"].replace("0 4", "0 5"), "says 5 areas, but the file has 4"),
        (FILES["gal"].replace("010 011", "010 099"), "099 have no entry"),
        (FILES["inla"].replace("3 1 1", "3 1 9"), "9 are not in 1 to 4"),
        (FILES["geobugs"].replace("= 4", "= 5"), "sumNumNeigh"),
        ("from,to,weight\na,b,1\na,b,2\n", "different values"),
        ("", "empty"),
        (FILES["gal"][:22], "truncated"),
        (FILES["gal"][:-14], "truncated"),
        (FILES["gwt"][:-5], "truncated"),
        (FILES["inla"][:-7], "truncated"),
        (FILES["geobugs"][:40], "truncated"),
        (FILES["matrix market"][:-4], "truncated"),
        (FILES["matrix, from R"][:-14], "truncated"),
        (FILES["edges, both ways"][:-7], "truncated"),
        ("a,b,c\n1,2,3\n2,3,1\n3,1,2\n1,3,2\n", "unclear which two"),
        ("from,to,touch\n" + "".join(f"{i},{j},{i % 2}\n" for i in range(5) for j in range(i)), "every pair"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(CarpmError, match=message):
        Neighbors.read(written(tmp_path, content))


@allowing("weights are from")
def test_a_length_is_a_weight_only_if_asked_for(tmp_path):
    path = written(tmp_path, FILES["edges, other columns"])
    with pytest.warns(CarpmWarning, match="LENGTH, NODE_COUNT were ignored"):
        assert Neighbors.read(path).sparse.data.tolist() == [1] * 4
    assert Neighbors.read(path, weights=True).sparse.data.tolist() == [2.5] * 2


@allowing("were ignored")
def test_the_ids_choose_between_codes_and_names(tmp_path):
    path = written(tmp_path, FILES["edges, names and self-pairs"])
    assert Neighbors.read(path) == GRAPH
    names = ["A, X", "B, X", "C, X", "D, X"]
    assert Neighbors.read(path, names) == Neighbors(GRAPH.sparse, names)


@pytest.mark.parametrize("name", ["gwt", "edges, both ways"])
def test_a_list_that_stops_short_is_pointed_out(tmp_path, name):
    with pytest.warns(CarpmWarning, match="lacks those from the areas 011. It may be truncated"):
        Neighbors.read(written(tmp_path, FILES[name].rstrip().rpartition("\n")[0]))


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("wmat/ohio.swm", None),
        ("wmat/us48_CONTIGUITY_EDGES_ONLY.swm", None),
        ("arcgis/arcgis_ohio.dbf", "arcgis_dbf"),
        ("virginia/virginia_queen.mtx", None),
        ("wmat/stata_sparse.txt", "stata_text"),
        ("wmat/stata_full.txt", "stata_text"),
    ],
)
def test_other_programs_files_agree_with_libpysal(tmp_path, name, format):
    path = Path(libpysal.__file__).parent / "examples" / name
    theirs = Neighbors(libpysal.io.open(str(path), "r", format).read())
    assert Neighbors.read(path, ids=theirs.ids) == theirs
    cut = tmp_path / path.name
    cut.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(CarpmError, match="truncated"):
        Neighbors.read(cut)


@pytest.mark.parametrize("suffix", ["parquet", "dta", "xlsx", "csv.gz"])
def test_an_edge_list_in_any_kind_of_table(tmp_path, suffix):
    links, path = pd.DataFrame({"source": [7, 7], "target": [10, 11]}), tmp_path / f"links.{suffix}"
    {"parquet": links.to_parquet, "dta": links.to_stata, "xlsx": links.to_excel}.get(suffix, links.to_csv)(path)
    assert Neighbors.read(path, IDS) == GRAPH


CELLS = Neighbors(Neighbors.lattice(4, 4).sparse, [str(i) for i in range(101, 117)])
BOTH_WAYS = [(CELLS.ids[i], CELLS.ids[j]) for i, j in zip(*CELLS.sparse.nonzero())]
ONCE = [(i, j) for i, j in BOTH_WAYS if i < j]


@pytest.mark.parametrize(
    "lines",
    [
        ["from,to", *(f"{i},{j}.0" for i, j in ONCE)],
        ["from,to", *(f"{i},{j}" for i, j in ONCE), "Source: a survey, 2020"],
        ["id,neighbors", *(f'{i},"{",".join(b for a, b in BOTH_WAYS if a == i)}"' for i in CELLS.ids)],
        [f"{k} {i} {j}" for k, (i, j) in enumerate(ONCE, 1)],
        ['"V1" "V2"', *(f'"{k}" {i} {j}' for k, (i, j) in enumerate(ONCE, 1))],
        ["County Name|County GEOID|Neighbor Name|Neighbor GEOID", *(f"n{i}|{i}|n{j}|{j}" for i, j in BOTH_WAYS)],
        ["0,1", *(f"{i},{j}" for i, j in ONCE)],
        [",0,1", *(f"{k},{i},{j}" for k, (i, j) in enumerate(ONCE))],
    ],
)
def test_lists_as_other_programs_write_them(tmp_path, lines):
    graph = Neighbors.read(written(tmp_path, "\n".join(lines)))
    assert graph.n == 16 and graph.subset(CELLS.ids) == CELLS


def test_a_subset_keeps_the_links_among_its_areas():
    assert GRAPH.subset([11, 7, 20]) == Neighbors({"011": ["007"], "007": ["011"], "020": []})
    with pytest.raises(CarpmError, match="99 are not in the graph"):
        GRAPH.subset([7, 99])


def test_writing_loses_nothing(tmp_path):
    path = tmp_path / "kept.gal"
    GRAPH.write(path)
    with pytest.raises(CarpmError, match="cannot hold weights"):
        Neighbors(2 * GRAPH.sparse).write(path)
    assert Neighbors.read(path) == GRAPH
    awkward = Neighbors({"=1+1": ["a, b"], "a, b": ["=1+1"]})
    awkward.write(tmp_path / "edges.csv")
    assert '"=' not in (tmp_path / "edges.csv").read_text()
    assert Neighbors.read(tmp_path / "edges.csv") == awkward


@st.composite
def graphs(draw):
    ids = draw(
        st.lists(
            st.from_regex(r"0?[1-9][0-9]?|[a-zé]{1,3}", fullmatch=True),
            min_size=2,
            max_size=7,
            unique_by=lambda i: i.lstrip("0"),
        )
    )
    cells = draw(st.lists(st.sampled_from([0, 0, 1, 1, 0.25, 3.5]), min_size=len(ids) ** 2, max_size=len(ids) ** 2))
    A = np.reshape(cells, (len(ids), -1)) * (1 - np.eye(len(ids)))
    return (np.maximum(A, A.T) if draw(st.booleans()) else A), ids


@pytest.mark.slow
@given(graphs(), st.sampled_from(FORMATS))
def test_round_trips(tmp_path, case, format):
    A, ids = case
    assume(A.any() or format != "gwt")
    graph = Neighbors(A > 0 if format in ("gal", "inla") else A, ids)
    graph.write(tmp_path / "graph", format)
    assert Neighbors.read(tmp_path / "graph", ids=ids) == graph


@pytest.mark.slow
@allowing("")
@given(
    st.sampled_from(sorted(FILES)),
    st.lists(
        st.tuples(
            st.integers(0, 70),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b"-1", b"9" * 25, b"\n", b'"', b" ", b"nan", b"0"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
@settings(max_examples=600)
def test_a_damaged_file_gives_carpms_error_or_a_valid_graph(tmp_path, name, edits):
    content = FILES[name].encode()
    for start, length, patch in edits:
        content = content[:start] + patch + content[start + length :]
    try:
        graph = Neighbors.read(written(tmp_path, content))
    except CarpmError as error:
        assert re.match(r"(Cannot read )?graph\b|The (areas|ids) ", str(error))  # it names the file, or a part of it
    else:
        assert (graph.sparse.data > 0).all() and not graph.sparse.diagonal().any()
        assert not graph.has_ids or graph.ids.is_unique


def test_esris_text_and_inlas_binary(tmp_path):
    (tmp_path / "w.txt").write_text("StationID\n1 1 0\n1 2 0.1\n2 1 0.25\n3 3 0\n")
    assert Neighbors.read(tmp_path / "w.txt").sparse.toarray().tolist() == [[0, 0.1, 0], [0.25, 0, 0], [0, 0, 0]]
    np.array([-1, 3, 1, 1, 2, 2, 2, 1, 3, 3, 1, 2], "<i4").tofile(tmp_path / "graph.dat")
    assert Neighbors.read(tmp_path / "graph.dat").sparse.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]

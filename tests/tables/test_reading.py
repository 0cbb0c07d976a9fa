import bz2
import csv
import gzip
import io
import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import allowing, no_warning
from hypothesis import given, settings
from hypothesis import strategies as st

from carpm import CarpmError, CarpmWarning, read_table

pytestmark = allowing("were read as missing")

CLEAN = "id,name,rate,income\n007,Doña Ana,12.5,1200.5\n010,=1+1,,1350\n011,Éloi,-3.25,990.25\n"
EXPECTED = {
    "id": ["007", "010", "011"],
    "name": ["Doña Ana", "=1+1", "Éloi"],
    "rate": [12.5, np.nan, -3.25],
    "income": [1200.5, 1350, 990.25],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TABS = CLEAN.replace(",", "\t")
HEADER, *ROWS = CLEAN.splitlines()
R_TABLE = '"id" "name" "rate" "income"\n"1" "007" "Doña Ana" 12.5 1200.5\n"2" "010" "=1+1" NA 1350\n'
R_TABLE += '"3" "011" "Éloi" -3.25 990.25\n'


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"folder/{name}.csv", text)
    return buffer.getvalue()


def stata():
    buffer = io.BytesIO()
    pd.DataFrame(EXPECTED).to_stata(buffer, write_index=False, version=118)
    return buffer.getvalue()


VARIANTS = {
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip with metadata": zipped(data=CLEAN, column_metadata="a,b\nc,d\n"),
    "stata": stata(),
    "R": R_TABLE.encode(),
    "R with commas": R_TABLE.replace('" ', '",').replace("5 ", "5,").replace("NA ", "NA,").encode(),
    "json": pd.DataFrame([list(EXPECTED), *pd.DataFrame(EXPECTED).to_numpy()]).to_json(orient="values").encode(),
    "json records": pd.DataFrame(EXPECTED).to_json(orient="records", indent=2).encode(),
    "commented header": ("# " + CLEAN).encode(),
    "years under the header": "\n".join([HEADER, ",,2020,2020", *ROWS]).encode(),
    "column total": (CLEAN + ",Column Total,9.25,3540.75\n").encode(),
    "long footer": (TABS + '"---"\n' + '"Query: a, b"\n"One, two, three"\n' * 40 + "Caveats:\nEnd\n").encode(),
    "footer with commas": (CLEAN + "Source: a survey, 2021, table 4, revised\nIn euros, rounded\n").encode(),
    "second header": "\n".join([HEADER, "Code,Name of area,Rate (%),Income in 2020", *ROWS]).encode(),
    "names in the second header": "\n".join(["Code,Name of area,Rate (%),Income", HEADER, *ROWS]).encode(),
    "units": "\n".join([HEADER, ",,per 1000,EUR", *ROWS]).encode(),
    "total first": "\n".join([HEADER, "999,Total,9.25,3540.75", *ROWS]).encode(),
    "repeated column": "\n".join(line + "," + line.split(",")[1] for line in CLEAN.splitlines()).encode(),
    "census prefix": "\n".join([HEADER, "0400000US0,State,1,2", *("0500000US" + row for row in ROWS)]).encode(),
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "european": EUROPEAN.encode("cp1252"),
    "grouped": EUROPEAN.replace("1200", "1.200").replace("1350", "1.350").encode(),
    "quoted groups": CLEAN.replace("1200.5", '"1,200.5"').encode(),
    "declared": ("sep=;\n" + EUROPEAN).encode(),
    "title and blanks": (
        "Rates, by county\n,,,\n" + CLEAN.replace("\n010", "\n,,,\n\n010") + "\nSource: made up\n"
    ).encode(),
    "total": (CLEAN + "Total,,9.25,3540.75\n").encode(),
    "full width": CLEAN.replace("12.5", "１２．５").encode(),
    "padded": CLEAN.replace(",", " , ").replace("\n", ",\n").encode(),
    **{spelling: CLEAN.replace(",,", f",{spelling},").encode() for spelling in ("NA", "#N/A", "null", ".", "-", "n/a")},
}


@allowing("Windows-1252", "the header was found on", "notes under the table", "taken for totals")
@pytest.mark.parametrize("name", VARIANTS)
def test_untidy_text_gives_the_clean_table(tmp_path, name):
    (tmp_path / "table.txt").write_bytes(VARIANTS[name])
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "table.txt", ["id"]),
        pd.DataFrame(EXPECTED),
        check_dtype=False,
        check_column_type=False,
    )


def test_what_is_ambiguous_is_not_guessed(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("a;b\n1;1,200\n2;3,400\n")
    assert read_table(path).b.tolist() == ["1,200", "3,400"]
    assert read_table(path, decimal=",").b.tolist() == [1.2, 3.4]
    assert read_table(path, decimal=".").b.tolist() == [1200, 3400]
    path.write_text("code,dose\n01,none\n02,high\n")
    assert read_table(path).to_dict("list") == {"code": ["01", "02"], "dose": ["none", "high"]}
    path.write_text(CLEAN.replace("12.5", "12,5"))
    with pytest.raises(CarpmError, match=r"Line 2 of table\.csv has 5 fields"):
        read_table(path)


def read(tmp_path, text, *arguments, **options):
    (tmp_path / "table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(tmp_path / "table.csv", *arguments, **options)


def test_subtotals_go_and_a_level_called_total_stays(tmp_path):
    by_year = "notes,id,year,k\n,a,2019,1\n,a,2020,2\nTotal,a,,3\n,b,2019,4\n,b,2020,5\nTotal,b,,9\nTotal,,,12\n"
    with pytest.warns(CarpmWarning, match="Rows of table.csv were taken for totals"):
        assert read(tmp_path, by_year).k.tolist() == [1, 2, 4, 5]
    by_sex = "id,sex,k\n" + "".join(f"{i},{sex},7\n" for i in "abc" for sex in ("F", "M", "Total"))
    for word in ("Total", "Both sexes"):
        with pytest.raises(CarpmError, match=r"not the sum of those with F, M.*keep_totals"):
            read(tmp_path, by_sex.replace("Total", word))
        summed = by_sex.replace("Total,7", f"{word},14")
        with pytest.warns(CarpmWarning, match="are the sum of the other rows"):
            assert read(tmp_path, summed).sex.tolist() == ["F", "M"] * 3
        assert len(read(tmp_path, summed, keep_totals=True)) == 9
    with pytest.warns(CarpmWarning, match="are the sum of the other rows"):
        assert len(read(tmp_path, by_sex.replace("Total,7", "T,14"))) == 6
    assert len(read(tmp_path, by_sex.replace("Total", "T"))) == 9
    with no_warning():
        assert len(read(tmp_path, "id,sex,k\na,Total,1\nb,Total,2\n")) == 2


@allowing("taken for totals")
@pytest.mark.parametrize("spelling", ["{:05}", "{}"])
def test_a_states_row_goes_only_by_its_documented_code_or_by_its_sum(tmp_path, spelling):
    def kept(name, codes, counts):
        table = read(tmp_path, f"{name},k\n" + "".join(f"{spelling.format(c)},{k}\n" for c, k in zip(codes, counts)))
        return table[name].astype(int).tolist()

    codes, counties = [0, 1000, 1001, 1002, 6000, 6002, 6004], [1001, 1002, 6002, 6004]
    assert kept("FIPS", codes, [5] * 7) == kept("county", codes, [10, 3, 1, 2, 7, 3, 4]) == counties
    for name, others in (("FIPS", range(3000)), ("FIPS", [1001, 2000, 11000]), ("county", [1000, 1001, 1003, 1005])):
        assert kept(name, others, [5] * len(others)) == list(others)


def test_rows_with_little_in_them_are_not_a_footer_or_a_header(tmp_path):
    with no_warning():
        table = read(tmp_path, "name,id,a,b\nElm,E1,1,2\nFir,E2,3,4\nOld Oak,E3,,\nAsh,,,\n")
    assert table.name.tolist() == ["Elm", "Fir", "Old Oak", "Ash"]
    assert len(read(tmp_path, "id,a,b\nE1,Suppressed,Unreliable\nE2,3,4\nE3,5,6\n")) == 3
    with pytest.raises(CarpmError, match=r"Line 4 .* truncated"):
        read(tmp_path, "name,a,b\nElm,1,2\nFir,3,4\nOld Oak,5")
    with pytest.raises(CarpmError, match="needs quotes"):
        read(tmp_path, "id,a\n1,12,5\n2,14,25\n3,11,5\n")


def test_columns_that_share_a_name_are_all_renamed(tmp_path):
    with pytest.warns(CarpmWarning, match="moe_1, moe_2"):
        assert list(read(tmp_path, "a,moe,b,moe\n1,2,3,4\n")) == ["a", "moe_1", "b", "moe_2"]
    with pytest.warns(CarpmWarning, match="moe_1, moe_2, se_1, se_2") as caught:
        read(tmp_path, "a,moe,se,b,moe,se\n1,2,3,4,5,6\n")
    assert len(caught) == 1
    with pytest.raises(CarpmError, match="2 different columns called 'moe'"):
        read(tmp_path, "a,moe,b,moe\n1,2,3,4\n", "moe")


@allowing("the header was found on", "a word above numbers")
@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Code,Name,Deaths,,Pop,\n,,2019,2020,2019,2020\n{0},1,2,3,4\n{1},5,6,7,8\n", ["Deaths 2019", "Pop 2020"]),
        ("Title;;;\n;;31.12.2021;31.12.2022\n01;Elm;7;8\n02;Fir;5;6\n", ["31.12.2021"]),
        ('"Population :","All"\n"Date :",2021\nArea,Count\nElm,7\nFir,5\n', ["Area", "Count"]),
        ("name,y\nAsh,refused\nElm,2.5\n", ["y"]),
        ('[\n ["NAME","y","state","county"],\n ["A, B","1","01","001"],\n ["C","2","02","001"]]', ["y", "GEOID"]),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(tmp_path, text, names):
    table = read(tmp_path, text.format("01,Elm", "02,Fir"))
    assert len(table) == 2 and set(names) <= set(table)


@pytest.mark.parametrize(
    "cells", [["Total", "", "", "Partial", "", "", "Total"], ["ADA", "SUM", "LAK"], [0, 1001, 1203, 1405]]
)
def test_a_value_that_looks_like_a_total_keeps_its_row(tmp_path, cells):
    rows = "".join(f"a{i},{cell},1\n" for i, cell in enumerate(cells))
    assert len(read(tmp_path, "id,county_code_of_beds,k\n" + rows, keep_totals="Total" in cells)) == len(cells)


@allowing("Signs and flags")
def test_eurostats_packed_keys(tmp_path):
    table = read(tmp_path, "unit,geo\\TIME_PERIOD\t2020 \t2021 \nPC,DE11\t12.3 p\t: \nPC,DE12\t4.5 \t6.5 be\n")
    assert table.fillna(0).to_numpy().tolist() == [["PC", "DE11", 12.3, 0], ["PC", "DE12", 4.5, 6.5]]


def test_a_zip_of_several_tables_needs_a_layer(tmp_path):
    both = zipped(first=CLEAN, second="a,b\n1,2\n")
    with pytest.raises(CarpmError, match=r"folder/first\.csv, folder/second\.csv. Name one with layer="):
        read(tmp_path, both)
    assert list(read(tmp_path, both, layer="second.csv")) == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) IBM SPSS\0\xff", "an SPSS file.*CSV"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "an R object.*write.csv"),
        (bz2.compress(b"RDX3\nX\n\0"), "an R workspace"),
        (b'{"class": "dataset", "value": [1]}', "neither a map nor a list of rows"),
        (b"<!DOCTYPE html><p>Sign in, please", "a web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "truncated"),
    ],
)
def test_other_formats_are_named(tmp_path, content, message):
    with no_warning(), pytest.raises(CarpmError, match=message):
        read(tmp_path, content)


def test_statas_labels_among_numbers_are_markers(tmp_path):
    table = pd.DataFrame({"pay": [5, -9, 7], "sex": [1, 2, 1], "k": [0, 3, 4]})
    table.to_stata(tmp_path / "t.dta", value_labels={"pay": {-9: "Refused"}, "sex": {1: "f", 2: "m"}, "k": {0: "None"}})
    found = read_table(tmp_path / "t.dta", missing="refused")
    assert found.pay.fillna(0).tolist() == [5, 0, 7] and found.sex.tolist() == ["f", "m", "f"]
    assert found.k.tolist() == [0, 3, 4]


@pytest.mark.slow
@allowing("")
@given(st.sampled_from(sorted(VARIANTS)), st.integers(0, 90), st.integers(0, 30), st.binary(max_size=4))
@settings(max_examples=300)
def test_a_damaged_table_gives_carpms_error_or_a_frame(tmp_path, name, start, length, patch):
    (tmp_path / "table.csv").write_bytes(VARIANTS[name][:start] + patch + VARIANTS[name][start + length :])
    try:
        assert read_table(tmp_path / "table.csv", ["id"]).columns.is_unique
    except CarpmError as error:
        assert "table.csv" in str(error)


@allowing("were read as missing", "are the sum of the other rows")
def test_totals_of_two_columns_go_even_beside_hidden_counts(tmp_path):
    counts, lines = np.random.default_rng(0).integers(2, 40, (3, 2, 2, 3)), ["id,year,sex,age,k,rate"]
    for i, year, sex, age in np.ndindex(3, 2, 3, 4):
        k = counts[i, year, sex if sex < 2 else slice(None), age if age < 3 else slice(None)].sum()
        labels = ["F", "M", "Total"][sex], ["0-19", "20-64", "65+", "All ages"][age]
        lines.append(f"{1001 + i},{2020 + year},{','.join(labels)},{k if k > 4 else '<5'},{k / 7:.2f}")
    assert read(tmp_path, "\n".join(lines)).k.fillna(0).tolist() == np.where(counts > 4, counts, 0).ravel().tolist()


def test_a_wonder_export_that_left_out_its_small_counts_is_refused(tmp_path):
    lines = ['"Notes"\t"County Code"\tDeaths', '\t"01001"\t12', '\t"01003"\t31', '"---"', "Messages:"]
    with pytest.raises(CarpmError, match="Show Suppressed Values"):
        read(tmp_path, "\n".join([*lines, '"1. Rows with suppressed Deaths are hidden."']))


@allowing("were read as missing")
def test_eurostats_confidential_values_are_hidden(tmp_path):
    table = read(tmp_path, "geo,OBS_VALUE,CONF_STATUS\nAT11,12,\nAT12,,C\nAT13,,\nAT21,30,\n")
    assert table["OBS_VALUE (hidden)"].tolist() == ["", "Confidential", "", ""]


def test_statas_labelled_ids_keep_their_codes(tmp_path):
    table = pd.DataFrame({"twice": [1129, 1003, 5143], "once": [1001, 1003, 1005], "encoded": [2, 1, 3]})
    labels = {name: dict(zip(table[name], "aba" if name == "twice" else "abc")) for name in table}
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    for as_text, once in (((), list("abc")), (list(table), [1001, 1003, 1005])):
        found = read_table(tmp_path / "t.dta", as_text).to_dict("list")
        assert found == {"twice": [1129, 1003, 5143], "once": once, "encoded": list("abc")}


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"county": "001", "county subdivision": "04720"}, ["0900104720"]),
        ({"county": "001", "tract": "010101", "block": "2004"}, ["090010101012004"]),
        ({"county": "001", "tract": "010101", "block group": "2", "block": "2004"}, ["090010101012004"]),
        ({"county": "001", "voting district": "12"}, []),
    ],
)
def test_the_census_apis_parts_make_the_smallest_areas_id(tmp_path, parts, expected):
    table = read(tmp_path, json.dumps([["k", "state", *parts], ["10", "09", *parts.values()]]))
    assert list(table.get("GEOID", [])) == expected


def test_a_controlled_estimate_has_no_margin(tmp_path):
    with pytest.warns(CarpmWarning, match="no sampling error"):
        table = read(tmp_path, "id,B01_001M,k\na,*****,*****\nb,-555555555,1\nc,12,2\n")
    assert table.B01_001M.tolist() == [0, 0, 12] and table.k.isna().tolist() == [True, False, False]


def test_a_cell_may_hold_a_polygon(tmp_path):
    outline, limit = "POLYGON ((" + ", ".join(["-73.1 40.2"] * 20_000) + "))", csv.field_size_limit()
    assert read(tmp_path, f'id,y,wkt\n1,2,"{outline}"\n2,5,"{outline}"\n').wkt.tolist() == [outline] * 2
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("written", "is_declared", "given"), [("utf-8", 0, None), ("cp1250", 1, None), ("cp1250", 0, "cp1250")]
)
def test_a_shapefiles_names(tmp_path, written, is_declared, given):
    shapes = geopandas.GeoDataFrame({"name": ["Łódź"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=3857)
    shapes.to_file(tmp_path / "m.shp", encoding=written)
    if not is_declared:
        (tmp_path / "m.cpg").unlink()
    assert read_table(tmp_path / "m.shp", encoding=given)["name"].tolist() == ["Łódź"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_blank_lines_count_under_every_line_ending(tmp_path, newline):
    path = tmp_path / "table.csv"
    path.write_bytes(newline.join(["Deaths", "", "", "id,count", "a,1", "b,2", "c,4", ""]).encode())
    assert read_table(path, header=4).to_dict("list") == {"id": ["a", "b", "c"], "count": [1, 2, 4]}


def test_an_empty_decimal_mark_is_refused(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(CLEAN, encoding="utf-8")
    with pytest.raises(CarpmError, match="decimal"):
        read_table(path, decimal="")

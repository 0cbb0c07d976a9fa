"""Where the header, the data and the notes are."""

import pandas as pd
import pytest
from helpers import allowing, no_warning

from carpm import CarpmError, CarpmWarning, read_table

ROWS = "Elm,5120\nOld Oak,7340\nFir,980\n"


@pytest.fixture
def read(tmp_path):
    def table_of(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", **options)

    return table_of


def padded(text, width):
    return "".join(line + "," * (width - 1 - line.count(",")) + "\n" for line in text.splitlines())


FOOTNOTES = '\nFootnotes:\n1,"Made up."\n2,"The "Other" group, if small, is 3, 4 or 5."\n\nHow to cite: Office. 2021\n'
YEARS = "Region,2020,2021,2022\nElm,1,2,5120\nOld Oak,3,4,7340\nFir,5,6,980\n"
LAYOUTS = {
    "settings": ("Residents\n\nsex,Total\nage,Every age\n\ndistrict,2021\n\n" + ROWS, ["district", "2021"]),
    "a setting with a number": ("Areas,3\n\ndistrict,people\n" + ROWS, ["district", "people"]),
    "padded settings": (padded("sex,Total\n", 4) + YEARS, ["Region", "2020", "2021", "2022"]),
    "footnotes": ("Births 1 2\n\n" + YEARS + FOOTNOTES, ["Region", "2020", "2021", "2022"]),
    "padded footnotes": (padded("Births 1 2\n" + YEARS + FOOTNOTES, 4), ["Region", "2020", "2021", "2022"]),
    "units": (YEARS.replace("\nElm", "\n,Persons,,\nElm"), ["Region", "2020", "2021", "2022"]),
    "units under codes": ("id,k\nCode,per 1000\nE01,5120\nE02,7340\nE03,980\n", ["id", "k"]),
    "five rows": (
        "Tabelle: 1\nTitel;;;\n;;Fälle;Fälle\n;;2020;2020\n;;Art;Art\n;;alt;jung\n;;Anzahl;Anzahl\n"
        "DG;Land;1;5120\n01001;A, Stadt;2;7340\n01002;B, Kreis;3;980\n______\n© Amt, 2021\n",
        ["column_1", "column_2", "Fälle 2020 Art alt", "Fälle 2020 Art jung"],
    ),
    "merged above": (
        ",Men,,Women,\nArea,2020,2021,2020,2021\nA,1,2,3,5120\nB,1,2,3,7340\nC,1,2,3,980\n",
        ["Area", "Men 2020", "Men 2021", "Women 2020", "Women 2021"],
    ),
    "ages": ("Title\nArea,All,0,1,2\nA,9,2,3,5120\nB,9,2,3,7340\nC,9,2,3,980\n", ["Area", "All", "0", "1", "2"]),
    "age groups": ("Title\nArea,0-4,5+\nA,1,5120\nB,1,7340\nC,1,980\n", ["Area", "0-4", "5+"]),
    "a name like a marker": ("Title\nname,n\n" + ROWS, ["name", "n"]),
    "units with no id": ("id,a,k\n,number,000\n,-,-\nA,1,5120\nB,1,7340\nC,1,980\n", ["id", "a", "k"]),
    "a date": (";;k\n31.12.2019;;\n01;A;5120\n02;B;7340\n03;C;980\n", ["column_1", "column_2", "k"]),
    "a number in the notes": ("name,k\n" + ROWS + "\nSource: a survey\nLast updated,2023\n", ["name", "k"]),
    "a dated footer": ("id,k\n01,5120\n02,7340\n03,980\n31.12.2020\nUpdated,2023\n", ["id", "k"]),
    "months": ("name,1,2\nA,1,5120\nB,1,7340\nC,1,980\n", ["name", "1", "2"]),
    "years first": ("2019,code,2020\n1,E01,5120\n2,E02,7340\n3,E03,980\n", ["2019", "code", "2020"]),
    "semicolons in names": ("name,k\nT 1; A; B,5120\nT 2; A; B,7340\nT 3; A; B,980\n", ["name", "k"]),
    "commas in names": ("name;k\nKiel, Stadt;5120\nUlm, Stadt;7340\nHof, Stadt;980\n", ["name", "k"]),
    "R": ('"name" "k"\n"1" "Elm, AL" 5120\n"2" "Oak, AL" 7340\n"3" "Fir, AL" 980\n', ["name", "k"]),
    "commas in titles": ("Deaths, 2020\nEngland, Wales\nid;k, all\n1;5120\n2;7340\n3;980\n", ["id", "k, all"]),
    "tabs among notes": ("sep=\t\nA, b\n\nid\tk\n1\t5120\n2\t7340\n3\t980\n\n" + "Rounded, to 5\n" * 4, ["id", "k"]),
    "pages": ("id,k\nE01,5120\n\nid,k\nE02,7340\nid,k\nE03,980\n", ["id", "k"]),
    "a section's title": ("id,k\nNorth,\nE01,5120\nE02,7340\nSouth,\nE03,980\n", ["id", "k"]),
}


@allowing("notes under the table", "the header was found on")
@pytest.mark.parametrize("name", LAYOUTS)
def test_an_agencys_layout(read, name):
    text, names = LAYOUTS[name]
    table = read(text)
    assert list(table) == names and table.iloc[:, -1].tolist() == [5120, 7340, 980]


@pytest.mark.parametrize("first", ["2010", "Gone", "", "-", "<5"])
@pytest.mark.parametrize("second", ["1999", "Gone", "", "12"])
@allowing("were read as missing", "a word above numbers")
def test_no_value_makes_a_row_of_a_plain_file_a_header_or_a_note(read, first, second):
    odd = f"Ash,{first}\nYew,{second}\n"
    for rows in (odd + ROWS, ROWS + odd, ROWS + odd + ROWS):
        assert read("name,k\n" + rows).name.tolist() == [row.split(",")[0] for row in rows.splitlines()]


@pytest.mark.parametrize(
    ("text", "message", "header"),
    [
        ("Title\nsex,Total\ndistrict,2021\n" + ROWS, "any of lines 2, 3 could be the header", 3),
        ("Area,7\n" + ROWS, "Line 1 of t.csv looks like data", 1),
        ("Men\nname,k\nElm,1\nFir,2\nWomen\nname,k\n" + ROWS, "several tables, under lines 2, 6", 6),
        ("name,k\n" + ROWS + "\nname,rate\nElm,1\nFir,2\n", "several tables", 1),
    ],
)
@allowing("notes under the table")
def test_what_is_ambiguous_is_named_and_can_be_settled(read, text, message, header):
    with pytest.raises(CarpmError, match=message):
        read(text)
    assert read(text, header=header).iloc[:, 1].tolist() == [5120, 7340, 980]


def test_the_user_says_where_the_table_is(read, tmp_path):
    text = "name,k\n" + ROWS + "New Ash,\n"
    with pytest.warns(CarpmWarning, match="no values on line 5"):
        assert len(read(text)) == 4
    with pytest.warns(CarpmWarning, match="notes under the table or in it: line 5"):
        assert len(read(text.replace("New Ash", "The figures are rounded"))) == 3
    with pytest.raises(CarpmError, match=r"Line 6 .* stands apart.*skip_footer=1"):
        read("name,k\n" + ROWS + "\nUpdated,3\n")
    with no_warning():
        assert len(read("id,k\n1,5\n2A,\n3,6\n")) == 3
        assert [len(read(text, skip_footer=count)) for count in (0, 2)] == [4, 2]
        assert list(read("a,b,\n,1,2\nx,3,4\n", header=[1, 2])) == ["a", "b 1", "b 2"]
    pd.DataFrame({"name": ["Elm", "Fir"], 7: [1, 2]}).to_excel(tmp_path / "t.xlsx", index=False, startrow=3)
    assert read_table(tmp_path / "t.xlsx", header=4)["7"].tolist() == [1, 2]
    for options, message in (({"header": 0}, "from 1"), ({"header": 9}, "line 9"), ({"skip_footer": 5}, "no rows")):
        with pytest.raises(CarpmError, match=message):
            read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,k\nMen,\n" + ROWS + "Women,\n" + ROWS, "titles on lines 2, 6"),
        ("Ash,NA\n" + ROWS, "looks like data"),
        ("Elm,Gone,12\nOak,3,40\nFir,5,60\n", "looks like data"),
        ("E01,Gone,12\nE02,3,40\nE03,5,60\n", "looks like data"),
    ],
)
def test_sections_and_a_missing_header_are_refused(read, text, message):
    with pytest.raises(CarpmError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,k,n\ncode,cases,1000\nAsh,3,40\nElm,5,60\n", "Line 2 .* a word above"),
        ("Yew,2001\n" + ROWS, "on line 1"),
        ("id,name,k\n01,Elm,5\n02,Fir,6\n1,Made up.,\n", "no values on line 4"),
    ],
)
def test_a_first_or_last_row_that_may_not_be_data_is_named(read, text, message):
    with pytest.warns(CarpmWarning, match=message):
        read(text)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from carpm import CarpmError
from carpm.tables.reading import read_table

CLEAN = "id,name,rate,income\n007,Doña Ana,12.5,1200.5\n010,=1+1,,1350\n011,Éloi,-3.25,990.25\n"
EXPECTED = {
    "id": ["007", "010", "011"],
    "name": ["Doña Ana", "=1+1", "Éloi"],
    "rate": [12.5, np.nan, -3.25],
    "income": [1200.5, 1350, 990.25],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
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
    "mixed encodings": CLEAN.encode().replace("É".encode(), b"\xc9"),
    "total": (CLEAN + "Total,,9.25,3540.75\n").encode(),
    "full width": CLEAN.replace("12.5", "１２．５").encode(),
    "padded": CLEAN.replace(",", " , ").replace("\n", ",\n").encode(),
    **{spelling: CLEAN.replace(",,", f",{spelling},").encode() for spelling in ("NA", "#N/A", "null", ".", "-", "n/a")},
}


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


@given(st.sampled_from(sorted(VARIANTS)), st.integers(0, 90), st.integers(0, 30), st.binary(max_size=4))
@settings(max_examples=300)
def test_a_damaged_table_gives_carpms_error_or_a_frame(tmp_path, name, start, length, patch):
    (tmp_path / "table.csv").write_bytes(VARIANTS[name][:start] + patch + VARIANTS[name][start + length :])
    try:
        assert read_table(tmp_path / "table.csv", ["id"]).columns.is_unique
    except CarpmError as error:
        assert "table.csv" in str(error)

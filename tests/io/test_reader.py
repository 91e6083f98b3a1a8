"""Delimited text as people save it."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxhq as hq

CLEAN = "id,t,y\nCôte,2001,1.5\nCôte,2002,-2.25\nPeru,2001,1234.5\nPeru,2002,0.125\n"
FRAME = pd.DataFrame(
    {"id": ["Côte"] * 2 + ["Peru"] * 2, "t": [2001, 2002] * 2, "y": [1.5, -2.25, 1234.5, 0.125]}
)
FRENCH = """This file was made from NYSE, AMEX, and NASDAQ stocks.

Missing data are indicated by -99.99 or -999.

  Value Weighted -- Monthly
,Food ,Soda
192607,  0.56, -99.99
192608,  2.59,   1.10

  Equal Weighted -- Annual
,Food ,Soda
  1927,  9.10,   3.50
  1928,  7.20,   4.25

Copyright 2022 Somebody
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def write_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hq.read(path, **options)

    return write_and_read


ORDINARY = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{f"sep {sep!r}": CLEAN.replace(",", sep) for sep in (";", "\t", "|", "   ", " , ")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "split accents": CLEAN.replace("ô", "o\u0302"),
    "decimal comma": EUROPEAN,
    "decimal comma and spaces": EUROPEAN.replace(";", " "),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands point": EUROPEAN.replace("1234", "1.234"),
    "thousands space": EUROPEAN.replace("1234", "1\u00a0234"),
    "minus sign": CLEAN.replace("-", "−"),
    "title": "Growth, by country\n\n" + CLEAN,
    "padded title": "Growth,,\n" + CLEAN,
    "details": "Source,WDI\n\nUpdated,2022-12-22\n\n" + CLEAN,
    "details with no gap": "Exported,2022-12-22,\n" + CLEAN,
    "group names": "keys,,values\n" + CLEAN,
    "comments": "# made in 2020, by me\n" + CLEAN.replace("Peru,2001", "# next\nPeru,2001"),
    "header in a comment": "% About\n% " + CLEAN.replace(",", "\t"),
    "footer": CLEAN + "\nAll rights reserved, mostly\n",
    "source line": CLEAN + "Source: World Bank, 2020\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes after spaces": "".join(
        ", ".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.splitlines()
    ),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_files_read_as_the_clean_one(read, kind):
    assert_frame_equal(read(ORDINARY[kind]), FRAME)


WARNED = {
    "summary": CLEAN + "Total,,1233.875\n",
    "repeat the header": CLEAN.replace("Peru,2001", "id,t,y\nPeru,2001"),
    "as a footer": CLEAN + "Zimba",
    "as comments": CLEAN + "# Peru,2003,1.5\n",
    "read as negative": CLEAN.replace("-2.25", "(2.25)"),
    "some bytes": CLEAN.encode().replace("ô".encode(), b"\xf4", 1),
}


@pytest.mark.parametrize("message", WARNED)
def test_nothing_is_left_out_or_reinterpreted_in_silence(read, message):
    with pytest.warns(hq.DataWarning, match=message):
        assert_frame_equal(read(WARNED[message]), FRAME)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("id,t,y\n", "no rows"),
        (CLEAN.replace("-2.25", "-2,25"), "Row 3 has 4 fields"),
        (CLEAN.replace("2002,-2.25", "-2.25"), "Row 3 has 2 fields"),
        (CLEAN + "Peru,20", "cut short"),
        (CLEAN + 'Peru,2003,"1.2', "never closed"),
        (CLEAN.replace("Peru,2001", '"Peru,2001'), "Row 4 opens a quote"),
        (CLEAN.replace("id,t,y", "id,y"), "3 fields"),
        (CLEAN.replace("id,t,y", "id,y,y"), "More than one column is called 'y'"),
        ('id,y\na,"1,234"\nb,"12,345"\n', "'1,234' in row 2.*decimal="),
        ("id;y\na;1.234\nb;12.345\n", "decimal="),
        ("<!DOCTYPE html><html>", "web page"),
        (bytes(range(256)), "not text"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(hq.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"encoding": "nope"},
        {"encoding": "ascii"},
        {"table": 0},
        {"table": "x"},
        {"names": ["a"]},
        {"names": "abc"},
        {"na_values": {"z": 1}},
        {"na_values": [object()]},
    ],
)
def test_bad_arguments(read, options):
    with pytest.raises(hq.InputError):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    (tmp_path / "growth.csv").touch()
    for path, message in [
        (tmp_path, "folder"),
        (tmp_path / "grwth.csv", "Did you mean 'growth.csv'"),
        (f"file://{tmp_path}/growth.csv", "not fetched"),
    ]:
        with pytest.raises(hq.InputError, match=message):
            hq.read(path)


def test_decimal_settles_an_ambiguous_mark(read):
    text = "id;y\na;1,234\nb;12,345\n"
    assert read(text, decimal=",").y.tolist() == [1.234, 12.345]
    assert read(text, decimal=".").y.tolist() == [1234, 12345]
    assert read("x;y\n0,5;1,234\n1,5;2,345\n").y.tolist() == [1.234, 2.345]


def test_a_guessed_code_page_is_announced(read):
    data = "id,y\nМосква,1\nНовосибирск,2\n".encode("cp1251")  # noqa: RUF001
    with pytest.warns(hq.DataWarning, match="encoding="):
        read(data)
    assert read(data, encoding="cp1251").id[0] == "Москва"


@pytest.mark.parametrize("mark", [".", "..", "NA", "#N/A", "", " ", ".a"])
def test_missing_marks(read, mark):
    np.testing.assert_array_equal(read(CLEAN.replace("1.5", mark)).y, [np.nan, *FRAME.y[1:]])


@pytest.mark.parametrize(
    "labels",
    [
        ["NA", "ZA", "None"],
        ["01", "1", "2"],
        ["007", "008", "010"],
        ["123456789012345678901", "123456789012345678902", "3"],
        ["12345E10", "12345678", "23456789"],
        ["#1 Fund", "=1+1", "0x1F"],
    ],
)
def test_labels_are_kept_as_typed(read, labels):
    assert read("id,y\n" + "".join(f"{label},1.5\n" for label in labels)).id.tolist() == labels


@pytest.mark.parametrize("stray", ["oops", "#DIV/0!", "5%", "1,5"])
def test_stray_text_is_left_and_reported(read, stray):
    with pytest.warns(hq.DataWarning, match=f"'y' has '{stray}' in row 5"):
        frame = read("Title\n" + CLEAN.replace("1234.5", f'"{stray}"'))
    assert frame.y[2] == stray
    assert frame.t.dtype == np.int64


@pytest.mark.parametrize("codes", [-99.99, "-99.99", [-99.99, "x"], {"y": -99.99}])
def test_codes(read, codes):
    text = CLEAN.replace("1.5", "-99.990")
    with pytest.warns(hq.DataWarning, match=r"na_values=\[-99.99\]"):
        read(text)
    assert read(text, na_values=codes).y.isna().tolist() == [True, False, False, False]


def test_several_tables(read):
    with pytest.warns(hq.DataWarning, match="2 tables.*table=.*Equal Weighted"):
        first = read(FRENCH, na_values=-99.99)
    assert first.columns.tolist() == ["column1", "Food", "Soda"]
    assert first.column1.tolist() == [192607, 192608]
    for table in (2, "2", "annual"):
        assert read(FRENCH, table=table).Soda.tolist() == [3.5, 4.25]
    with pytest.raises(hq.InputError, match="matches"):
        read(FRENCH, table="weighted")


def test_one_series_under_prose(read):
    text = "Made of NYSE, AMEX, and more.\n\n,Mom\n192701, 0.36\n192702, -2.14\n"
    frame = read(text + "\nAnnual:\n,Mom\n1927, 23.84\n1928, 1.5\n", table=1)
    assert frame.Mom.tolist() == [0.36, -2.14]


@pytest.mark.parametrize(
    "header", ["id,1990,1991", "id,2001Q1,2001Q2", "id,2001-01-31,2001-02-28", ",199001,199002"]
)
def test_periods_as_names(read, header):
    frame = read(header + "\na,1.5,2.5\nb,3.5,4.5\n")
    assert frame.columns[1:].tolist() == header.split(",")[1:]
    assert len(frame) == 2


def test_identifiers_as_names(read):
    frame = read("date,10001,20002\n2001-01-31,1.5,2.5\n2001-02-28,3.5,4.5\n")
    assert frame.columns.tolist() == ["date", "10001", "20002"]


@pytest.mark.parametrize("first", ["Côte,2001,1.5", "Côte,2001,NA", "Côte,NA,NA", "Côte,2001,oops"])
def test_no_data_row_is_taken_for_a_header(read, first):
    with pytest.warns(hq.DataWarning) as caught:
        frame = read("\n".join([first, *CLEAN.splitlines()[2:]]))
    assert len(frame) == 4
    assert "names=" in str(caught[0].message)


def test_a_header_that_could_be_data(read):
    text = "a,1620,2044\nb,310,95\nc,12,4000\n"
    with pytest.warns(hq.DataWarning, match="read as the header.*names="):
        read(text)
    assert len(read(text, names=["id", "x", "y"])) == 3


def test_a_short_first_table_is_not_taken_for_details(read):
    with pytest.warns(hq.DataWarning, match="2 tables"):
        assert read("id,size\na,1\nb,2\n\n" + CLEAN).columns.tolist() == ["id", "size"]


def test_names_supply_or_replace_the_header(read):
    for text in (CLEAN.partition("\n")[2], CLEAN.replace("id,t,y", "a,a,a")):
        assert_frame_equal(read(text, names=["id", "t", "y"]), FRAME)


def test_a_long_file_with_late_surprises(read):
    values = np.random.default_rng(0).normal(size=200_000).tolist()
    lines = [f"{i},{i},{value!r}" for i, value in enumerate(values)]
    lines[150_001] = f"007,.,{values[150_001]!r}\n\n# a comment"
    frame = read("Title\nid,t,y\n" + "\n".join(lines) + "\n\nThe end\n")
    assert frame.y.tolist() == values
    assert frame.id[150_001] == "007"
    assert frame.t.isna().sum() == 1


def test_csv_imports_no_other_reader(tmp_path):
    (tmp_path / "a.csv").write_bytes(CLEAN.encode())
    heavy = "{'jax', 'openpyxl', 'xlrd', 'charset_normalizer', 'pyarrow.parquet'}"
    code = f"import sys, jaxhq; jaxhq.read('a.csv'); assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


LABELS = st.text("abéZ ,;|\"'#.-1", max_size=6).map(lambda text: f"u{text}".strip())
ROWS = st.tuples(LABELS, st.integers(-(2**62), 2**62), st.floats(allow_infinity=False))


@QUICK
@given(
    rows=st.lists(ROWS, min_size=1, max_size=12),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "A title, with a comma\n\n", "# note\n"]),
    footer=st.sampled_from(["", "\nCopyright 2020 Somebody\n"]),
)
def test_round_trip(read, rows, sep, decimal, encoding, title, footer):
    frame = pd.DataFrame([*rows, ("last", 1, 0.5)], columns=["id", "t", "y"])
    text = title + frame.to_csv(index=False, sep=sep, decimal=decimal) + footer
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(may stand for missing|how it is encoded)")
        found = read(text.encode(encoding), encoding="cp1252" if encoding == "cp1252" else None)
    assert_frame_equal(found, frame, check_exact=True)


@settings(QUICK, max_examples=200)
@given(st.lists(st.sampled_from([*',,;\t "\n\n\n#%.-a1é', "2001", "1.5", "NA"])).map("".join))
def test_any_text_is_read_or_refused(read, text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hq.DataWarning)
        try:
            assert len(read(text))
        except hq.InputError:
            return

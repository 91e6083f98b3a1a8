"""Merged cells, and the choice among sheets."""

import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.cell_range import CellRange
from pandas.testing import assert_frame_equal

import jaxhq as hq
from jaxhq.advice import on_the_command_line
from jaxhq.io.missing_codes import MissingCodes
from jaxhq.io.reader import read_with
from jaxhq.io.tables import ReadOptions

LEVELS = {
    "firm": ["NA", "b"],
    "permno": [10001, 10002],
    "day": [datetime(2001, 1, 31), datetime(2001, 2, 28)],
    "year": [2001, 2002, 2003],
    "quarter": ["2001Q1", "2001Q2"],
    "variable": ["y", "x"],
    "kind": ["low", "high"],
}
DATA = [["id", "year", "y"], ["a", 2001, 0.5], ["a", 2002, 1.5]]
PROSE = "A study of output in the country at that time"
PARAGRAPHS = [["C01", "Country"], [None, 1820, PROSE], [None, 1870, PROSE], []] * 14


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(merges="", **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet.merged_cells.ranges.update(map(CellRange, merges.split()))  # overlaps and all
    book.save("a.xlsx")
    return "a.xlsx"


def product(names):
    index = pd.MultiIndex.from_product([LEVELS[name] for name in names], names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def saved_by_pandas(index, columns):
    values = np.random.default_rng(0).normal(size=(len(index), len(columns))).round(6)
    values[1, 0] = np.nan
    if index.nlevels > 1:
        values[-1] = np.nan
    frame = pd.DataFrame(values, index, columns)
    if index.nlevels > 2:
        frame.columns.names = [None] * frame.columns.nlevels
    frame.to_excel("a.xlsx")
    return frame


def assert_same(found, expected):
    assert list(found) == list(expected)
    assert_frame_equal(found, expected, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize("levels", ["permno quarter", "day firm", "firm permno year"])
def test_a_row_index_that_pandas_merged(levels):
    frame = saved_by_pandas(product(levels.split()), ["y", "x"])
    assert_same(hq.read("a.xlsx"), frame.reset_index())


@pytest.mark.parametrize(
    ("down", "across"),
    [
        ("day", "variable firm"),
        ("firm year", "variable kind"),
        ("permno", "variable year"),
        ("quarter", "variable kind firm"),
        ("firm day", "permno variable"),
        ("day firm kind", "variable quarter"),
    ],
)
def test_columns_that_pandas_merged(down, across):
    frame = saved_by_pandas(product(down.split()), product(across.split()))
    names = ["_".join(map(str, name)) for name in frame.columns]
    assert_same(hq.read("a.xlsx"), frame.set_axis(names, axis=1).reset_index())


def test_a_row_of_index_names_that_could_be_a_unit_is_told():
    frame = saved_by_pandas(product(["firm"]), product(["variable", "year"]))
    with pytest.warns(hq.DataWarning, match="Row 3 holds only 'firm'"):
        assert hq.read("a.xlsx").set_index("firm")["x_2002"].equals(frame["x", 2002])


def test_titles_headers_and_notes_of_a_table_made_by_hand():
    rows = [["Prices"], [], ["firm", "year", "price", None, "size"], [None, None, "low", "high"]]
    rows += [["A", 2001, 0.5, 1.5, 7], [None, 2002, 2.5], [], ["B", 2001, 3.5, 4.5, 8]]
    rows += [["Notes:", "Prices are"], [None, "in dollars"]]
    path = workbook("A1:E2 A3:A4 B3:B4 C3:D3 E3:E4 A5:A7 E5:E7 C6:D6 A9:A10", Data=rows)
    columns = {"firm": [*"AAB"], "year": [2001, 2002, 2001], "low": [0.5, 2.5, 3.5]}
    assert_same(hq.read(path), pd.DataFrame(columns | {"high": [1.5, 2.5, 4.5], "size": [7, 7, 8]}))


def test_merges_that_only_make_room_add_no_rows_or_columns():
    rows = [["id", "y", None, "x"], ["a", 0.5, None, 1], [], ["b", 1.5, None, 2]]
    path = workbook("B1:C1 A2:A3 B2:C3 D2:D3 B4:C4 D4:XFD1048576", Data=rows)
    assert_same(hq.read(path), pd.DataFrame({"id": [*"ab"], "y": [0.5, 1.5], "x": [1, 2]}))


def test_merges_that_overlap():
    rows = [*DATA[:2], *([None, year, 0.5] for year in range(2002, 2005))]
    assert list(hq.read(workbook("A2:A3 A2:A5 A2:A4", Data=rows))["id"]) == [*"aaaa"]
    with pytest.raises(hq.InputError, match="overlap at row 3"):
        hq.read(workbook("A2:A4 A3:A5", Data=rows))


def test_merged_cells_of_an_old_workbook():
    """xlwt wrote it, with a merged title, header and note."""
    found = hq.read(Path(__file__).parent / "stored" / "merged.xls")
    keys = {"firm": [*"AABB"], "listed": pd.to_datetime(["1990-01-31", "1991-01-31"]).repeat(2)}
    prices = {"low": np.arange(4) + 0.5, "high": np.arange(4) + 1.25}
    assert_same(found, pd.DataFrame(keys | {"year": [2001, 2002] * 2} | prices))


def test_the_data_are_read_and_every_sheet_is_named():
    contents = [["No.", "Sheet"], [1, "Output"], [2, "Prices"]]
    more = {f"s{number}": DATA for number in range(13)}
    path = workbook(Contents=contents, Studies=PARAGRAPHS, Output=DATA, **more)
    listed = r"table 16 was read \(Output\).*1 Contents; 2 to 15 Studies; 16 Output;.* 29 s12\."
    with pytest.warns(hq.DataWarning, match=listed):
        assert list(hq.read(path)) == DATA[0]


@pytest.mark.parametrize(
    "first",
    [
        {"Notes": [["id", "yield"], ["2y", 0.5], ["5y", 1.5]]},
        {"Firms": [["id", "founded"], ["a", 1901], ["b", 1950]]},
        {"Answers": [["id", "text", "score"], ["a", PROSE, 3], ["b", PROSE, 5]]},
    ],
)
def test_one_sign_of_notes_does_not_pass_a_sheet_over(first):
    with pytest.warns(hq.DataWarning, match="table 1 was read"):
        hq.read(workbook(**first, Data=DATA))


def test_naming_a_sheet_or_a_member_with_several_tables():
    annual = [[], ["Annual"], ["id", "z"], ["a", 2.5], ["b", 3.5], ["c", 4.5]]
    path = workbook(**{"2019": DATA, "Returns": [["Monthly"], *DATA, *annual]})
    for name in ("Returns", "ret"):
        with pytest.warns(hq.DataWarning, match="'Returns' holds 2 tables.*3 Returns: Annual"):
            assert list(hq.read(path, table=name)) == DATA[0]
    assert "z" in hq.read(path, table="returns: annual") and "y" in hq.read(path, table=2019)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("old/b.csv", "t,u\n1,2\n2,3\n")
        archive.writestr("new/b.csv", "t,v\n1,2\n2,3\n")
        archive.write(path)
    with pytest.warns(hq.DataWarning, match="1 old/b.csv; 2 new/b.csv; 3 a.xlsx: 2019"):
        hq.read("a.zip")
    with pytest.warns(hq.DataWarning, match="table 3 was read.*5 a.xlsx: Returns: Annual"):
        hq.read("a.zip", table="a.xlsx")
    assert "z" in hq.read("a.zip", table=5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("t,x\n1,2\n2,3\n\nt,z\n1,2\n2,3\n", "Choose with --regressors-table"),
        ("1,2.5\n2,3.5\n", "one header row"),
        ("t,x,x\n1,2,3\n", "a different word"),
        ("t,x\n1,2\n2,3,4\n3,4\n", "as many fields"),
        ("t;x\n1;1,234\n", "no marks between thousands"),
        ("t,x\nшляи людиї,1\n", "as UTF-8"),
    ],
)
def test_a_second_file_is_named_and_gets_a_cure_that_it_can_follow(text, cure):
    Path("f.csv").write_bytes(text.encode("cp1251"))
    options = ReadOptions(MissingCodes(None), None, None, None, None, "regressors_table")
    with on_the_command_line(), pytest.raises((hq.InputError, hq.DataWarning), match=cure) as said:
        read_with("f.csv", options, None)
    assert str(said.value).startswith("f.csv: ") and str(said.value).count("f.csv") == 1
    assert "--" not in str(said.value).replace("--regressors-table", "")

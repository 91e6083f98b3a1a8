"""Archives, workbooks, Stata and Parquet."""

import gzip
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import jaxhq as hq
from jaxhq import limits
from jaxhq.io import compressed

WRITERS = {
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "zip": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "new.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.fixture
def frame():
    y = np.random.default_rng(0).normal(size=6).round(9)
    ids = {"iso": ["NA", "ZA", "US"] * 2, "code": ["01", "1", "007"] * 2}
    return pd.DataFrame({**ids, "year": np.repeat([2001, 2002], 3).astype(np.int64), "y": y})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format(tmp_path, frame, suffix):
    path = tmp_path / f"a.{suffix}"
    frame.loc[1, "y"] = -99.99
    WRITERS[suffix](frame, path)
    path = path.rename(tmp_path / "misnamed.txt")
    with pytest.warns(hq.DataWarning, match="na_values"):
        assert_frame_equal(hq.read(path), frame, check_exact=True)
    found = hq.read(path, na_values=["-99.990", "US"])
    assert found.y.isna().sum() == 1
    assert found.iso.isna().sum() == 2


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("kept", [0.5, 0.95])
def test_truncated(tmp_path, frame, suffix, kept):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](frame, path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(hq.InputError, match="cut short"):
        hq.read(path)


def test_zip_members(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("__MACOSX/._a.csv", b"\0\5\0\0")
        archive.writestr("readme.txt", "Two files.\n")
        archive.writestr("data/a.csv", "t,y\n1,2\n2,3\n")
        archive.writestr("data/b.csv", "t,z\n1,4\n2,5\n")
    with pytest.warns(hq.DataWarning, match="3 tables, and table 2 was read"):
        assert "y" in hq.read(path)
    for table in (3, "b.csv", "data/b.csv"):
        assert "z" in hq.read(path, table=table)


def test_sheets(tmp_path):
    rows = [["Title"], [], [None, "id", 1990, 1991], [None, "a", 1.5, ".."], [None, "b", "#N/A", 2]]
    path = workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=rows, More=[["z"], [1], [2]])
    with pytest.warns(hq.DataWarning, match="table 2 was read"):
        found = hq.read(path)
    expected = pd.DataFrame({"id": ["a", "b"], "1990": [1.5, np.nan], "1991": [np.nan, 2]})
    assert_frame_equal(found, expected)
    assert hq.read(path, table="more").z.tolist() == [1, 2]


def test_cells_of_a_workbook(tmp_path):
    days = pd.date_range("2001-01-31", periods=3).to_pydatetime()
    rows = zip(days, [1.234, "2,5", 3], [1, "#DIV/0!", 3], strict=True)
    path = workbook(tmp_path / "a.xlsx", Data=[["t", "x", "y"], *rows])
    with pytest.warns(hq.DataWarning, match="'#DIV/0!' in row 3"):
        found = hq.read(path)
    assert found.t.tolist() == list(days)
    assert found.x.tolist() == [1.234, 2.5, 3]


def test_stata_labels_dates_and_small_types(tmp_path):
    path = tmp_path / "a.dta"
    days = pd.to_datetime(["2001-01-01", "2002-01-01", "2003-01-01"])
    small = {"age": np.int8([100, -9, 30]), "y": np.float32([-99.99, 1, 2])}
    pd.DataFrame({"day": days, "year": days, "region": [2, 1, 2], **small}).to_stata(
        path,
        write_index=False,
        convert_dates={"day": "td", "year": "ty"},
        value_labels={"region": {1: "north", 2: "east"}, "age": {-9: "refused"}},
    )
    with pytest.warns(hq.DataWarning, match=r"age=-9 \(refused\)"):
        assert (hq.read(path, na_values=-99.99).age ** 2).tolist() == [10_000, 81, 900]
    found = hq.read(path, na_values=[-99.99, -9])
    assert found.day.tolist() == days.tolist()
    assert found.year.tolist() == [2001, 2002, 2003]
    assert found.region.tolist() == ["east", "north", "east"]
    assert found[["y", "age"]].isna().sum().tolist() == [1, 1]


def test_parquet_index_decimals_and_long_ids(tmp_path, frame):
    path = tmp_path / "a.parquet"
    frame.set_index(["iso", "code"]).to_parquet(path)
    assert_frame_equal(hq.read(path), frame)
    pq.write_table(pa.table({"id": [2**60 + 1, None], "y": [Decimal("1.25"), None]}), path)
    found = hq.read(path)
    assert (found.id[0], found.y[0]) == (str(2**60 + 1), 1.25)


def test_archives_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(compressed, "MAX_UNPACKED", 10**6)
    text = b"1,2\n" * 10**6
    (tmp_path / "a.gz").write_bytes(gzip.compress(text) + gzip.compress(b"1,2\n"))
    for name, member in (("a.zip", "a.csv"), ("a.xlsx", "[Content_Types].xml")):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, text)
    pq.write_table(pa.table({"y": np.zeros(10**6)}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"y": ["a" * 2000] * 2000}), tmp_path / "text.parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(hq.InputError, match="more than the limit"):
            hq.read(path)


def test_files_past_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 10**8)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n" * 10**7, 1))
    (tmp_path / "wide.csv").write_bytes(b"1,2\n" * 10**4 + b"," * 10**4)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(tmp_path / "sparse.xlsx")
    for path in tmp_path.iterdir():
        with pytest.raises(hq.InputError, match="of memory"):
            hq.read(path)

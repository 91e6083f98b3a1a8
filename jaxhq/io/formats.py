"""Telling a file's format by its first bytes, since suffixes often mislead."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import NoReturn

import pandas as pd

from jaxhq.errors import InputError
from jaxhq.io import compressed, delimited, excel, parquet, stata
from jaxhq.io.encodings import to_utf8
from jaxhq.io.grid_to_frame import tables_in
from jaxhq.io.read_options import ReadOptions
from jaxhq.io.table_choice import FoundTable

_MAX_DEPTH = 2  # a zip of gzips, or of workbooks
_GZIP = b"\x1f\x8b"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")  # with members, and empty
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_OLD_STATA = re.compile(rb"[\x66-\x73][\x01\x02]\x01")  # release, byte order, file type
_UNSUPPORTED = {
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": (
        "The file is an archive other than gzip or zip. Unpack it first."
    ),
    rb"(?i)\s*<(!doctype|html|\?xml|table)": (
        "The file is a web page or XML, not a table. Download it again, or save it as CSV."
    ),
    rb'%PDF-|RD[XA]\d\n|X\n\0\0|\$FL[23]|ARROW1|\s*(\[\s*)?\{\s*"': (
        "The file is not CSV, Excel, Stata or Parquet. Save it in one of these formats."
    ),
}


def find_tables(
    data: bytes, options: ReadOptions, wanted: object, depth: int = 0
) -> list[FoundTable]:
    """Every table in a file. `wanted` only spares the unpacking of other zip members."""
    if data.startswith((_GZIP, *_ZIP)) and depth > _MAX_DEPTH:
        raise InputError("The file holds archives within archives. Unpack it first.")
    if data.startswith(_GZIP):
        with _reading("gzip"):
            data = compressed.gunzip(data)
        return find_tables(data, options, wanted, depth + 1)
    if data.startswith(_ZIP):
        with _reading("zip or Excel"):
            return _zip_tables(data, options, wanted, depth)
    if data.startswith(_OLD_EXCEL):
        with _reading("Excel", "or it has a password, "):
            return excel.read_xls(data, options)
    if data.startswith(b"<stata_dta>") or _OLD_STATA.match(data):
        return [_only_table("Stata", partial(stata.read_stata, data, options))]
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:256]):
        return [_only_table("Parquet", partial(parquet.read_parquet, data, options))]
    for start, message in _UNSUPPORTED.items():
        if re.match(start, data[:512], re.DOTALL):
            raise InputError(message)
    text = to_utf8(data, options.encoding)
    if not text or text.isspace():
        return []
    return tables_in(delimited.split(text, options.sep), options)


def _only_table(kind: str, read: Callable[[], pd.DataFrame]) -> FoundTable:
    def load() -> pd.DataFrame:
        with _reading(kind):
            return read()

    return FoundTable((), load)


def _zip_tables(data: bytes, options: ReadOptions, wanted: object, depth: int) -> list[FoundTable]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = set(archive.namelist())
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise InputError("Workbooks in .xlsb or .ods format are not read. Save it as .xlsx.")
    if "[Content_Types].xml" in names:
        compressed.check_members(archive.infolist(), len(data), copies=10)
        return excel.read_xlsx(data, options)
    members = compressed.data_members(archive)
    named = [m for m in members if wanted in (m.filename, PurePosixPath(m.filename).name)]
    members = named or members
    compressed.check_members(members, len(data), copies=5)
    tables = []
    for member in members:
        try:
            found = find_tables(compressed.unzip(archive, member), options, None, depth + 1)
        except InputError as error:
            # A read-me that is no table must not block the data beside it.
            found = [FoundTable((), partial(_refuse, error), has_numbers=False)]
        name = member.filename if wanted == member.filename else PurePosixPath(member.filename).name
        for table in found:
            if len(members) > 1 or named or len(found) == 1:
                table = replace(table, titles=(name, *table.titles))
            tables.append(table)
    return tables


def _refuse(error: InputError) -> NoReturn:
    raise error


@contextmanager
def _reading(kind: str, other_cause: str = "") -> Iterator[None]:
    """Libraries report a damaged file with errors of any type."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"This {kind} file is damaged or cut short, {other_cause}and cannot be read "
            f"({str(error)[:200] or type(error).__name__}). Save or download it again."
        ) from error

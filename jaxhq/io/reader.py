"""The one call that reads a file. It tells the format by the first bytes, as suffixes mislead."""

import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NoReturn

import pandas as pd

from jaxhq.errors import InputError, about, nearest
from jaxhq.io.binary_formats import read_parquet, read_stata
from jaxhq.io.compressed import check_members, data_members, gunzip, unzip
from jaxhq.io.cures import without_options
from jaxhq.io.excel import read_xls, read_xlsx
from jaxhq.io.grid import SMALLER, split_text, to_utf8
from jaxhq.io.missing_codes import MissingCodes, NaValues
from jaxhq.io.table_choice import choose_table
from jaxhq.io.tables import FoundTable, ReadOptions, check_names, tables_in
from jaxhq.limits import require_memory


def read(
    path: str | os.PathLike[str],
    *,
    na_values: NaValues = None,
    table: int | str | None = None,
    names: Iterable[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, Excel, Stata or Parquet file, plain or in gzip or zip.

    The format, encoding, separator and decimal mark are found from the content. Titles,
    comments, footers and empty rows are skipped. In a column of numbers, blanks, ``.``, ``..``,
    ``NA`` and ``#N/A`` are missing, and ``2.17%`` is 0.0217. Labels such as ``NA`` and ``007``
    are kept as typed. A merged cell's value holds in all its rows.

    Give `na_values` as a dict if a code is also a unit's label. Filter a labelled Stata variable by
    its label, as in ``data["listed"] == "yes"``; only formulas know its codes.

    Parameters
    ----------
    path : str or path
        A file on this computer. A URL is not fetched.
    na_values : number, str, list of them, or dict of them by column, optional
        More codes for a missing value. A number matches however it is spelled.
    table : int or str, optional
        Which table, sheet or zip member to read: its number from 1, or its name or title, or a
        part of that. By default the first with numbers in it that is not a page of notes.
    names : list of str, optional
        A name for each column. They replace the header if the file has one.
    sep : str, optional
        The separator of a text file. ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one may set off thousands.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    InputError
        If the file is missing, empty, damaged, ragged, ambiguous or too large.

    Warns
    -----
    DataWarning
        If the file has several tables or no header, or a column of numbers holds stray text,
        percent or currency signs, or a likely code such as -99.99.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxhq as hq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "growth.csv")
    ...     _ = path.write_text("Growth, %\\n\\niso;year;gdp\\nNA;2001;1,5\\nZA;2001;-99\\n")
    ...     hq.read(path, na_values=-99)
      iso  year  gdp
    0  NA  2001  1.5
    1  ZA  2001  NaN
    """
    options = ReadOptions(MissingCodes(na_values), check_names(names), sep, decimal, encoding)
    return read_with(path, options, table)


def read_with(path: object, options: ReadOptions, table: int | str | None) -> pd.DataFrame:
    """`read`, for options that are already checked.

    A command's second file, which has its own `chooser`, is named in its warnings too.
    """
    file, second = _locate(path), options.chooser != "table"
    try:
        with ExitStack() as stack:
            if second:
                stack.enter_context(about(file.name))
                stack.enter_context(without_options())
            require_memory(3 * file.stat().st_size, "Reading the file", SMALLER)
            tables = _find_tables(file.read_bytes(), options, table)
            chosen = choose_table(tables, table, options.chooser)
            del tables  # so that the other sheets' cells can be freed
            return chosen.load()
    except InputError as error:
        if second:
            raise
        raise InputError(f"{file.name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{file.name} does not fit in the memory at hand. {SMALLER}") from None
    except OSError as error:
        raise InputError(
            f"{file} cannot be opened: {error.strerror}. Check its permissions, and close any "
            "program that has it open."
        ) from None


def _locate(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    if re.match(r"[a-zA-Z][a-zA-Z\d+]+://", str(path)):
        raise InputError(f"{path} is a URL, which is not fetched. Download the file first.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder (a directory). Name a file in it.")
    if not os.path.exists(file):
        try:
            others = [name for name in os.listdir(file.parent) if not name.startswith(".")]
        except (OSError, ValueError):
            others = []
        hint = nearest(file.name, others) if others else "Check the folder's name."
        raise InputError(f"The file {file} does not exist. {hint}")
    return file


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


def _find_tables(
    data: bytes, options: ReadOptions, wanted: object, depth: int = 0
) -> list[FoundTable]:
    """Every table in a file. `wanted` only spares the unpacking of other zip members."""
    if data.startswith((_GZIP, *_ZIP)) and depth > _MAX_DEPTH:
        raise InputError("The file holds archives within archives. Unpack it first.")
    if data.startswith(_GZIP):
        with _reading("gzip"):
            data = gunzip(data)
        return _find_tables(data, options, wanted, depth + 1)
    if data.startswith(_ZIP):
        with _reading("zip or Excel"):
            return _zip_tables(data, options, wanted, depth)
    if data.startswith(_OLD_EXCEL):
        with _reading("Excel", "or it has a password, "):
            return read_xls(data, options)
    if data.startswith(b"<stata_dta>") or _OLD_STATA.match(data):
        return [_only_table("Stata", partial(read_stata, data, options))]
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:256]):
        return [_only_table("Parquet", partial(read_parquet, data, options))]
    for start, message in _UNSUPPORTED.items():
        if re.match(start, data[:512], re.DOTALL):
            raise InputError(message)
    text = to_utf8(data, options.encoding)
    if not text or text.isspace():
        return []
    return tables_in(split_text(text, options.sep), options)


def _only_table(kind: str, read: Callable[[], pd.DataFrame]) -> FoundTable:
    def load() -> pd.DataFrame:
        with _reading(kind):
            return read()

    return FoundTable(load)


def _zip_tables(data: bytes, options: ReadOptions, wanted: object, depth: int) -> list[FoundTable]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = set(archive.namelist())
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise InputError("Workbooks in .xlsb or .ods format are not read. Save it as .xlsx.")
    if "[Content_Types].xml" in names:
        check_members(archive.infolist(), len(data), copies=10)
        return read_xlsx(data, options)
    members = data_members(archive)
    named = [m for m in members if wanted in (m.filename, PurePosixPath(m.filename).name)]
    if len(named) == 1:
        check_members(named, len(data), copies=5)
        # Several tables are listed by their numbers in the whole archive.
        if len(tables := _member_tables(archive, named[0], options, depth)) == 1:
            return [replace(tables[0], place=(str(wanted), *tables[0].place))]
        del tables
    check_members(members, len(data), copies=5)
    short = Counter(PurePosixPath(member.filename).name for member in members)
    tables = []
    for member in members:
        found, name = (
            _member_tables(archive, member, options, depth),
            PurePosixPath(member.filename).name,
        )
        if wanted == member.filename or short[name] > 1:
            name = member.filename
        if len(members) > 1 or named or len(found) == 1:
            found = [replace(table, place=(name, *table.place)) for table in found]
        tables += found
    return tables


def _member_tables(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, options: ReadOptions, depth: int
) -> list[FoundTable]:
    try:
        return _find_tables(unzip(archive, member), options, None, depth + 1)
    except InputError as error:
        # A read-me that is no table must not block the data beside it.
        return [FoundTable(partial(_refuse, error), has_numbers=False)]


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

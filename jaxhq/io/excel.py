"""A workbook's sheets, as grids with their merged cells.

Hidden rows are read, and hidden sheets are listed last.
"""

import datetime
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO
from unicodedata import normalize

import numpy as np

from jaxhq.errors import InputError, warn
from jaxhq.io.grid import DATE, NUMBER, TEXT, Grid, check_size, to_columns
from jaxhq.io.merged_cells import Merge, MergedCells
from jaxhq.io.tables import FoundTable, ReadOptions, tables_in

_MAX_ROWS = 2**20  # Excel's own limit


def read_xlsx(data: bytes, options: ReadOptions) -> list[FoundTable]:
    # openpyxl streams a sheet, and tells #DIV/0! from an empty cell; faster readers do neither.
    from openpyxl.reader.excel import ExcelReader

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.read()
        members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        tables = []
        for sheet in sorted(reader.wb.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()  # some programs understate them, which would cut rows off
            with reader.archive.open(members[sheet.title]) as xml:
                merges = _merges(xml)
            tables += _sheet(sheet.title, sheet.iter_rows(values_only=True), merges, options)
    return tables


_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref\s*=\s*["']([$\w]+:[$\w]+)["']""")
_LONGEST_TAG = 256  # bytes, several times what such a tag takes


def _merges(xml: IO[bytes]) -> set[Merge]:
    """A streamed sheet does not give them, and a search of its text is far quicker than parsing."""
    from openpyxl.utils import range_boundaries

    merges, text = set(), b""
    while chunk := xml.read(2**20):
        text = text[-_LONGEST_TAG:] + chunk
        for cells in set(_MERGE.findall(text)) if b"mergeCell" in text else ():
            left, top, right, bottom = range_boundaries(cells.decode())
            merges.add(Merge(top - 1, bottom, left - 1, right))
        check_size(len(merges), 0, 0)
    return merges


def read_xls(data: bytes, options: ReadOptions) -> list[FoundTable]:
    import xlrd

    load = partial(xlrd.open_workbook, file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    try:
        book = load(formatting_info=True)  # of which merged cells are a part
    except Exception:  # xlrd reports damage with errors of any type
        book = load()
        warn(
            "The workbook's formatting cannot be read, so any merged cell has its value only in "
            "its first row. If it has such cells, save it as .xlsx."
        )

    def values(row: Iterable[xlrd.sheet.Cell]) -> Iterator[object]:
        for cell in row:
            if cell.ctype == xlrd.XL_CELL_DATE:
                yield xlrd.xldate_as_datetime(float(cell.value), book.datemode)
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                yield xlrd.error_text_from_code[int(cell.value)]
            else:
                yield bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    tables = []
    for sheet in sorted(book.sheets(), key=lambda sheet: sheet.visibility != 0):
        rows = (list(values(row)) for row in sheet.get_rows())
        tables += _sheet(sheet.name, rows, set(map(Merge._make, sheet.merged_cells)), options)
    return tables


def _sheet(
    name: str, source: Iterable[Sequence[object]], merges: set[Merge], options: ReadOptions
) -> list[FoundTable]:
    rows: list[list[str]] = []
    row_kinds: list[bytes] = []
    width = unchecked = 0
    for values in source:
        if len(rows) == _MAX_ROWS:
            raise InputError(f"Sheet {name!r} has more rows than Excel allows. Save it again.")
        cells = [_cell(value) for value in values]
        unchecked += len(cells)
        while cells and not cells[-1][0]:
            cells.pop()
        rows.append([text for text, _ in cells])
        row_kinds.append(bytes(kind for _, kind in cells))
        width = max(width, len(cells))
        if unchecked > 500_000:
            check_size(len(rows), width, 40)
            unchecked = 0
    while rows and not rows[-1]:
        rows.pop()
    if not rows:
        return []
    grid = Grid(to_columns(rows), np.full(len(rows), width, np.int32), None)
    padded = b"".join(kinds.ljust(width, bytes([TEXT])) for kinds in row_kinds[: len(rows)])
    kinds = np.frombuffer(padded, np.uint8).reshape(-1, width)
    tables = tables_in(grid, options, kinds, MergedCells(grid, merges) if merges else None)
    return [replace(t, place=(name,), heading=t.heading if tables[1:] else "") for t in tables]


def _cell(value: object) -> tuple[str, int]:
    """A cell's text, and its kind."""
    if value is None:
        return "", TEXT
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(value).removesuffix(".0"), NUMBER
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00"), DATE
    return normalize("NFC", str(value)), TEXT

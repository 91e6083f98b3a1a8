"""Excel workbooks, sheet by sheet, as grids."""

import datetime
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from jaxhq.errors import InputError
from jaxhq.io.grid import Grid, check_size, to_columns
from jaxhq.io.grid_to_frame import DATE, NUMBER, TEXT, tables_in
from jaxhq.io.read_options import ReadOptions
from jaxhq.io.table_choice import FoundTable

_MAX_ROWS = 2**20  # Excel's own limit


def read_xlsx(data: bytes, options: ReadOptions) -> list[FoundTable]:
    # openpyxl streams a sheet, and tells #DIV/0! from an empty cell; faster readers do neither.
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        tables = []
        for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()  # some programs understate them, which would cut rows off
            tables += _sheet(sheet.title, sheet.iter_rows(values_only=True), options)
    return tables


def read_xls(data: bytes, options: ReadOptions) -> list[FoundTable]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def values(row: Iterable[xlrd.sheet.Cell]) -> Iterator[object]:
        for cell in row:
            if cell.ctype == xlrd.XL_CELL_DATE:
                yield xlrd.xldate_as_datetime(float(cell.value), book.datemode)
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                yield xlrd.error_text_from_code[int(cell.value)]
            else:
                yield bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return [
        table
        for sheet in sorted(book.sheets(), key=lambda sheet: sheet.visibility != 0)
        for table in _sheet(sheet.name, (list(values(r)) for r in sheet.get_rows()), options)
    ]


def _sheet(name: str, source: Iterable[Sequence[object]], options: ReadOptions) -> list[FoundTable]:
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
    tables = tables_in(grid, options, np.frombuffer(padded, np.uint8).reshape(-1, width))
    return [replace(t, titles=(name, *t.titles) if len(tables) > 1 else (name,)) for t in tables]


def _cell(value: object) -> tuple[str, int]:
    """A cell's text, and its kind."""
    if value is None:
        return "", TEXT
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(value).removesuffix(".0"), NUMBER
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00"), DATE
    return normalize("NFC", str(value)), TEXT

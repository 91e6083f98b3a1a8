"""The formats that are not text: gzip and zip, Excel, Stata and Parquet.

Whatever is compressed is measured before it is unpacked, against the stated limit and the memory
at hand. A workbook's sheets become grids. Stata and Parquet columns have their own names and types.
"""

import datetime
import gzip
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.advice import argument
from jaxhq.data.columns import VALUE_LABELS, with_plain_dictionary
from jaxhq.errors import InputError, some, warn
from jaxhq.io.columns import Column, convert
from jaxhq.io.grid import SMALLER, Grid, check_size, to_columns
from jaxhq.io.missing_codes import holds
from jaxhq.io.tables import (
    DATE,
    NUMBER,
    TEXT,
    FoundTable,
    ReadOptions,
    check_distinct,
    check_enough,
    tables_in,
)
from jaxhq.limits import in_bytes, memory_at_hand, require_memory

MAX_UNPACKED = 2_000_000_000  # bytes
_MAX_RATIO = 20  # a large archive may pass MAX_UNPACKED, as long as it is no denser than real data
_MAX_MEMBERS = 1_000

_WORKING_COPIES = 5  # bytes of memory that reading takes, at the least, for a byte of text
_DATA = {".csv", ".tsv", ".psv", ".tab", ".txt", ".dat", ".gz", ".dta", ".parquet", ".pq"}
_DATA |= {".xlsx", ".xlsm", ".xls"}


def _check_unpacked(size: int, packed: int, copies: float = _WORKING_COPIES) -> None:
    """Refuse a file of `packed` bytes that unpacks to `size` or more."""
    if size > (limit := max(MAX_UNPACKED, _MAX_RATIO * packed)):
        raise InputError(
            f"The file unpacks to more than the limit of {in_bytes(limit)}. If it is what you "
            "expect, unpack it yourself or save it as plain CSV, which has no limit."
        )
    require_memory(size * copies, f"Unpacked, the file is {in_bytes(size)} or more and", SMALLER)


def gunzip(data: bytes) -> bytes:
    # The size in a gzip trailer wraps at 4 GiB and covers one member only, so count instead.
    # Up to `keep` bytes are kept while counting. A larger file is unpacked a second time.
    keep = min(max(_MAX_RATIO * len(data), 2**24), memory_at_hand() // _WORKING_COPIES)
    chunks, size = [], 0
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while chunk := stream.read(2**22):
            size += len(chunk)
            _check_unpacked(size, len(data))
            if size <= keep:
                chunks.append(chunk)
        if size <= keep:
            return b"".join(chunks)
        chunks.clear()
        stream.seek(0)
        return stream.read(size)


def data_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The members that may hold a table, without what macOS and Excel leave behind."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not member.filename.startswith("__MACOSX/")
        and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    ]
    known = [m for m in members if PurePosixPath(m.filename).suffix.lower() in _DATA]
    return known or members


def check_members(members: list[zipfile.ZipInfo], packed: int, copies: float) -> None:
    if len(members) > _MAX_MEMBERS:
        raise InputError(
            f"The archive holds {len(members):,} files, and the limit is {_MAX_MEMBERS:,}. "
            "Unpack the one that you need."
        )
    for member in members:
        if member.flag_bits & 1:
            raise InputError("The archive has a password. Unpack it first.")
        # Only these two methods can be unpacked a bounded piece at a time.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("The archive uses an unusual compression method. Unpack it first.")
    _check_unpacked(sum(member.file_size for member in members), packed, copies)


def unzip(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as stream:
        # With a size, a member that understates its own fails its checksum and takes no more.
        return stream.read(member.file_size + 1)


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


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-64:]:
        raise InputError("The Stata file is cut short. Save or download it again.")

    def load(**arguments: bool) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            return pd.read_stata(io.BytesIO(data), **arguments)

    frame = load(convert_categoricals=False, convert_dates=False)
    try:
        shown = dict(load().items())
    except ValueError:  # some variable gives two values one label, so it keeps its numbers
        shown = dict(load(convert_categoricals=False).items())
        warn("Some value labels are repeated, so all labelled variables keep their numbers.")
    written = list(frame.columns)
    frame = _with_names(frame, options)
    columns, partly, value_labels = {}, [], {}
    for name, original in zip(frame.columns, written, strict=True):
        stored, column = frame[name], shown[original]  # the numbers, and what Stata shows for them
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.mask(holds(stored, options.codes.numbers(name)))
            coded = column.isin(options.codes.texts(name))
            column = column.mask(coded).cat.remove_unused_categories()
            labels = [label for label in column.cat.categories if isinstance(label, str)]
            if len(labels) < len(column.cat.categories):
                # A quantity with a few labelled values, such as -9 for "refused".
                partly += [f"{name}={stored[column == x].iloc[0]:g} ({x})" for x in labels]
                column = stored.mask(coded)
            else:
                codes = stored.groupby(column, observed=True).first()
                value_labels[name] = dict(zip(codes.index, codes.tolist(), strict=True))
        elif column.dtype.kind == "M" and (column.dt.year == stored)[stored.notna()].all():
            column = stored  # a year stays a number, for use as a trend
        columns[name] = column
    if partly:
        warn(
            f"Labelled values were read as numbers: {some(partly)}. If they mean missing, list "
            f"them in {argument('na_values')}."
        )
    frame = _tidy_columns(pd.DataFrame(columns), options)
    if value_labels:
        frame.attrs[VALUE_LABELS] = value_labels
    return frame


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    check_distinct(schema.names)
    widths = [max(8, file.schema.column(j).length) for j in range(meta.num_columns)]
    size = sum(
        max(chunk.total_uncompressed_size, width * chunk.num_values)
        for group in map(meta.row_group, range(meta.num_row_groups))
        for chunk, width in ((group.column(j), width) for j, width in enumerate(widths))
    )
    _check_unpacked(size, len(data), copies=3)
    # One long text can be repeated in every row, so measure texts before spelling them out.
    leaves = map(file.schema.column, range(meta.num_columns))
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(use_threads=False)
    for name in set(texts) & set(schema.names):
        for chunk in table[name].chunks:
            if isinstance(chunk, pa.DictionaryArray):
                lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
                size += pc.sum(lengths, min_count=0).as_py()
    _check_unpacked(size, len(data), copies=3)
    for position, field in enumerate(schema):
        column = with_plain_dictionary(table[position])
        if pa.types.is_decimal(field.type):
            column = column.cast(pa.string())  # converted below, so that long ids stay whole
        elif pa.types.is_dictionary(column.type) and not pa.types.is_dictionary(field.type):
            column = column.cast(column.type.value_type)
        table = table.set_column(position, field.name, column)
    frame = table.to_pandas(date_as_object=False, use_threads=False)
    for field in schema:
        if field.name in frame.columns and frame[field.name].dtype.kind == "f":
            whole = pa.types.is_integer(field.type)
            if whole and frame[field.name].abs().max() >= 2**53:  # long ids beside missing ones
                frame[field.name] = table[field.name].cast(pa.string()).to_pandas().to_numpy()
    frame = _with_names(frame.reset_index(drop=not _index_is_data(frame)), options)
    exact = [field.name for field in schema if pa.types.is_decimal(field.type)]
    return _tidy_columns(frame, options, exact)


def _index_is_data(frame: pd.DataFrame) -> bool:
    """Whether the index that pandas saved is more than row numbers, and is not a column too."""
    index = frame.index
    if set(index.names) & set(frame.columns):
        return False
    return any(name is not None for name in index.names) or index.dtype.kind not in "iu"


def _with_names(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if frame.empty:
        raise InputError("The table has no rows of data. Check that the file is complete.")
    names = options.names or [str(name).strip() for name in frame.columns]
    check_enough(names, frame.shape[1])
    check_distinct(names)
    return frame.set_axis(names, axis=1)


def _tidy_columns(
    frame: pd.DataFrame, options: ReadOptions, numeric: list[str] | None = None
) -> pd.DataFrame:
    """Widen small integers, blank the user's codes in text, and read numbers stored as text."""
    rows, spelled, labels = np.arange(1, len(frame) + 1), [], []
    for name in frame.columns:
        values, codes = frame[name], options.codes.texts(name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            coded = [c for c in values.cat.categories if c in codes + options.codes.numbers(name)]
            frame[name] = values.cat.remove_categories(coded)
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
            if values.dtype.itemsize < 8:
                frame[name] = values.astype(np.int64)  # or the square of a year would overflow
        elif pd.api.types.infer_dtype(values) == "string":
            cells = pa.chunked_array([pa.array(values, from_pandas=True)]).cast(pa.string())
            column = Column(name, pc.utf8_trim_whitespace(cells.fill_null("")), rows, codes)
            column.own_codes = options.codes.has_own(name)
            # Digits that were stored as text on purpose are labels.
            digits = pc.all(pc.match_substring_regex(column.cells, r"^\d*$")).as_py()
            if name in (numeric or ()) or (column.may_be_numeric and not digits):
                spelled.append(column)
            else:
                labels.append(column)
    for name, values in convert(spelled, options.decimal, None, labels).items():
        frame[name] = values
    return frame

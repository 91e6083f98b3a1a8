"""The cells of a file or a sheet, as text, before any table is found in them."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.errors import InputError
from jaxhq.io.compressed import SMALLER
from jaxhq.limits import require_memory

MAX_COLUMNS = 100_000
# Numbers and dates in full-width digits, as Japanese and Chinese keyboards type them.
_WIDE_NUMBER = r"^[-+.,/:() \deE\x{2212}\x{3000}\x{ff08}-\x{ff1a}\x{ff25}\x{ff45}]+$"
_WIDE_BYTE = 0xEF - 256  # with which each of them begins in UTF-8


class Grid:
    """Trimmed cells in columns of one length; short rows are padded with empty cells."""

    def __init__(
        self, columns: Sequence[pa.ChunkedArray], widths: np.ndarray, sep: str | None
    ) -> None:
        self.columns = [pa.chunked_array([*map(_trim, c.chunks)], pa.string()) for c in columns]
        self.widths = widths  # (rows,) fields as written
        self.sep = sep  # None in a workbook
        self.filled = np.zeros(len(widths), np.int32)  # (rows,) cells that are not empty
        self.reach = np.zeros(len(widths), np.int32)  # (rows,) last such cell, from 1
        for position, column in enumerate(self.columns, 1):
            full = pc.binary_length(column).to_numpy() > 0
            self.filled += full
            self.reach[full] = position

    def row(self, index: int) -> list[str]:
        """The cells of a row, up to the last that is not empty."""
        return [column[int(index)].as_py() for column in self.columns[: self.reach[index]]]

    def rows(self, indices: np.ndarray) -> list[list[str]]:
        """A few rows, padded to one length."""
        columns = self.columns[: self.reach[indices].max(initial=0)]
        return [list(r) for r in zip(*(take(c, indices).to_pylist() for c in columns), strict=True)]


def _trim(cells: pa.StringArray) -> pa.StringArray:
    # Most cells have no spaces, and looking at their bytes is far quicker than copying them.
    letters = np.frombuffer(cells.buffers()[2] or b"", np.int8)
    if letters.min(initial=127) > ord(" "):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    if (letters == _WIDE_BYTE).any():
        wide = pc.match_substring_regex(cells, _WIDE_NUMBER)
        cells = pc.replace_with_mask(cells, wide, pc.utf8_normalize(cells.filter(wide), "NFKC"))
    return cells


def take(column: pa.ChunkedArray, indices: np.ndarray) -> pa.ChunkedArray:
    """The cells at increasing `indices`, with no copy where they are consecutive."""
    if not len(indices):
        return column[:0]
    span = column[int(indices[0]) : int(indices[-1]) + 1]
    return span if len(span) == len(indices) else span.take(indices - indices[0])


def check_size(rows: int, columns: int, cell_bytes: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"A row has {columns:,} fields, and the limit is {MAX_COLUMNS:,}. Check sep=, or save "
            "the data with a row for each unit and period."
        )
    size = rows * (columns * cell_bytes + 64)
    require_memory(size, f"A table of {rows:,} rows and {columns:,} columns", SMALLER)


def to_columns(rows: Sequence[Sequence[str]]) -> list[pa.ChunkedArray]:
    check_size(len(rows), max(map(len, rows), default=0), 24)
    return [pa.chunked_array([cells], pa.string()) for cells in zip_longest(*rows, fillvalue="")]

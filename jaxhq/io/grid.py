"""The cells of a file or a sheet, as text, before any table is found in them.

A text file is decoded to UTF-8, and then split at its separator into a `Grid`.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxhq.advice import argument
from jaxhq.errors import InputError, warn
from jaxhq.io.cells import has_unit, is_value
from jaxhq.io.cures import cure
from jaxhq.limits import require_memory

_MAX_COLUMNS = 100_000
SMALLER = "Save only the rows and columns that you need, or use a machine with more memory."
# Numbers and dates in full-width digits, as Japanese and Chinese keyboards type them.
_WIDE_NUMBER = r"^[-+.,/:() \deE\x{2212}\x{3000}\x{ff08}-\x{ff1a}\x{ff25}\x{ff45}]+$"
_WIDE_BYTE = 0xEF - 256  # with which each of them begins in UTF-8
# What a workbook stores in a cell.
TEXT, NUMBER, DATE = 0, 1, 2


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
    if columns > _MAX_COLUMNS:
        raise InputError(
            f"A row has {columns:,} fields, and the limit is {_MAX_COLUMNS:,}. Save the data "
            "with a row for each unit and period. "
            + cure("sep", f"Or check {argument('sep', '{}=')}.")
        )
    size = rows * (columns * cell_bytes + 64)
    require_memory(size, f"A table of {rows:,} rows and {columns:,} columns", SMALLER)


def to_columns(rows: Sequence[Sequence[str]]) -> list[pa.ChunkedArray]:
    check_size(len(rows), max(map(len, rows), default=0), 24)
    return [pa.chunked_array([cells], pa.string()) for cells in zip_longest(*rows, fillvalue="")]


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "mac_roman"]
_LEGACY += ["cp932", "gb18030", "big5", "cp949", "euc_jp"]
# Bytes that are letters or common signs in Western text saved by Windows.
_WESTERN = (
    rb"\x80\x85\x91-\x94\x96\x97\x99\xa0\xa3\xa7\xa9\xab\xae\xb0\xb2\xb4\xb5\xba\xbb\xc0-\xff"
)
_NOT_WESTERN = re.compile(rb"[^\x00-\x7f" + _WESTERN + rb"]|[\x80-\xff]{3}")
# Undecodable bytes, as "surrogateescape" leaves them, to their Windows letters.
_STRAYS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    head = data[:4096]
    encoding = encoding or _wide_encoding(head)
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) / 20:
        raise InputError(
            "The file is not text, Excel, Stata or Parquet. Save it in one of these formats."
        )
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise InputError(
                    f"The file is cut short, or is not in {encoding} ({error}). "
                    + cure(
                        "encoding",
                        f"Name the right {argument('encoding', '{}=')}, or save it as UTF-8.",
                    )
                ) from None
            text = _decode_legacy(data)
        # macOS keeps accents apart from their letters, which would split one unit in two.
        data = unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return data.replace(b"\0", b" ").removesuffix(b"\x1a")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(data: bytes) -> str:
    mixed = data.decode("utf-8", "surrogateescape")
    strays = len(mixed) - len(mixed.encode("utf-8", "ignore").decode())
    if len(data) - len(mixed) >= strays:
        encoding, text = "UTF-8 with some bytes in cp1252", mixed.translate(_STRAYS)
    elif not _NOT_WESTERN.search(data) and len(data) == len(mixed):
        return data.decode("cp1252")
    else:
        from charset_normalizer import from_bytes

        lines = [line for line in data.splitlines() if not line.isascii()]
        guess = from_bytes(b"\n".join(lines[:2000]), cp_isolation=_LEGACY).best()
        encoding = guess.encoding if guess else "cp1252"
        try:
            text = data.decode(encoding)
        except UnicodeError:
            encoding, text = "latin-1", data.decode("latin-1")
    example = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    warn(
        f"The file does not say how it is encoded, and was read as {encoding}, which gives "
        f"{example[0][:40] if example else ''!r}. "
        + cure("encoding", f"If that looks wrong, name the right {argument('encoding', '{}=')}.")
    )
    return text


_BLOCK = 2**22  # bytes that Arrow parses at a time, and so the longest row
_QUOTE_CURE = "Close or remove it; if the file is cut short, download it again."


def split_text(data: bytes, sep: str | None) -> Grid:
    """The cells of UTF-8 text. A `sep` of one space means any run of spaces and tabs."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):  # Excel's hint
        sep, data = sep or declared[1].decode(), data[declared.end() - 1 :]
    sample = _sample(data)
    sep = sep or _find_separator(sample)
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    cells = lines if sep == " " else lines + data.count(sep.encode())
    require_memory(2 * len(data) + 24 * cells + 64 * lines, "Reading the file", SMALLER)
    quoted = b'"' in data
    if sep == " ":
        require_memory(4 * len(data) + 150 * lines, "Reading the file", SMALLER)
        # Inside quotes, runs of spaces belong to a label.
        fields = re.compile(rb'"(?:[^"]|"")*"|\S+').findall if quoted else bytes.split
        data = b"\n".join(b" ".join(fields(line)) for line in data.split(b"\n"))
    if quoted and sep != " " and re.search(re.escape(sep) + ' +"', "\n".join(sample)):
        # Arrow takes a quote that follows a space for part of the text.
        require_memory(5 * len(data) + 90 * cells, "Reading the file", SMALLER)
        rows = _parse(data.decode(), sep)
        grid = Grid(to_columns(rows), np.array([len(row) for row in rows], np.int32), sep)
    else:
        widths = Counter(len(row) for row in _parse_lines(sample, sep))
        width = max(widths, key=lambda w: (w > 1, widths[w]), default=1)
        check_size(0, width, 0)
        grid = _split_fast(data, sep, width, quoted)
    if quoted:
        _check_quotes(grid, data, lines)
    return grid


def _sample(data: bytes) -> list[str]:
    """The first lines that hold anything but a comment."""
    lines = data[: 2**20].decode(errors="ignore").split("\n")
    if len(data) > 2**20 and len(lines) > 1:
        lines.pop()
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith(("#", "%"))] or lines
    size = np.cumsum([len(line) for line in lines[:300]])
    return lines[: max(40, min(300, int(np.searchsorted(size, 50_000))))]


def _parse(text: str, sep: str) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"A field is very long, as after a stray quote. {_QUOTE_CURE}") from None


def _parse_lines(lines: list[str], sep: str) -> list[list[str]]:
    """Each line on its own, so that a wrong separator cannot run quotes together."""
    rows = []
    for line in lines:
        line = " ".join(line.split()) if sep == " " else line
        try:
            rows.append(next(csv.reader([line], delimiter=sep, skipinitialspace=True)))
        except csv.Error:
            rows.append([line])
    return rows


def _find_separator(lines: list[str]) -> str:
    """The separator that gives most rows one width, and most cells a number or a date."""
    scores: dict[str, float] = {}
    counts: dict[str, int] = {}  # rows of the usual width
    headed: dict[str, bool] = {}  # whether one of those holds only words, as a header does
    for sep in "\t;|, ":
        rows = [row for row in _parse_lines(lines, sep) if len(row) > 1]
        width, counts[sep] = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        shares = [
            sum(is_value(cell) or has_unit(cell) for cell in map(str.strip, row[:30]))
            / min(width, 30)
            for row in rows
            if len(row) == width
        ]
        scores[sep] = sum(shares) + 0.1 * len(shares)
        headed[sep] = 0 in shares
    best = max("\t;|,", key=scores.__getitem__)
    if scores[" "] > scores[best]:
        # Labels hold spaces, so spaces separate only where nothing else does.
        rare = counts[best] < counts[" "] / 2 and not (headed[best] and counts[best] > 1)
        decimal_commas = best == "," and headed[" "] and not headed[best]
        if (rare and counts[" "] >= len(lines) / 3) or decimal_commas:
            return " "
    return best if counts[best] else ","


def _split_fast(data: bytes, sep: str, width: int, quoted: bool) -> Grid:
    """Arrow splits the rows of the usual width, and hands over the few others."""
    odd: dict[int, str] = {}  # the text of the rows of another width, by place
    refusals: list[InputError] = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        if len(odd) % 100_000 == 0:
            try:
                check_size(data.count(b"\n") if len(odd) == 100_000 else 0, width + 4, 90)
            except InputError as error:  # Arrow would swallow it
                refusals.append(error)
                return "error"
        return "skip"

    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            # Rows are numbered only when one thread reads them.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
            arrow_csv.ParseOptions(
                delimiter=sep,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        raise (refusals[0] if refusals else _too_long()) from None
    widths = np.full(len(table) + len(odd), width, np.int32)
    if not odd:
        return Grid(table.columns, widths, sep)
    rows = [(_parse(text, sep) or [[]])[0] for text in odd.values()]
    places = np.fromiter(odd, int)
    widths[places] = [len(row) for row in rows]
    check_size(len(widths), int(widths.max()), 24)
    usual = np.ones(len(widths), bool)
    usual[places] = False
    # The odd rows are put after the usual ones, and `order` brings each back to its place.
    order = np.where(usual, np.cumsum(usual) - 1, len(table) + np.cumsum(~usual) - 1)
    columns = []
    for position, extra in enumerate(to_columns([*rows, [""] * width])):
        main = table[position].chunks if position < width else [pa.repeat("", len(table))]
        joined = pa.chunked_array([*main, *extra.chunks], pa.string())
        columns.append(joined.take(order))
    return Grid(columns, widths, sep)


def _too_long() -> InputError:
    return InputError(f"A row is longer than 4 MB, as after a stray quote. {_QUOTE_CURE}")


def _check_quotes(grid: Grid, data: bytes, lines: int) -> None:
    """A quote that is never closed swallows the rows that follow it."""
    sep = re.escape(grid.sep or ",")
    last = data[data.rfind(b"\n", 0, -1) + 1 :].decode()
    whole = len(grid.widths) == lines  # no row runs over several lines
    if whole and last.count('"') % 2 and re.search(rf'(^|{sep})"[^"]*$', last):
        raise InputError(f"Row {lines:,} opens a quote that is never closed. {_QUOTE_CURE}")
    if whole:
        return
    fields = min(max(int(np.median(grid.widths)) - 1, 1), 500)
    for column in grid.columns:
        swallowed = pc.match_substring_regex(column, rf"\n(?:[^\n{sep}]*{sep}){{{fields}}}")
        if (row := pc.index(swallowed, True).as_py()) >= 0:
            raise InputError(
                f"Row {row + 1:,} opens a quote that runs over the next rows. {_QUOTE_CURE}"
            )

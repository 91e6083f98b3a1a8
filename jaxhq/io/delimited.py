"""Splitting delimited text into a grid of cells."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxhq.errors import InputError
from jaxhq.io.compressed import SMALLER
from jaxhq.io.grid import Grid, check_size, to_columns
from jaxhq.io.spelling import is_value
from jaxhq.limits import require_memory

_BLOCK = 2**22  # bytes that Arrow parses at a time, and so the longest row
_QUOTE_CURE = "Close or remove it; if the file is cut short, download it again."


def split(data: bytes, sep: str | None) -> Grid:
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
            sum(is_value(cell.strip()) for cell in row[:30]) / min(width, 30)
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

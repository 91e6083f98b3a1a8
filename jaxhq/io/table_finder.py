"""Finding the tables in a grid, and their headers, among titles, comments and footers."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from jaxhq.errors import InputError, some, warn
from jaxhq.io.cells import (
    NUMBER_PATTERN,
    WITH_UNIT,
    is_date,
    is_number,
    is_value,
    is_word,
    matches,
    may_have_units,
    without_units,
)
from jaxhq.io.grid import Grid, take

CellRows = list[list[str]]  # padded to one length
LOOK = 60  # rows read to judge a table's header and its columns
_NOTE = re.compile(r"(data )?(sources?|notes?)\b|copyright|©|last updated|```|\*", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?$|(sum|summe|gesamt|mean|average):?$", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """The rows of the grid that one table may take."""

    title: str
    header: int | None
    start: int  # first row of data
    stop: int  # where the next table begins
    has_numbers: bool
    doubtful: bool = False  # the header could be a row of data


class TableFinder:
    """Where a grid's tables are."""

    def __init__(self, grid: Grid) -> None:
        self.written = grid
        self.grid = grid = _without_units(grid)  # to judge by: 2.17% is a value, as 2.17 is
        self.comment = self._comments()  # (rows,)
        self.content = (grid.filled > 1) & ~self.comment  # (rows,) may be a header or data
        lone = np.flatnonzero((grid.filled == 1) & ~self.comment)
        if self.content.sum() <= len(lone) / 20 and not (grid.reach[lone] > 1).any():
            self.content[lone] = True  # a single column
        elif len(lone):
            # A period with nothing observed is data; a lone word may be a title.
            for column in grid.columns[: grid.reach[lone].max()]:
                self.content[lone] |= pc.match_substring_regex(
                    take(column, lone), r"^[-+]?\d[-\d/.,: ]*$"
                ).to_numpy()
            if self.content.any() and np.median(grid.reach[self.content]) == 2:
                self.content[lone] |= grid.reach[lone] == 2  # a header such as ",Mom"

    def _comments(self) -> np.ndarray:
        grid, first = self.grid, self.grid.columns[0]
        comment = np.zeros(len(grid.widths), bool)
        marked = pc.or_(pc.starts_with(first, "#"), pc.starts_with(first, "%")).to_numpy()
        if marked.any():
            rows = np.flatnonzero(marked)
            others = grid.widths[~marked & (grid.filled > 1)]
            usual = np.bincount(others).argmax() if len(others) else grid.widths[rows[-1]]
            # "#1 Fund" and "#N/A" can start a row of data, and "#" can name a column.
            pattern = r"^[#%]+$" if grid.sep == " " else r"^[#%]+\s"
            spaced = pc.match_substring_regex(take(first, rows), pattern).to_numpy()
            comment[rows] = spaced | (grid.widths[rows] != usual) | (grid.filled[rows] == 1)
        return comment

    def spans(self) -> list[Span]:
        """The tables with numbers in them, or else the last block of text."""
        rows = np.flatnonzero(self.content)
        if not len(rows):
            return []
        # A gap starts a new run of rows, and a run with its own header starts a new table.
        starts = [0, *(np.flatnonzero(np.diff(rows) > 1) + 1), len(rows)]
        cuts = [0, *(a for a, b in pairwise(starts[1:]) if self._opens_table(rows, a, b))]
        stops = [*rows[cuts[1:]], len(self.content)]
        parts = np.split(rows, cuts[1:])
        spans = [self._span(part, int(stop)) for part, stop in zip(parts, stops, strict=True)]
        widest = max(self.grid.filled[part].max() for part in parts)
        tables = [
            span
            for span, part in zip(spans, parts, strict=True)
            if span.has_numbers and not self._is_details(part, widest)
        ]
        return tables or spans[-1:]

    def _opens_table(self, rows: np.ndarray, start: int, stop: int) -> bool:
        """Whether a run of rows after a gap has a header of its own."""
        first, before = self.grid.row(rows[start]), self.grid.row(rows[start - 1])
        alike = list(map(is_word, first)) == list(map(is_word, before))
        if alike and any(map(is_value, first)) and not _heads_periods(first):
            return False
        stop = start + LOOK if stop == start + 1 else min(stop, start + LOOK)
        block = self.grid.rows(rows[start:stop])
        header = _find_header(block)
        if header is None or (stop - start == LOOK and rows[start + header] > rows[start] + header):
            return False
        usual = np.median(self.grid.filled[rows[start:stop]])
        return bool(2 * self.grid.filled[rows[start + header]] >= usual)

    def _is_details(self, rows: np.ndarray, widest: int) -> bool:
        """A few lines such as "Last updated, 2022-12-22" beside a wider table."""
        if len(rows) > 20 or self.grid.filled[rows].max() > 2 or widest <= 2:
            return False
        pairs = [list(filter(None, row)) for row in self.grid.rows(rows)]
        series = len(pairs) > 2 and all(is_number(pair[-1]) for pair in pairs[1:])
        return not series and all(is_word(pair[0]) for pair in pairs)

    def _span(self, rows: np.ndarray, stop: int) -> Span:
        sample = self.grid.rows(rows[:LOOK])
        values = value_columns(sample)
        found = _find_header(sample) if values else 0
        header = None if found is None else int(rows[found])
        if header is not None:
            doubtful = _could_be_data(sample[found or 0], values)
            return Span(self._title(header), header, header + 1, stop, bool(values), doubtful)
        first = next(i for i, row in enumerate(sample) if any(map(is_value, row)))
        # A row with every number missing is data too, if it is as wide as the next.
        while first and self.grid.widths[rows[first - 1]] == self.grid.widths[rows[first]]:
            first -= 1
        return Span(self._title(int(rows[first])), None, int(rows[first]), stop, True)

    def _title(self, row: int) -> str:
        """The lines of text just above a row."""
        lines: list[str] = []
        for above in range(row - 1, max(row - 8, -1), -1):
            cells = [cell for cell in self.written.row(above) if cell]
            if (lines and not cells) or (
                self.content[above] and any(map(is_value, self.grid.row(above)))
            ):
                break
            if cells:
                lines.insert(0, " ".join(cells))
        return " ".join(lines)

    def header(self, span: Span) -> list[str] | None:
        """The names as written, from the header or else from a comment just above the data."""
        if span.header is not None:
            return self.written.row(span.header)
        if span.start and self.comment[span.start - 1]:
            first, *rest = self.grid.row(span.start - 1)
            first = first.lstrip("#% ")
            cells = [first, *rest] if first or self.grid.sep != " " else rest
            fits = self.grid.reach[span.start] <= len(cells) <= self.grid.widths[span.start]
            if fits and not any(map(is_value, cells)):
                return cells
        return None

    def sample(self, span: Span) -> CellRows:
        """The first rows below the header."""
        rows = span.start + np.flatnonzero(self.content[span.start : span.stop])
        return self.grid.rows(rows[:LOOK])

    def body(self, span: Span, ends: np.ndarray | None = None) -> np.ndarray:
        """The rows of data, without comments, repeats of the header, footers and totals.

        `ends`, (rows,), is where the cells that are merged down from each row end.
        """
        grid = self.grid
        inside = slice(span.start, span.stop)
        rows = span.start + np.flatnonzero((grid.filled[inside] > 0) & ~self.comment[inside])
        if len(rows) and span.has_numbers:
            rows = self._without_footer(rows, ends)
        if len(rows) and span.header is not None:
            rows = self._without_repeats(rows, grid.row(span.header))
        if not len(rows):
            raise InputError("The table has no rows of data. Check that the file is complete.")
        comments = span.start + np.flatnonzero(self.comment[inside])
        comments = comments[grid.widths[comments] - (grid.sep == " ") == grid.widths[rows[0]]]
        if hidden := [i + 1 for i in comments[:1000] if any(map(is_value, grid.row(i)))]:
            warn(f"Rows that start with # or % were left out as comments: {some(hidden)}.")
        return self._without_total(rows)

    def _without_footer(self, rows: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
        grid = self.grid
        values = value_columns(grid.rows(rows[:LOOK]))
        usual = np.median(grid.widths[rows[:LOOK]])
        end = len(rows)
        while end > 1:
            index = rows[end - 1]
            cells = grid.row(index)
            text = next(filter(None, cells))
            full = grid.widths[index] == usual
            if _NOTE.match(text) and not self._recurs(rows[:end], text, cells.index(text)):
                if full and all(j < len(cells) and not is_word(cells[j]) for j in values):
                    break
            elif any(is_value(cells[j]) for j in values if j < len(cells)):
                # Prose that is split at its spaces has numbers anywhere.
                if full or not is_word(text) or cells.index(text) not in values:
                    break
            elif full and grid.filled[index] > 1 and rows[end - 2] == index - 1:
                break  # a row of data whose numbers are all missing or mistyped
            end -= 1
        if ends is not None:  # rows that share a merged cell with data are data
            end = max(end, int(np.searchsorted(rows, ends[rows[:end]].max())))
        if end < len(rows) and rows[end] == rows[end - 1] + 1:
            # With no empty row before it, a footer could be a damaged row of data.
            text = " ".join(filter(None, grid.row(rows[end])))
            if not _NOTE.match(text):
                warn(
                    f"Row {rows[end] + 1:,}, {text[:60]!r}, was left out as a footer. If it is "
                    "data, the file is cut short or the row needs mending."
                )
        return rows[:end]

    def _without_repeats(self, rows: np.ndarray, header: list[str]) -> np.ndarray:
        """Files that were joined end to end repeat their header."""
        same = np.ones(len(rows), bool)
        for column, name in zip(self.grid.columns, header, strict=False):
            same &= pc.equal(take(column, rows), name).to_numpy()
            if not same.any():
                return rows
        warn(f"Rows that repeat the header were left out: {some(rows[same] + 1)}.")
        return rows[~same]

    def _without_total(self, rows: np.ndarray) -> np.ndarray:
        cells = self.grid.row(rows[-1])
        text = next(filter(None, cells))
        if len(rows) > 2 and _TOTAL.match(text) and not self._recurs(rows, text, cells.index(text)):
            warn(f"Row {rows[-1] + 1:,}, {text!r}, was left out as a summary of the rows above.")
            return rows[:-1]
        return rows

    def _recurs(self, rows: np.ndarray, text: str, position: int) -> bool:
        """Whether the last row's text also labels an earlier row."""
        earlier = take(self.grid.columns[position], rows[:-1])
        return bool(pc.index(earlier, text).as_py() >= 0)


def _without_units(grid: Grid) -> Grid:
    """With no percent or currency signs in the columns where they follow one another.

    Names of quantiles keep theirs: "5%" over plain numbers, or "5%", "95%" with nothing above.
    """
    marked = {}
    for j, column in enumerate(grid.columns):
        if may_have_units(column):
            with_unit = matches(column, WITH_UNIT)
            among_numbers = with_unit[with_unit | matches(column, NUMBER_PATTERN)]
            if (among_numbers[:-1] & among_numbers[1:]).any():
                marked[j] = with_unit
    if not marked:
        return grid
    top = min(int(where.argmax()) for where in marked.values())
    names = [re.fullmatch(r"(\d{1,3})%", grid.columns[j][top].as_py()) for j in marked]
    levels = [int(name[1]) for name in names if name]
    rising = len(levels) == len(names) > 1 and all(a < b for a, b in pairwise(levels))
    if rising and (top == 0 or grid.filled[top - 1] <= 1):
        marked = {j: where & (np.arange(len(where)) != top) for j, where in marked.items()}
    columns = [
        without_units(c, marked[j]) if j in marked else c for j, c in enumerate(grid.columns)
    ]
    return Grid(columns, grid.widths, grid.sep)


# A year from 1500 to 2199, alone or as yyyymm or yyyymmdd.
PERIOD = re.compile(r"(1[5-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?$")


def value_columns(rows: CellRows) -> list[int]:
    """The columns that mostly hold numbers or dates, in the rows that hold any."""
    data = [row for row in rows if any(map(is_value, row))]
    return [
        position
        for position, cells in enumerate(zip(*data, strict=True))
        if sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1)
    ]


def _find_header(rows: CellRows) -> int | None:
    """Which of a table's first rows names its columns; None if none does."""
    values = value_columns(rows)
    used = [j for j, cells in enumerate(zip(*rows[len(rows) // 2 :], strict=True)) if any(cells)]
    best, most = None, 0
    for index, row in enumerate(rows[:-1]):
        filled = sum(bool(row[j]) for j in used)
        if _names_columns(row, rows[index + 1 :], values):
            if (
                most >= max(len(used) - 1, 2)
                and any(map(is_value, row))
                and not _heads_periods(row)
            ):
                break
            # Titles and group names cover fewer columns; a row of units comes second.
            if (count := len({row[j] for j in used} - {""})) > most:
                best, most = index, count
        elif any(is_value(row[j]) for j in values) and (filled > 2 or filled >= len(used)):
            break  # data have begun; details such as "Exported, 2024-01-31" are narrower
    return best


def _could_be_data(header: list[str], values: list[int]) -> bool:
    """Whether a header rests on numbers that a row of data might hold by chance."""
    cells = [cell for cell in header if is_value(cell)]
    if not cells or any(is_word(header[j]) for j in values) or any(map(is_date, cells)):
        return False
    if len(cells) == 1 or not _heads_periods(header):
        return len(cells) < 5
    return len(cells) < 4 and any(
        abs(int(a) - int(b)) not in (1, 5, 10) for a, b in pairwise(cells)
    )


def _heads_periods(row: list[str]) -> bool:
    """Whether the row's numbers are years, months or dates in order, as in a wide table."""
    cells = [cell for cell in row if is_value(cell)]
    if len(cells) < 2 or len(set(cells)) < len(cells):
        return False
    if all(map(is_date, cells)):
        return True
    if all(map(PERIOD.match, cells)):
        return cells in (sorted(cells), sorted(cells, reverse=True))
    return False


def _names_columns(row: list[str], below: CellRows, values: list[int]) -> bool:
    """Whether a row reads as the names of the columns `below`, of which `values` hold numbers."""
    worded = [j for j in values if is_word(row[j])]
    numbered = [j for j, cell in enumerate(row) if is_value(cell)]
    if not numbered:
        return bool(worded)

    if not all(stands_out(row, below, j) for j in numbered):
        # Units numbered 1, 2, 3 over whole numbers are told only by the name over the dates.
        return worded[:1] == [0] and counts_up([row[j] for j in numbered])
    cells = [row[j] for j in numbered]
    if len(set(cells)) < len(cells):
        return False
    if _heads_periods(row) or (len(cells) > 2 and counts_up(cells)):
        return True
    if len(cells) == 1 and PERIOD.match(cells[0]) and len(below) > 1:
        return bool(worded) or values == numbered
    # Identifiers as names: the periods' column then has a word or nothing above it.
    return worded == [0] or (0 in values and not row[0] and all(other[0] for other in below))


def stands_out(row: list[str], below: CellRows, j: int) -> bool:
    """Whether a row's number or date in column `j` is of another sort than those `below` it."""
    cells = [other[j] for other in below if is_value(other[j])]
    if is_date(row[j]):
        return not any(map(is_date, cells))
    if PERIOD.match(row[j]):
        return sum(bool(PERIOD.match(cell)) for cell in cells) <= len(cells) / 2
    return row[j].isdecimal() and sum(map(str.isdecimal, cells)) <= len(cells) / 2


def counts_up(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and cells[0] in ("0", "1")
        and all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(cells))
    )

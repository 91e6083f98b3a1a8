"""From the tables in a grid to DataFrames with named columns, as the options of `read` ask."""

import codecs
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.advice import argument
from jaxhq.data.periods import names_a_period
from jaxhq.errors import InputError, check_choice, counted, some, warn
from jaxhq.io.cells import is_date, is_value, is_word
from jaxhq.io.columns import Column, convert
from jaxhq.io.cures import cure
from jaxhq.io.grid import DATE, NUMBER, Grid, take
from jaxhq.io.merged_cells import MergedCells
from jaxhq.io.missing_codes import MissingCodes
from jaxhq.io.table_finder import CellRows, Span, TableFinder, value_columns

_SEPARATORS = {r"\t": "\t", "tab": "\t", r"\s+": " "}


@dataclass(frozen=True)
class ReadOptions:
    codes: MissingCodes
    names: list[str] | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    chooser: str = "table"  # the argument that picks this file's table

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        if isinstance(self.sep, str):  # as typed in a shell
            object.__setattr__(self, "sep", _SEPARATORS.get(self.sep, self.sep))
        sep = self.sep
        if sep is not None and not (
            isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
        ):
            raise InputError(f"sep must be one character, such as ';' or ' ', not {sep!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"{argument('encoding', given=self.encoding)} is not known. "
                    "Try 'utf-8' or 'cp1252'."
                ) from None


def check_names(names: Iterable[str] | None) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with a name for each column, not {names!r}.")
    return [str(name) for name in names]


@dataclass(frozen=True)
class FoundTable:
    """A table that has been found, and is converted only if it is chosen."""

    load: Callable[[], pd.DataFrame]
    place: tuple[str, ...] = ()  # any zip member, and any sheet
    heading: str = ""  # the lines of text above it
    has_numbers: bool = True
    sample: Callable[[], CellRows] = list  # its first rows, if it is of text or in a sheet

    @property
    def source(self) -> str:
        return ": ".join(self.place)

    @property
    def title(self) -> str:
        return ": ".join(filter(None, (*self.place, self.heading)))


_MOST_HEADERS = 4  # rows, below the first


def tables_in(
    grid: Grid,
    options: ReadOptions,
    kinds: np.ndarray | None = None,
    merged: MergedCells | None = None,
) -> list[FoundTable]:
    """The grid's tables. A workbook gives `kinds`, (rows, columns), of its cells."""
    if not grid.filled.any():
        return []
    finder = TableFinder(grid)
    return [
        FoundTable(
            partial(_load, finder, span, options, kinds, merged),
            heading=span.title,
            has_numbers=span.has_numbers,
            sample=partial(finder.sample, span),
        )
        for span in finder.spans()
    ]


def check_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        rename = f"Rename them in the file, or give each a name with {argument('names', '{}=')}."
        raise InputError(
            f"More than one column is called {some(repeated)}. {cure('names', rename)} If the file "
            "has several header rows, or a date column for each series, save it with one header "
            "row and one column of dates."
        )


def check_enough(names: list[str], count: int) -> None:
    if len(names) != count:
        raise InputError(f"names has {len(names)} entries, but the table has {count} columns.")


def _load(
    finder: TableFinder,
    span: Span,
    options: ReadOptions,
    kinds: np.ndarray | None,
    merged: MergedCells | None,
) -> pd.DataFrame:
    grid = finder.written
    span = _settle_header(grid, span, options.names)
    header, rows = finder.header(span), finder.body(span, merged.ends if merged else None)
    if merged is not None and span.has_numbers:
        names, rows = merged.header(finder.grid, span.header, rows)
        header = names or header
    if header is not None and span.has_numbers:
        header, rows = _past_more_headers(finder.grid, header, rows, options.codes)
    if header is not None and _has_row_names(grid, header, rows):
        warn("The header is one name short, so the first column was read as R's row names.")
        header = ["", *header]
    elif grid.sep is not None:
        _check_widths(grid, span, header, rows)
    written = dict(enumerate(header or []))
    cells = {
        position: take(grid.columns[position], rows)
        for position in range(max(len(written), grid.reach[rows].max()))
    }
    # A column with neither a name nor a value is left out.
    used = [j for j in cells if written.get(j) or pc.max(pc.binary_length(cells[j])).as_py()]
    if options.names is not None:
        if len(options.names) != len(used) and len(options.names) == grid.widths[rows[0]]:
            used = list(range(len(options.names)))  # the empty columns were named too
            cells = {j: take(grid.columns[j], rows) for j in used}
        check_enough(options.names, len(used))
    names = options.names or [
        written.get(j, "").replace("\n", " ") or f"column{n}" for n, j in enumerate(used, 1)
    ]
    check_distinct(names)
    if header is None and options.names is None:
        warn(
            f"The table has no header: row {rows[0] + 1:,} was read as data, and the columns are "
            f"called {some(names, 3)}. "
            + cure("names", f"Name them with {argument('names', '{}=')}.")
        )
    if kinds is not None:
        kinds = kinds[rows]
        if merged is not None:
            cells = merged.fill({j: cells[j] for j in used}, kinds, rows)
    columns, dates, numbered = [], {}, rows + 1
    for name, j in zip(names, used, strict=True):
        column = Column(name, cells[j], numbered, options.codes)
        if kinds is not None:
            column.stored = kinds[:, j] == NUMBER
            dated = kinds[:, j] == DATE
            if dated.any() and (dated == column.present.is_valid().to_numpy()).all():
                dates[name] = column.present.cast("timestamp[us]").to_pandas()
                continue
        columns.append(column)
    converted, in_percent = convert(columns, options.decimal, grid.sep)
    converted |= dates
    frame = pd.DataFrame({name: converted[name] for name in names})
    return finish(frame, in_percent, options.codes)


def finish(frame: pd.DataFrame, in_percent: list[str], codes: MissingCodes) -> pd.DataFrame:
    """Blank the codes for missing values, and only then turn percentages into fractions."""
    frame = codes.apply(frame)
    for name in in_percent:
        # Moving the point in the text gives the very number that 0.0217 is, which dividing may not.
        values = frame[name].to_numpy(float, na_value=np.nan)
        text = pa.array(values).cast(pa.string())
        moved = pc.binary_join_element_wise(text, "e-2", "")
        exact = pc.match_substring_regex(text, r"^-?[\d.]+$")
        fractions = values / 100
        fractions[exact.to_numpy(zero_copy_only=False)] = moved.filter(exact).cast(pa.float64())
        frame[name] = fractions
    return frame


def _past_more_headers(
    grid: Grid, header: list[str], rows: np.ndarray, codes: MissingCodes
) -> tuple[list[str], np.ndarray]:
    """Skip rows of units or codes below the header, and take the name that pandas puts there."""
    sample = grid.rows(rows[:60])
    values, header = value_columns(sample), list(header)
    named = dict(enumerate(header))
    for place, row in enumerate(sample[: min(_MOST_HEADERS, len(sample) - 2)]):
        cells, below = [cell for cell in row if cell], sample[place + 1 :]
        recurs = any(
            cell in (other[j] for other in below) for j, cell in enumerate(row) if is_word(cell)
        )
        if any(map(is_value, cells)) or any(map(names_a_period, cells)) or recurs:
            return header, rows[place:]
        worded = [
            j for j in values if is_word(row[j]) and row[j] not in codes.texts(named.get(j, ""))
        ]
        if cells == row[:1] and (0 in values or names_a_period(below[0][0])) and header:
            header[0] = row[0]
        elif worded and 2 * len(worded) >= len(values):
            warn(f"Row {rows[place] + 1:,} was left out as one more header row: {some(cells)}.")
        else:
            return header, rows[place:]
    return header, rows[max(min(_MOST_HEADERS, len(sample) - 2), 0) :]


def _settle_header(grid: Grid, span: Span, names: list[str] | None) -> Span:
    """Decide whether the first row is a header, with the help of the user's `names`."""
    if names is not None:
        first = span.start if span.header is None else span.header
        if [cell for cell in grid.row(first) if cell] == names:
            return replace(span, header=first, start=first + 1)
        if span.doubtful or not span.has_numbers:  # nothing marks the first row as a header
            return replace(span, header=None, start=first)
    elif span.doubtful:
        warn(
            f"Row {span.start:,} was read as the header, though it holds numbers: "
            f"{some(grid.row(span.start - 1))}. "
            + cure("names", f"If it is data, name the columns with {argument('names', '{}=')}.")
        )
    return span


def _has_row_names(grid: Grid, header: list[str], rows: np.ndarray) -> bool:
    """R's write.table writes the rows' names or numbers, and gives that column no name."""
    if grid.sep is None or (grid.reach[rows] != len(header) + 1).any():
        return False
    first = take(grid.columns[0], rows)
    if len(first.unique()) < len(first):
        return False
    top = first[:20].to_pylist()
    if grid.sep != ",":
        return bool(pc.all(pc.ascii_is_decimal(first)).as_py()) or all(map(names_a_period, top))
    # A decimal comma also makes a field too many, so here they must count up, or be dates.
    counts_up = top == [str(number + 1) for number in range(len(top))]
    return len(top) > 2 and (counts_up or all(map(is_date, top)))


def _check_widths(grid: Grid, span: Span, header: list[str] | None, rows: np.ndarray) -> None:
    """A row with a field too many or too few would put values under the wrong names."""
    widths, reach = grid.widths[rows], grid.reach[rows]
    usual = int(np.bincount(widths).argmax())
    if header is None:
        least, most = int(reach[widths == usual].max()), usual
    else:
        least = len(header)
        most = least if span.header is None else int(grid.widths[span.header])
    bad = (widths < least) | (reach > most)
    if (reach[widths == usual] < least).any() and grid.sep != "\t":
        # Where the last column can be empty, a spare separator at the end may be a shifted row.
        bad |= widths > max(usual, most)
    if not bad.any():
        return
    row = rows[bad.argmax()]
    width = grid.widths[row]
    other_sep = f"or name the right {argument('sep', '{}=')}."
    if width > least:
        advice = cure("sep", f"Put quotes around values that hold the separator, {other_sep}")
    elif row == rows[-1]:
        advice = "The file may be cut short: download it again, or mend or remove the row."
    else:
        advice = cure("sep", f"Mend or remove the row, {other_sep}")
    others = f" {bad.sum():,} rows are like it." if bad.sum() > 1 else ""
    raise InputError(
        f"Row {row + 1:,} has {counted(width, 'field')} where the table has {least}: "
        f"{(grid.sep or ' ').join(grid.row(row))[:80]!r}.{others} {advice}"
    )

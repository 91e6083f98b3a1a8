"""From a grid's rows to a DataFrame with named columns."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxhq.data.files.columns import Column, convert
from jaxhq.data.files.grid import Grid, take
from jaxhq.data.files.layout import Layout, Span
from jaxhq.data.files.options import Options, Table
from jaxhq.errors import InputError, some, warn

# What a workbook stores in a cell.
TEXT, NUMBER, DATE = 0, 1, 2


def tables_in(grid: Grid, options: Options, kinds: np.ndarray | None = None) -> list[Table]:
    """The grid's tables. A workbook gives `kinds`, (rows, columns), of its cells."""
    if not grid.filled.any():
        return []
    layout = Layout(grid)
    return [
        Table((span.title,), partial(_load, layout, span, options, kinds), span.has_numbers)
        for span in layout.spans()
    ]


def check_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"More than one column is called {some(repeated)}. Rename them in the file, or give "
            "each column a name with names=."
        )


def check_enough(names: list[str], count: int) -> None:
    if len(names) != count:
        raise InputError(f"names has {len(names)} entries, but the table has {count} columns.")


def _load(layout: Layout, span: Span, options: Options, kinds: np.ndarray | None) -> pd.DataFrame:
    grid = layout.grid
    if options.names is not None:
        first = span.start if span.header is None else span.header
        if [cell for cell in grid.row(first) if cell] == options.names:
            span = replace(span, header=first, start=first + 1)
        elif span.doubtful or not span.has_numbers:  # nothing marks the first row as a header
            span = replace(span, header=None, start=first)
    elif span.doubtful:
        warn(
            f"Row {span.start:,} was read as the header, though it holds numbers: "
            f"{some(grid.row(span.start - 1))}. If it is data, name the columns with names=."
        )
    header, rows = layout.header(span), layout.body(span)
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
            f"called {some(names, 3)}. Name them with names=."
        )
    columns, dates, numbered = [], {}, rows + 1
    for name, j in zip(names, used, strict=True):
        column = Column(name, cells[j], numbered, options.codes.texts(name))
        if kinds is not None:
            column.stored = kinds[rows, j] == NUMBER
            dated = kinds[rows, j] == DATE
            if dated.any() and (dated == column.present.is_valid().to_numpy()).all():
                dates[name] = column.present.cast("timestamp[us]").to_pandas()
                continue
        columns.append(column)
    converted = convert(columns, options.decimal, grid.sep) | dates
    return pd.DataFrame({name: converted[name] for name in names})


def _has_row_names(grid: Grid, header: list[str], rows: np.ndarray) -> bool:
    """R's write.table numbers the rows and gives that column no name."""
    if grid.sep not in (" ", "\t", ";") or (grid.reach[rows] != len(header) + 1).any():
        return False
    first = take(grid.columns[0], rows)
    return pc.all(pc.ascii_is_decimal(first)).as_py() and len(first.unique()) == len(first)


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
    if width > least:
        cure = "Put quotes around values that hold the separator, or name the right sep=."
    elif row == rows[-1]:
        cure = "The file may be cut short: download it again, or mend or remove the row."
    else:
        cure = "Mend or remove the row, or name the right sep=."
    others = f" {bad.sum():,} rows are like it." if bad.sum() > 1 else ""
    raise InputError(
        f"Row {row + 1:,} has {width} field{'s' * int(width != 1)} where the table has {least}: "
        f"{(grid.sep or ' ').join(grid.row(row))[:80]!r}.{others} {cure}"
    )

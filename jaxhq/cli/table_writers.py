"""Write a table in the format of a file's suffix."""

import json
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, BinaryIO

from jaxhq.errors import InputError, some, warn
from jaxhq.results import markup

if TYPE_CHECKING:
    import pandas as pd


def _csv(table: "pd.DataFrame", file: BinaryIO) -> None:
    table = table.copy()
    for name in _labels(table):
        labels = table[name].astype(str)
        if (formula := labels.str.match(r"[=@]|[-+][^\d.]")).any():
            warn(
                f"A spreadsheet would run {some(labels[formula].unique())} as a formula, so the "
                "CSV file has an apostrophe in front. Other formats keep labels as they are."
            )
            table[name] = labels.mask(formula, "'" + labels)
    file.write(table.to_csv(index=False, lineterminator="\n").encode())


def _excel(table: "pd.DataFrame", file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) >= 2**20:
        raise InputError(f"Excel cannot hold {len(table):,} rows. Write .csv or .parquet.")
    book = Workbook()
    try:
        for row in (list(table.columns), *_plain_rows(table)):
            book.active.append(row)
    except IllegalCharacterError:
        raise InputError("Excel cannot hold a label's control characters. Write .csv.") from None
    for row in book.active.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # else a leading "=" makes a formula
    book.save(file)


def _json(table: "pd.DataFrame", file: BinaryIO) -> None:
    # pandas would round to fifteen decimals.
    rows = (dict(zip(table.columns, row, strict=True)) for row in _plain_rows(table))
    file.write(("[" + ",\n ".join(json.dumps(row, default=str) for row in rows) + "]\n").encode())


def _plain_rows(table: "pd.DataFrame") -> list[list[object]]:
    """Neither Excel nor JSON has an infinity or a tuple, so those become text."""
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return [
        [str(c) if isinstance(c, tuple) or c in (inf, -inf) else c for c in row] for row in rows
    ]


def _labels(table: "pd.DataFrame") -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind not in "iuf"]


def _typeset(write: Callable[[markup.Table], str]) -> Callable[["pd.DataFrame", BinaryIO], None]:
    def typeset(table: "pd.DataFrame", file: BinaryIO) -> None:
        cells = [
            [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in table.itertuples(index=False)
        ]
        labels = _labels(table)
        text = write(markup.Table(list(table.columns), cells, [name in labels for name in table]))
        file.write(f"{text}\n".encode())

    return typeset


WRITERS: dict[str, Callable[["pd.DataFrame", BinaryIO], None]] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".parquet": lambda table, file: table.to_parquet(file, index=False),
    ".json": _json,
    ".tex": _typeset(markup.as_latex),
    ".md": _typeset(markup.as_markdown),
}

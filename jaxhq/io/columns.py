"""Columns of text, to numbers where they are numbers and to labels where they are not.

It begins with how numbers, dates and missing values are spelled in one cell.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.advice import argument
from jaxhq.data.columns import FLAGS
from jaxhq.errors import InputError, warn
from jaxhq.io.missing_codes import warn_of_labels_kept

_MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "…",
        ":",
        "NA",
        "na",
        "N/A",
        "n/a",
        "#N/A",
        "#NA",
        "n.a.",
        "N.A.",
        "<NA>",
    }
    | {"NaN", "nan", "NAN", "-nan", "NULL", "null", "None", "\\N"}
    | {f".{letter}" for letter in ascii_lowercase}  # Stata's extended missing values
)
_SPACERS = " \u00a0\u202f\u2009'\u2019"  # between thousands, whatever the decimal mark


def _number_pattern(decimal: str) -> str:
    """A regular expression, for Python and Arrow alike, of a number with this decimal mark."""
    other = "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    size = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"^(?:[-+−–]?(?:{size}|(?i:inf|infinity))|\({size}\)|{size}-)$"


_NUMBER_PATTERN = f"{_number_pattern('.')}|{_number_pattern(',')}"
_WITH_UNIT = r"^[-+−(]?(?:[$€£¥] ?-?[\d.,]+|[\d., ]+\x{a0}?[%$€£¥])\)?$"  # for Arrow only

_FLAGGED_PATTERN = rf"^(?:-?[\d.]+|:) {FLAGS}$"

_NUMBER = re.compile(_NUMBER_PATTERN)
_FLAGGED = re.compile(_FLAGGED_PATTERN)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T]\d\d?:[\d:.+Z -]+)?$"
)


def is_value(cell: str) -> bool:
    """A number or a date: what data rows hold and titles do not."""
    return bool(_NUMBER.match(cell) or _DATE.match(cell) or _FLAGGED.match(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.match(cell))


def is_word(cell: str) -> bool:
    return cell not in _MISSING and not is_value(cell)


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and not _NUMBER.match(cell)


_TRUE, _FALSE = ["TRUE", "True", "true"], ["FALSE", "False", "false"]
_LIKE_A_NUMBER = f"{_NUMBER_PATTERN}|{_WITH_UNIT}|{_FLAGGED_PATTERN}"
_TICKER = r"^[A-Z][A-Z\d.-]{0,6}$"


@dataclass
class Column:
    name: str
    cells: pa.ChunkedArray  # trimmed text
    rows: np.ndarray  # (cells,) the row of each in the file, from 1
    codes: list[str]  # the user's na_values
    stored: np.ndarray | None = None  # (cells,) where a workbook holds a true number
    own_codes: bool = False  # whether the codes were named for this very column

    @cached_property
    def plain(self) -> pa.ChunkedArray | None:
        """The numbers of a clean column, which needs no search for missing values."""
        return None if self.codes else _cast(self.cells)

    @cached_property
    def present(self) -> pa.ChunkedArray:
        """The cells, with null for whatever is missing if the column is numeric."""
        if self.plain is not None:
            return self.cells
        return _without(self.cells, [*_MISSING, *self.codes])

    @cached_property
    def may_be_numeric(self) -> bool:
        """A quick look, which spares columns of names the search for numbers."""
        if self.plain is not None:
            return True
        sample = _without(_even_sample(self.cells), [*_MISSING, *self.codes]).drop_null()
        if len(sample) < 100:
            sample = _even_sample(self.present.drop_null())
        return 4 * _count(sample, _LIKE_A_NUMBER) >= len(sample)

    @property
    def holds_a_code(self) -> bool:
        return bool(self.codes) and _without(self.cells, self.codes).null_count > 0

    def labels(self, spare_look_alikes: bool) -> pd.Series:
        """The user's codes are missing, unless they look like other labels, as tickers do."""
        codes = self.codes
        if spare_look_alikes and not self.own_codes and self.holds_a_code:
            others = _without(_even_sample(self.cells), ["", *codes]).drop_null()
            alike = [code for code in codes if re.match(_TICKER, code)]
            if alike and 2 * _count(others, _TICKER) >= len(others):
                codes = [code for code in codes if code not in alike]
                warn_of_labels_kept(self.name, set(alike) & set(self.cells.unique().to_pylist()))
        return _without(self.cells, ["", *codes]).to_pandas()

    def first(self, where: pa.ChunkedArray) -> str:
        """The first cell that `where` marks, with its row, for a message."""
        index = pc.index(where, True).as_py()
        return f"{self.cells[index].as_py()[:60]!r} in row {self.rows[index]:,}"


class _Evidence(NamedTuple):
    """What a column shows of its decimal mark."""

    mark: str | None = None
    doubt: str | None = None  # where it shows none: a cell, such as 1,234, that reads both ways


def convert(
    columns: list[Column], decimal: str | None, sep: str | None, labels: Sequence[Column] = ()
) -> dict[str, pd.Series]:
    """Each column, by name, as numbers, truth values or labels; and more that are `labels`."""
    marks = [decimal] * len(columns) if decimal else _decimal_marks(columns, sep)
    strays: list[str] = []
    read = [(c, _convert(c, mark, strays)) for c, mark in zip(columns, marks, strict=True)]
    read += [(column, None) for column in labels]
    # Codes that mark missing numbers were named for those, and need not be meant for labels.
    served = any(values is not None and column.holds_a_code for column, values in read)
    converted = {c.name: c.labels(served) if values is None else values for c, values in read}
    if strays:
        more = f"; and {len(strays) - 5:,} more columns" if len(strays) > 5 else ""
        warn(
            f"Columns of numbers were left as text: {'; '.join(strays[:5])}{more}. To use them as "
            f"numbers, correct the cells, or list them in {argument('na_values')} if they mean "
            "missing."
        )
    return converted


def _decimal_marks(columns: list[Column], sep: str | None) -> list[str]:
    """Each column's decimal mark: from its own numbers, or else from the other columns'."""
    evidence = [_evidence(column) for column in columns]
    shown = {found.mark for found in evidence if found.mark}
    marks = []
    for column, (mark, doubt) in zip(columns, evidence, strict=True):
        if doubt is not None:
            where = column.first(pc.equal(column.cells, doubt))
            if len(shown) == 1:
                (mark,) = shown
                if mark == "," and "." in doubt:
                    warn(
                        f"The file has decimal commas, so the point in {where} of "
                        f"{column.name!r} was read as marking thousands. Confirm with "
                        f"{argument('decimal', given=',')}."
                    )
            elif "," in doubt or sep == ";" or shown:
                raise InputError(
                    f"Column {column.name!r} has {where}, where the mark could set off decimals "
                    "or thousands. Say which is the decimal mark with "
                    f"{argument('decimal', given='.')} or {argument('decimal', given=',')}."
                )
        marks.append(mark or ".")
    return marks


def _evidence(column: Column) -> _Evidence:
    if not column.may_be_numeric or (column.plain is not None and column.plain.type == pa.int64()):
        return _Evidence()
    cells = column.present
    if column.stored is not None:
        cells = cells.filter(~column.stored)
    for part in (_even_sample(cells), cells):
        if pc.all(pc.ascii_is_decimal(part)).as_py():
            continue
        part = part.filter(pc.or_(pc.match_substring(part, "."), pc.match_substring(part, ",")))
        point, comma = (pc.match_substring_regex(part, _number_pattern(mark)) for mark in ".,")
        lead = pc.sum(point, min_count=0).as_py() - pc.sum(comma, min_count=0).as_py()
        if lead:
            return _Evidence(mark="." if lead > 0 else ",")
    if pc.all(pc.ascii_is_decimal(cells)).as_py():
        return _Evidence()
    both = part.filter(pc.and_(point, comma))
    return _Evidence(doubt=both[0].as_py() if len(both) else None)


def _convert(column: Column, decimal: str, strays: list[str]) -> pd.Series | None:
    """None for a column of labels."""
    cells = column.present
    if cells.null_count == len(cells):
        return pd.Series(np.full(len(cells), np.nan))
    if not column.may_be_numeric:
        if _all_truth_values(cells[:100]) and _all_truth_values(cells):  # a quick look first
            truth = pc.is_in(cells, pa.array(_TRUE)).to_pandas()
            known = cells.is_valid().to_numpy()
            return truth if known.all() else truth.astype("boolean").where(known)
        return None
    numbers = None
    if decimal == ".":
        numbers = _cast(cells) if column.plain is None else column.plain
    if numbers is None:
        valid = pc.match_substring_regex(cells, _number_pattern(decimal))
        if column.stored is not None:
            valid = pc.or_(valid, pa.array(column.stored))
        if not pc.all(valid).as_py():
            if 2 * _count(cells, _LIKE_A_NUMBER) < len(cells) - cells.null_count:
                return None
            # A model that uses the column reads numbers with flags, and says so.
            stray = pc.invert(pc.or_(valid, pc.match_substring_regex(cells, _FLAGGED_PATTERN)))
            if pc.any(stray).as_py():
                strays.append(f"{column.name!r} has {column.first(stray)}")
            return cells.to_pandas()
        if _count(cells, r"^\(|-$"):
            example = column.first(pc.match_substring_regex(cells, r"^\(|-$"))
            warn(f"In column {column.name!r}, numbers such as {example} were read as negative.")
        plain = _respell(cells, decimal)
        if column.stored is not None:
            # A workbook's true numbers are already plain, so they keep their own spelling.
            both = pa.chunked_array([*plain.chunks, *cells.chunks])
            plain = both.take(np.arange(len(cells)) + np.where(column.stored, len(cells), 0))
        numbers = _cast(plain)
    if numbers is None or _are_identifiers(cells, numbers):
        return cells.to_pandas()
    return (numbers.cast(pa.float64()) if numbers.null_count else numbers).to_pandas()


def _all_truth_values(cells: pa.ChunkedArray) -> bool:
    return bool(_without(cells, _TRUE + _FALSE).null_count == len(cells))


def _cast(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Plainly written numbers, correctly rounded; None if there is anything else."""
    for kind in (pa.int64(), pa.float64()):
        try:
            cells[:100].cast(kind)  # a failing cast is slow, so fail on a few cells
            return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _respell(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Numbers with a decimal point, no thousands marks, and any minus sign in front."""
    cells = pc.replace_substring(cells, "," if decimal == "." else ".", "")
    cells = pc.replace_substring(cells, ",", ".")
    if _count(cells, r"[^-+.\deE]|-$"):
        for pattern, plain in (
            (f"[{_SPACERS}]", ""),
            ("^[−–]", "-"),
            (r"^\((.*)\)$", r"-\1"),
            ("^(.*)-$", r"-\1"),
        ):
            cells = pc.replace_substring_regex(cells, pattern, plain)
    return cells


def _are_identifiers(cells: pa.ChunkedArray, numbers: pa.ChunkedArray) -> bool:
    """Whether numbers would lose what was typed: 007, a CUSIP such as 12345E10, or 20 digits."""
    if pa.types.is_integer(numbers.type):
        padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
        rounded = numbers.null_count > 0 and pc.max(pc.abs(numbers)).as_py() > 2**53
        return bool(rounded or pc.any(padded).as_py())
    code = r"^(?:-?\d+|\d{2,}[Ee]\d+)$"
    return all(_count(part, code) == len(part) - part.null_count for part in (cells[:100], cells))


def _without(cells: pa.ChunkedArray, texts: list[str]) -> pa.ChunkedArray:
    """The cells, with null in place of these texts."""
    found = pc.is_in(cells, pa.array(texts, pa.string())).to_numpy()
    # Not if_else, which in older releases of Arrow garbles text that is a slice of an array.
    return cells.take(pa.array(np.arange(len(cells)), mask=found)) if found.any() else cells


def _even_sample(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """About a thousand cells from all along a column."""
    if len(cells) <= 1000:
        return cells
    runs = [cells[start : start + 50] for start in range(0, len(cells), len(cells) // 20)]
    return pa.chunked_array([pa.concat_arrays([chunk for run in runs for chunk in run.chunks])])


def _count(cells: pa.ChunkedArray, pattern: str) -> int:
    return int(pc.sum(pc.match_substring_regex(cells, pattern), min_count=0).as_py())

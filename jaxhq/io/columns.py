"""Columns of text, to numbers where they are numbers and to labels where they are not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.advice import argument
from jaxhq.errors import InputError, counted, some, warn
from jaxhq.io.cells import (
    FLAGGED_PATTERN,
    MISSING,
    NUMBER_PATTERN,
    SPACERS,
    WITH_UNIT,
    matches,
    may_have_units,
    number_pattern,
    units_of,
    without_units,
)
from jaxhq.io.cures import cure
from jaxhq.io.missing_codes import MissingCodes, holds, warn_of_labels_kept

_TRUE, _FALSE = ["TRUE", "True", "true"], ["FALSE", "False", "false"]
_LIKE_A_NUMBER = f"{NUMBER_PATTERN}|{WITH_UNIT}|{FLAGGED_PATTERN}"
_TICKER = r"^[A-Z][A-Z\d.-]{0,6}$"


@dataclass
class Column:
    name: str
    cells: pa.ChunkedArray  # trimmed text
    rows: np.ndarray  # (cells,) the row of each in the file, from 1
    na_values: MissingCodes
    stored: np.ndarray | None = None  # (cells,) where a workbook holds a true number
    written: pa.ChunkedArray | None = None  # the cells with their units, if those were taken off

    @property
    def codes(self) -> list[str]:
        return self.na_values.texts(self.name)

    @cached_property
    def plain(self) -> pa.ChunkedArray | None:
        """The numbers of a clean column, which needs no search for missing values."""
        return None if self.codes else _cast(self.cells)

    @cached_property
    def present(self) -> pa.ChunkedArray:
        """The cells, with null for whatever is missing if the column is numeric."""
        if self.plain is not None:
            return self.cells
        return _without(self.cells, [*MISSING, *self.codes])

    @cached_property
    def may_be_numeric(self) -> bool:
        """A quick look, which spares columns of names the search for numbers."""
        if self.plain is not None:
            return True
        sample = _without(_even_sample(self.cells), [*MISSING, *self.codes]).drop_null()
        if len(sample) < 100:
            sample = _even_sample(self.present.drop_null())
        return 4 * _count(sample, _LIKE_A_NUMBER) >= len(sample)

    @cached_property
    def with_unit(self) -> np.ndarray | None:
        """(cells,) where a number has a percent or currency sign; None if none has."""
        if self.plain is not None or not self.may_be_numeric or not may_have_units(self.cells):
            return None
        found = matches(self.present, WITH_UNIT)
        return found if found.any() else None

    @property
    def bare(self) -> "Column":
        """The same column without those signs."""
        return self if self.with_unit is None else self._without_units

    @cached_property
    def _without_units(self) -> "Column":
        cells = without_units(self.cells, np.asarray(self.with_unit))
        return replace(self, cells=cells, written=self.cells)

    @property
    def holds_a_code(self) -> bool:
        return bool(self.codes) and _without(self.cells, self.codes).null_count > 0

    def labels(self, spare_look_alikes: bool) -> pd.Series:
        """The user's codes are missing, unless they look like other labels, as tickers do."""
        codes = self.codes
        if spare_look_alikes and not self.na_values.has_own(self.name) and self.holds_a_code:
            others = _without(_even_sample(self.cells), ["", *codes]).drop_null()
            alike = [code for code in codes if re.match(_TICKER, code)]
            if alike and 2 * _count(others, _TICKER) >= len(others):
                codes = [code for code in codes if code not in alike]
                warn_of_labels_kept(self.name, set(alike) & set(self.cells.unique().to_pylist()))
        return _without(self.cells, ["", *codes]).to_pandas()

    def first(self, where: pa.ChunkedArray | pa.Array) -> str:
        """The first cell that `where` marks, with its row, for a message."""
        index = pc.index(where, True).as_py()
        cells = self.cells if self.written is None else self.written
        return f"{cells[index].as_py()[:60]!r} in row {self.rows[index]:,}"


class _Evidence(NamedTuple):
    """What a column shows of its decimal mark."""

    mark: str | None = None
    doubt: str | None = None  # where it shows none: a cell, such as 1,234, that reads both ways


@dataclass
class _Findings:
    """What is said once, however many columns it holds in. Each is a column with an example."""

    strays: list[str] = field(default_factory=list)
    mixed: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)
    negative: dict[str, str] = field(default_factory=dict)
    percent: dict[str, str] = field(default_factory=dict)
    currency: dict[str, str] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)

    def tell(self) -> None:
        as_missing = f"or list them in {argument('na_values')} if they mean missing."
        for found, advice in (
            (self.strays, f"To use them as numbers, correct the cells, {as_missing}"),
            (self.mixed, f"Their scale is in doubt: give every number the same sign, {as_missing}"),
            (self.doubtful, f"The mark could set off decimals or thousands. {_which_mark()}"),
        ):
            if found:
                more = f"; and {len(found) - 5:,} more columns" if len(found) > 5 else ""
                warn(
                    f"Columns of numbers were left as text: {'; '.join(found[:5])}{more}. {advice}"
                )
        for examples, words in (
            (self.negative, "numbers such as {} were read as negative"),
            (self.percent, "percentages were read as fractions, as Excel stores them: {}"),
            (self.currency, "amounts were read without their currency: {}"),
        ):
            if examples:
                name, *others = examples
                more = f" and {counted(len(others), 'other')}" if others else ""
                warn(f"In column {name!r}{more}, {words.format(examples[name])}.")
        if self.groups:
            warn(
                f"A few whole percentages recur in {some(self.groups)}, and were kept as labels. "
                "A model that needs numbers there reads 10% as 0.1."
            )


def convert(
    columns: list[Column], decimal: str | None, sep: str | None, labels: Sequence[Column] = ()
) -> tuple[dict[str, pd.Series], list[str]]:
    """Each column, by name, as numbers, truth values or labels; and more that are `labels`.

    Percentages keep their scale, on which codes for missing values are written, and are listed.
    """
    marks = [decimal] * len(columns) if decimal else _decimal_marks(columns, sep)
    found = _Findings()
    read: list[tuple[Column, pd.Series | None]] = []
    for column, mark in zip(columns, marks, strict=True):
        if mark is None:
            found.doubtful.append(f"{column.name!r} has {column.first(pa.array(column.with_unit))}")
            read.append((column, column.present.to_pandas()))
        elif column.with_unit is None:
            read.append((column, _convert(column, mark, found)))
        else:
            read.append((column, _convert_with_unit(column, column.with_unit, mark, found)))
    read += [(column, None) for column in labels]
    # Codes that mark missing numbers were named for those, and need not be meant for labels.
    served = any(values is not None and column.holds_a_code for column, values in read)
    converted = {c.name: c.labels(served) if values is None else values for c, values in read}
    found.tell()
    return converted, list(found.percent)


def _which_mark() -> str:
    choices = " or ".join(argument("decimal", given=mark) for mark in ".,")
    return cure("decimal", f"Say which is the decimal mark with {choices}.")


def _decimal_marks(columns: list[Column], sep: str | None) -> list[str | None]:
    """Each column's decimal mark: from its own numbers, or else from the other columns'.

    Where that fails, plain numbers are refused. Those with units get None, and stay text.
    """
    evidence = [_evidence(column.bare) for column in columns]
    plain = [found for c, found in zip(columns, evidence, strict=True) if c.with_unit is None]
    shown = {found.mark for found in plain if found.mark}
    if not shown and len(own := {found.mark for found in evidence if found.mark}) == 1:
        shown = own
    marks: list[str | None] = []
    for column, (mark, doubt) in zip(columns, evidence, strict=True):
        if doubt is not None:
            where = column.bare.first(pc.equal(column.bare.cells, doubt))
            if len(shown) == 1:
                (mark,) = shown
                if mark == "," and "." in doubt:
                    warn(
                        f"The file has decimal commas, so the point in {where} of "
                        f"{column.name!r} was read as marking thousands. "
                        + cure("decimal", f"Confirm with {argument('decimal', given=',')}.")
                    )
            elif "," in doubt or sep == ";" or shown:
                if column.with_unit is None:
                    raise InputError(
                        f"Column {column.name!r} has {where}, where the mark could set off "
                        f"decimals or thousands. {_which_mark()}"
                    )
                if sep == ";" or not _count(column.present, _ENGLISH_AMOUNT):
                    marks.append(None)
                    continue
        marks.append(mark or ".")
    return marks


_ENGLISH_AMOUNT = r"^[-+−–(]?(US)?[$£¥₹]"  # those who put these signs first write a decimal point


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
        point, comma = (pc.match_substring_regex(part, number_pattern(mark)) for mark in ".,")
        lead = pc.sum(point, min_count=0).as_py() - pc.sum(comma, min_count=0).as_py()
        if lead:
            return _Evidence(mark="." if lead > 0 else ",")
    if pc.all(pc.ascii_is_decimal(cells)).as_py():
        return _Evidence()
    both = part.filter(pc.and_(point, comma))
    return _Evidence(doubt=both[0].as_py() if len(both) else None)


_MOST_GROUPS = 20  # 5%, 10%, ..., 100%


def _convert_with_unit(
    column: Column, with_unit: np.ndarray, decimal: str, found: _Findings
) -> pd.Series | None:
    """Numbers that all have one percent or currency sign, apart from zeros and codes."""
    name, text = column.name, column.present
    if 2 * _count(text, _LIKE_A_NUMBER) < len(text) - text.null_count:
        return None
    if column.na_values.is_key(name):
        return text.to_pandas()
    if _names_groups(text):
        found.groups.append(name)
        return text.to_pandas()
    own = _Findings()
    numbers = _convert(column.bare, decimal, own)
    if numbers is None or numbers.dtype.kind not in "iuf":
        found.strays += own.strays or [f"{name!r} has {column.first(pa.array(with_unit))}"]
        return text.to_pandas()
    coded = holds(numbers, column.na_values.numbers(name, with_units=True))
    unit, *others = units_of(text.filter(with_unit))
    unlike = ~with_unit & ~coded & (numbers.fillna(0) != 0).to_numpy()
    if others:
        unlike = pc.match_substring(text, others[0]).fill_null(False).to_numpy() & with_unit
    if unlike.any():
        first, other = (column.first(pa.array(where)) for where in (with_unit, unlike))
        found.mixed.append(f"{name!r} has {first}, but {other}")
        return text.to_pandas()
    found.negative |= own.negative
    numbers = numbers.mask(coded) if coded.any() else numbers
    place = int((with_unit & (numbers.fillna(0) != 0).to_numpy()).argmax())
    value = numbers.iloc[place] / (100 if unit == "%" else 1)
    examples = found.percent if unit == "%" else found.currency
    examples[name] = f"{column.cells[place].as_py()[:60]!r} is {value:.12g}"
    return numbers


def _names_groups(cells: pa.ChunkedArray) -> bool:
    """Whether a few whole percentages recur, as the labels of units or groups do."""
    labels, counts = pc.value_counts(cells.drop_null()).flatten()
    few = len(labels) <= _MOST_GROUPS and pc.min(counts).as_py() > 1
    return few and _count(labels, r"^\d+ ?%$") == len(labels)


def _convert(column: Column, decimal: str, found: _Findings) -> pd.Series | None:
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
        valid = pc.match_substring_regex(cells, number_pattern(decimal))
        if column.stored is not None:
            valid = pc.or_(valid, pa.array(column.stored))
        if not pc.all(valid).as_py():
            if 2 * _count(cells, _LIKE_A_NUMBER) < len(cells) - cells.null_count:
                return None
            # A model that uses the column reads numbers with flags, and says so.
            stray = pc.invert(pc.or_(valid, pc.match_substring_regex(cells, FLAGGED_PATTERN)))
            if pc.any(stray).as_py():
                found.strays.append(f"{column.name!r} has {column.first(stray)}")
            return cells.to_pandas()
        if _count(cells, r"^\(|-$"):
            found.negative[column.name] = column.first(pc.match_substring_regex(cells, r"^\(|-$"))
        plain = _respell(cells, decimal)
        if column.stored is not None:
            # A workbook's true numbers are already plain, so they keep their own spelling.
            both = pa.chunked_array([*plain.chunks, *cells.chunks])
            plain = both.take(np.arange(len(cells)) + np.where(column.stored, len(cells), 0))
        numbers = _cast(plain)
    if numbers is None or (column.written is None and _are_identifiers(cells, numbers)):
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
            (f"[{SPACERS}]", ""),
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

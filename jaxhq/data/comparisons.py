"""A column compared with typed values or with another column, in a formula or a condition.

One rule serves both: the answer must not depend on how the column is stored.

- A number meets numbers, be they padded text such as "004101" or the codes behind Stata's labels.
- A period meets the calendar, and stands for all of itself: 2013 is every day of that year.
- Other text meets the labels as they are typed.
"""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.data.calendar import Calendar, Span, hint_of_codes, spans_of
from jaxhq.data.columns import (
    NUMBER,
    Coded,
    Selection,
    as_text,
    encode,
    read_numbers,
    row_names,
)
from jaxhq.data.periods import AmbiguousPeriods, encode_periods, parse_periods
from jaxhq.errors import InputError, some, warn

Typed: TypeAlias = str | float


class Test(NamedTuple):
    sign: str  # such as "<="
    values: list[Typed]  # only == and != may have several, and then mean "in" and "not in"


class Comparison(NamedTuple):
    subject: ast.expr
    tests: list[Test]  # all must hold


_SIGNS: dict[type, str] = {ast.Eq: "==", ast.NotEq: "!=", ast.In: "==", ast.NotIn: "!="}
_SIGNS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_EQUALITIES = ("==", "!=")
# pandas' methods, with a sign for each argument.
_METHODS = {"isin": ["=="], "eq": ["=="], "ne": ["!="], "between": [">=", "<="]}
_METHODS |= {"lt": ["<"], "le": ["<="], "gt": [">"], "ge": [">="]}


def comparison_in(node: ast.AST) -> Comparison | None:
    """The parts of `x > 1`, `1 < x <= 2`, `x in [1, 2]` or `x.isin([1, 2])`; or else None."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and not node.keywords:
        subject, signs, others = node.func.value, _METHODS.get(node.func.attr, []), node.args
    elif isinstance(node, ast.Compare) and all(type(op) in _SIGNS for op in node.ops):
        signs, others = [_SIGNS[type(op)] for op in node.ops], [node.left, *node.comparators]
        if len(signs) > 1 or _typed(node.left) is not None:  # a value comes first
            if len(signs) > 2 or isinstance(node.ops[0], ast.In | ast.NotIn):
                return None
            signs[0] = signs[0].translate(str.maketrans("<>", "><"))
            subject = others.pop(1)
        else:
            subject = others.pop(0)
    else:
        return None
    if not signs or len(signs) != len(others):
        return None
    tests = []
    for sign, values in zip(signs, map(_typed, others), strict=True):
        if values is None or (len(values) != 1 and sign not in _EQUALITIES):
            return None
        tests.append(Test(sign, values))
    return Comparison(subject, tests)


def sign_between(node: ast.AST) -> str | None:
    """That of `a <= b`, where both are names."""
    if not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.In | ast.NotIn):
        return None
    sides = [node.left, *node.comparators]
    are_names = len(sides) == 2 and all(isinstance(side, ast.Name) for side in sides)
    return _SIGNS.get(type(node.ops[0])) if are_names else None


def _typed(node: ast.expr) -> list[Typed] | None:
    """The number or the text that a node spells, or its list of them."""
    try:
        found = ast.literal_eval(node)
    except (ValueError, TypeError):
        return None
    values = list(found) if isinstance(found, list | tuple | set) else [found]
    return values if all(isinstance(value, str | int | float) for value in values) else None


class Verdict(NamedTuple):
    met: np.ndarray  # (R,) where a value is missing, only != holds
    missing: np.ndarray  # (R,)
    doubts: list[str]  # signs that it is not what was meant, for the caller to warn of


def can_compare(values: object) -> bool:
    """Whether an expression gave a column that `Operand` takes."""
    return isinstance(values, pd.Series) and values.dtype.kind not in "mc"


def holds_labels(values: object) -> bool:
    return isinstance(values, pd.Series) and (
        values.dtype.kind in "OU" and not isinstance(values.dtype, pd.PeriodDtype)
    )


@dataclass
class Operand:
    """Some `rows` of a column. The work is done once for each of its L distinct labels."""

    column: pd.Series
    name: str
    rows: Selection = field(default_factory=lambda: slice(None))
    value_labels: Mapping[str, float] = field(default_factory=dict)  # the code of each label
    is_time: bool = False  # whether it holds the panel's periods

    def compare(self, tests: list[Test]) -> Verdict:
        verdicts = [self._test(test) for test in tests]
        return Verdict(
            met=np.logical_and.reduce([verdict.met for verdict in verdicts]),
            missing=np.logical_or.reduce([verdict.missing for verdict in verdicts]),
            doubts=[doubt for verdict in verdicts for doubt in verdict.doubts],
        )

    def compare_with(self, sign: str, other: "Operand") -> Verdict | None:
        """Row by row. None where both hold plain numbers, or instants, and need no reading."""
        pair = (self, other)
        if not all(can_compare(own.column) for own in pair):
            return None
        kinds = {own.column.dtype.kind for own in pair}
        if kinds == {"M"} or (kinds <= set("biuf") and not any(own.is_time for own in pair)):
            return None
        if not all(len(own._coded.labels) for own in pair):
            return None
        spans = self._both_as_periods(other) or self._both_otherwise(sign, other)
        missing = np.zeros(len(self._coded.codes), bool)
        for own, span in zip(pair, spans, strict=True):
            missing |= np.append(pd.isna(span.first), True)[own._coded.codes]
        left, right = (
            Span(span.first[own._coded.codes], span.last[own._coded.codes])
            for own, span in zip(pair, spans, strict=True)
        )
        met = _holds("==" if sign == "!=" else sign, left, right) & ~missing
        return Verdict(~met if sign == "!=" else met, missing, [])

    def _both_as_periods(self, other: "Operand") -> list[Span] | None:
        pair = (self, other)
        if not any(own.is_time or own._are_dates for own in pair):
            return None
        times = None
        if all(own._are_dates and own._coded.labels.inferred_type == "string" for own in pair):
            with suppress(InputError):  # one column may show whether the day comes first in both
                both = parse_periods(self._coded.labels.append(other._coded.labels), "")
                times = [both[: len(self._coded.labels)], both[len(self._coded.labels) :]]
        times = times or [own._times for own in pair]
        spans = [None if own is None else spans_of(own) for own in times]
        return None if any(span is None for span in spans) else [span for span in spans if span]

    def _both_otherwise(self, sign: str, other: "Operand") -> list[Span]:
        """As numbers; or else as places among the labels of both."""
        pair, ordering = (self, other), sign not in _EQUALITIES
        texts = all(own._coded.labels.inferred_type == "string" for own in pair)
        are_numbers = all(own._has_codes or own._spelled is not None for own in pair)
        if not texts or (ordering and are_numbers):
            return [_at(own._counts) for own in pair]
        order = self._coded.labels.union(other._coded.labels).sort_values()
        if getattr(self.column.dtype, "ordered", False) and self.column.dtype == other.column.dtype:
            order = self.column.dtype.categories
        elif ordering:
            warn(f"{self.name} {sign} {other.name} goes by the alphabet. Check what they hold.")
        return [_at(order.get_indexer(own._coded.labels)) for own in pair]

    def as_numbers(self) -> pd.Series:
        """For arithmetic on a column of labels."""
        return pd.Series(np.append(self._numbers.astype(np.float64), np.nan)[self._coded.codes])

    def _test(self, test: Test) -> Verdict:
        sign, values = test
        if len(values) == 1 and self._is_plain and not isinstance(values[0], str):
            return self._test_each_row(sign, values[0])
        labels, codes = self._coded.labels, self._coded.codes
        met, missing, absent = np.zeros(len(labels), bool), np.zeros(len(labels), bool), []
        if sign in _EQUALITIES and not self.is_time and labels.inferred_type == "string":
            # A long list of names is looked up at once.
            met = labels.isin([value for value in values if isinstance(value, str)])
            found = set(labels[met])
            values = [value for value in values if value not in found]
        for value in values if len(labels) else ():
            own, other = self._on_one_scale(value, sign)
            equal = _holds("==", own, other)
            met = met | (equal if sign in _EQUALITIES else _holds(sign, own, other))
            missing |= pd.isna(own.first)
            if not equal.any():
                absent.append(value)
        doubts = self._doubts(sign, absent, met[~missing])
        met = np.append(met, False)[codes]
        return Verdict(~met if sign == "!=" else met, np.append(missing, True)[codes], doubts)

    def _test_each_row(self, sign: str, number: float) -> Verdict:
        """Measured numbers are nearly all distinct, so finding their labels would only cost."""
        whole = self.column.dtype.kind in "iu"
        column = self.column.to_numpy() if whole else self.column.to_numpy(float, na_value=np.nan)
        own, other = _at(column[self.rows]), _at(self._as_stored(number))
        missing, equal = np.isnan(own.first), own.first == other.first
        met = equal if sign in _EQUALITIES else _holds(sign, own, other)
        doubts = self._doubts(sign, [] if equal.any() else [number], met[~missing])
        return Verdict(~met if sign == "!=" else met, missing, doubts)

    def _doubts(self, sign: str, absent: list[Typed], met: np.ndarray) -> list[str]:
        """A bound that the column just reaches, such as its first year, raises none."""
        if not absent or not len(met):
            return []
        if sign in _EQUALITIES:
            return [
                f"A comparison with {self.name!r} names {some(absent)}, which no row has. Check "
                f"the spelling: {self._examples()}."
            ]
        if constant := constant_in(met):
            return [
                f"{self.name} {sign} {absent[0]!r} {constant}. Check the value: {self._examples()}."
            ]
        return []

    def _examples(self) -> str:
        labels = self._coded.labels
        if labels.dtype.kind in "biufM" or isinstance(labels, pd.PeriodIndex):
            return f"it runs from {_shown(labels.min())} to {_shown(labels.max())}"
        if self._has_codes:
            coded = [f"{self.value_labels[label]:g} for {label!r}" for label in labels[:3]]
            return f"it has codes such as {', '.join(coded)}"
        return f"it has labels such as {some(labels[:3])}"

    def _on_one_scale(self, value: Typed, sign: str) -> tuple[Span, Span]:
        """The labels and the `value`: as periods, as numbers, or else as text."""
        labels, ordering = self._coded.labels, sign not in _EQUALITIES
        if (periods := self._as_periods(value)) is not None:
            return periods
        if not isinstance(value, str):
            return self._as_numbers(value, sign)
        is_label, number = value in labels, _number_in(value)
        if number is not None and (ordering or not is_label) and self._spelled is not None:
            return _at(self._spelled), _at(self._as_stored(number))
        if not ordering:
            return _at(np.asarray(labels.astype(object) == value)), _at(True)
        dtype = self.column.dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and is_label:
            return _at(dtype.categories.get_indexer(labels)), _at(dtype.categories.get_loc(value))
        if getattr(dtype, "ordered", False) or self.is_time or labels.inferred_type != "string":
            raise InputError(
                f"{value!r} has no place in the order of {self.name!r}. Write a value like its "
                f"own: {self._examples()}."
            )
        warn(
            f"{self.name} {sign} {value!r} goes by the alphabet. For another order, list the "
            "labels that you mean."
        )
        return _at(labels.to_numpy(object)), _at(value)

    def _as_numbers(self, number: float, sign: str) -> tuple[Span, Span]:
        numbers, number = self._counts, self._as_stored(number)
        if sign in _EQUALITIES and self._coded.labels.dtype.kind == "O" and not self.is_time:
            alike = self._coded.labels[numbers == number]
            if len(alike) > 1:
                warn(
                    f"In {self.name!r}, {some(alike)} all equal {number}. To mean one of them, "
                    "put it in quotes."
                )
        return _at(numbers), _at(number)

    def _as_periods(self, value: Typed) -> tuple[Span, Span] | None:
        """None unless both the column and the `value` are periods.

        Outside the panel's own periods, numbers such as 200101 are taken for dates only beside
        a value that can be nothing else.
        """
        labels = self._coded.labels
        number = _number_in(value) if isinstance(value, str) else value
        names_a_date = number is None and re.search("[0-9]{4}", str(value))
        if not (self.is_time or self._are_dates or (names_a_date and self._spelled is not None)):
            return None
        if (times := self._times) is None:
            return None
        if isinstance(value, str) and labels.inferred_type == "string" and value in labels:
            period = times[[labels.get_loc(value)]]  # so it is read as the others are
        elif number is None:
            period = _period_in(str(value), labels, times)
        else:
            period = pd.Index([number]) if isinstance(number, int) and abs(number) < 10**8 else None
        if period is None:
            return None
        own, other = spans_of(times), spans_of(period, whole_days=":" not in str(value))
        if own is not None and other is not None:
            if names_a_date and (hint := hint_of_codes(Calendar(times))) and self.is_time:
                warn(f"{self.name!r} is compared with {value!r}.{hint}")
            return own, other
        counted = number is None and {times.dtype.kind, period.dtype.kind} <= set("if")
        return (_at(times.to_numpy()), _at(period[0])) if self.is_time and counted else None

    def _as_stored(self, number: float) -> float:
        """Stata's floats have single precision, in which 0.1 is another number."""
        single = str(self.column.dtype).lower() in ("float32", "float[pyarrow]")
        if single and isinstance(number, float) and abs(number) <= np.finfo(np.float32).max:
            return float(np.float32(number))
        return number

    @property
    def _is_plain(self) -> bool:
        """Whether NumPy holds its numbers as they are. Long identifiers would merge as floats."""
        dtype = self.column.dtype
        whole = isinstance(dtype, np.dtype) and dtype.kind in "iu"
        return (whole or dtype.kind in "bf") and not self.is_time

    @cached_property
    def _coded(self) -> Coded:
        return (encode_periods if self.is_time else encode)(self.column, self.name).take(self.rows)

    @cached_property
    def _times(self) -> pd.Index | None:
        """(L,) the period that each label names, if they all name one."""
        try:
            return parse_periods(self._coded.labels, self.name)
        except AmbiguousPeriods:
            if self.is_time:
                raise
            raise InputError(
                f"The dates in {self.name!r} can be read in two ways: {self._examples()}. Write "
                "them as 2001-01-31 in the data."
            ) from None
        except InputError:
            return None

    @cached_property
    def _are_dates(self) -> bool:
        """Whether the labels are dates, quarters or months, and can be nothing else."""
        some_labels = self._coded.labels[:100]  # which spares a column of names a long search
        if some_labels.dtype.kind in "biuf" or not len(some_labels):
            return False
        try:
            return isinstance(parse_periods(some_labels, ""), pd.DatetimeIndex | pd.PeriodIndex)
        except InputError as error:
            return isinstance(error, AmbiguousPeriods)

    @cached_property
    def _spelled(self) -> np.ndarray | None:
        """(L,) the labels as numbers, if each is one. Long identifiers keep all their digits."""
        labels = self._coded.labels
        if labels.dtype.kind in "biuf":
            return labels.to_numpy()
        numbers = []
        for label in labels:
            if (number := _number_in(as_text(label))) is None:
                return None
            numbers.append(number)
        return np.array(numbers, object if max(map(abs, numbers), default=0) >= 2**53 else float)

    @cached_property
    def _has_codes(self) -> bool:
        """Whether a number means Stata's code. It does not where the labels are numbers too."""
        labels = self._coded.labels
        return bool(labels.isin(list(self.value_labels)).all()) and self._spelled is None

    @property
    def _counts(self) -> np.ndarray:
        """(L,) the `_numbers`, but among the panel's periods "wave 3" is 3."""
        times = self._times if self.is_time and not self.value_labels else None
        return times.to_numpy() if times is not None and times.dtype.kind in "if" else self._numbers

    @cached_property
    def _numbers(self) -> np.ndarray:
        """(L,) NaN for a label such as "." that marks a missing number."""
        labels, codes = self._coded.labels, self._coded.codes
        stored = np.array([self.value_labels.get(label, np.nan) for label in labels], float)
        if self._has_codes:
            return stored
        if self._spelled is not None:
            if self.value_labels and (stored != self._spelled).any():
                warn(
                    f"The value labels of {self.name!r} are numbers, and are used in place of the "
                    "codes behind them. To confirm that, put the number in quotes."
                )
            return self._spelled
        by_row = None
        if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            by_row = read_numbers(self._coded, repr(self.name), row_names(self.column, self.rows))
        if by_row is None:
            raise InputError(
                f"{self.name!r} is used as a number, but {self._examples()}. Compare it with one "
                f"of its values in quotes, as in {self.name} == {_shown(labels[0])!r}."
            )
        numbers = np.empty(len(labels) + 1)  # the last place takes the missing
        numbers[codes] = by_row
        return numbers[:-1]


def constant_in(met: np.ndarray) -> str | None:
    """The words for a condition that does not part the rows; None for one that does."""
    if not len(met) or 0 < np.count_nonzero(met) < len(met):
        return None
    return "holds in every row" if met[0] else "holds in no row"


def _shown(label: object) -> str:
    is_fraction = isinstance(label, float) and not label.is_integer()
    return f"{label:.6g}" if is_fraction else as_text(label).removesuffix(" 00:00:00")


def _at(points: object) -> Span:
    return Span(points, points)


def _holds(sign: str, own: Span, other: Span) -> np.ndarray:
    """Ranges that overlap are equal, so a month equals each of its days."""
    if sign == "==":
        return _holds("<=", own, other) & _holds(">=", own, other)
    if sign[0] == "<":
        met = own.first <= other.last if sign == "<=" else own.last < other.first
    else:
        met = own.last >= other.first if sign == ">=" else own.first > other.last
    return np.asarray(met, bool)


def _number_in(text: str) -> float | None:
    """A whole number as an int, $5 as 5 and 5% as 0.05, as a file's cells are read."""
    text = text.strip().strip("$€£¥").strip()
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return int(text)
    if re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+\s?%", text):
        return float(text[:-1].strip() + "e-2")
    return float(text) if re.fullmatch(NUMBER, text) else None


def _period_in(text: str, labels: pd.Index, times: pd.Index) -> pd.Index | None:
    """The one period that a value names, beside a column's `labels` and their `times`."""
    if (zone := getattr(times, "tz", None)) is not None and ":" in text:
        stamp = _as_pandas_reads(text)
        if stamp is not None and stamp.tzinfo is not None:
            return pd.DatetimeIndex([stamp.tz_convert(zone)])
    try:
        return parse_periods(pd.Index([text]), text)
    except AmbiguousPeriods:
        with suppress(InputError):  # the labels may show whether the day comes first
            return parse_periods(labels.append(pd.Index([text])), text)[-1:]
    except InputError:
        pass
    if (stamp := _as_pandas_reads(text)) is None:
        return None
    warn(f"{text!r} is read as {stamp:%d %B %Y}. To be safe, write it as '{stamp:%Y-%m-%d}'.")
    return pd.DatetimeIndex([stamp])


def _as_pandas_reads(text: str) -> pd.Timestamp | None:
    try:
        stamp = pd.Timestamp(text) if re.search("[0-9]{4}", text) else pd.NaT
    except (ValueError, OverflowError):
        return None
    return None if stamp is pd.NaT else stamp

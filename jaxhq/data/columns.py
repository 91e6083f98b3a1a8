"""One column of the user's table, as numbers or as coded labels.

The table may be of pandas, Polars or Arrow, and is never changed. Labels are ordered by neither
arrival nor storage type, and stray text among numbers never makes dummies.
"""

import json
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from jaxhq.advice import either
from jaxhq.errors import InputError, counted, nearest, some, warn


class ArrowStream(Protocol):
    """A table that hands over its columns in Arrow's format, as those of Polars and Arrow do."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class LazyTable(Protocol):
    """A query that gives a table when it is run, as a Polars LazyFrame does."""

    def collect(self) -> object: ...


TableLike: TypeAlias = pd.DataFrame | pd.Series | ArrowStream | LazyTable | Mapping[str, ArrayLike]
WideTable: TypeAlias = pd.DataFrame | pd.Series  # indexed by period
Numbers: TypeAlias = ArrayLike | pd.DataFrame | pd.Series
Columns: TypeAlias = str | Sequence[str]  # the name of one, or of several

_VALUE_LABELS = "jaxhq_value_labels"
ValueLabels: TypeAlias = dict[str, dict[str, float]]  # by column, Stata's code for each label


def keep_value_labels(frame: pd.DataFrame, labels: ValueLabels) -> pd.DataFrame:
    """Store them in the frame's `attrs`. As one text, since pandas copies those at every step."""
    if labels:
        frame.attrs[_VALUE_LABELS] = json.dumps(labels)
    return frame


def value_labels(table: object) -> ValueLabels:
    """Those that `keep_value_labels` stored, if any."""
    stored = table.attrs.get(_VALUE_LABELS) if isinstance(table, pd.DataFrame) else None
    return json.loads(stored) if isinstance(stored, str) else {}


@dataclass(frozen=True)
class JoinedTable:
    """A table that the package has made of two."""

    frame: pd.DataFrame
    note: str  # on how their periods matched


class UserTable:
    """A table's columns and named index levels. Only those asked for are converted."""

    def __init__(self, table: TableLike | JoinedTable) -> None:
        self.joined = table.note if isinstance(table, JoinedTable) else ""
        # Polars is no dependency, so a table's library is told by name and not by type.
        data: Any = table.frame if isinstance(table, JoinedTable) else table
        self._library = type(data).__module__.partition(".")[0]
        if self._library == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, pd.Series | Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"The data do not form a table: {error}.") from None
        if isinstance(data, pd.DataFrame):
            self._library = "pandas"
            levels = [n for n in data.index.names if n is not None and n not in data.columns]
            names = [*data.columns, *levels]
        elif self._library == "polars" and hasattr(data, "columns"):
            names = data.columns
        elif self._library == "pyarrow" and hasattr(data, "column_names"):
            names = data.column_names
        else:
            given = "None" if data is None else f"a {type(data).__name__}"
            raise InputError(
                f"data must be a pandas, Polars or Arrow table, not {given}. "
                "hq.read(path) makes one from a file."
            )
        if len(data) == 0:
            raise InputError("The data have no rows. Check the filter or the file that gave them.")
        self._data, self._keys = data, list(names)
        self.names = [str(name) for name in names]

    def __len__(self) -> int:
        return len(self._data)

    def value_labels(self, name: str) -> dict[str, float]:
        """Stata's code for each of a column's labels."""
        return value_labels(self._data).get(find_column(name, self.names), {})

    def column(self, name: Hashable) -> pd.Series:
        """A column, to be read by position: its index means nothing."""
        name = find_column(str(name), self.names)
        if (count := self.names.count(name)) > 1:
            raise InputError(f"The data have {count} columns named {name!r}. Rename or drop one.")
        data, key = self._data, self._keys[self.names.index(name)]
        if self._library == "pandas":
            return data[key] if key in data.columns else pd.Series(data.index.get_level_values(key))
        column = data[key].to_arrow() if self._library == "polars" else data.column(key)
        # Long identifiers would merge if their nulls turned them into floats.
        return with_plain_dictionary(column).to_pandas(
            integer_object_nulls=True, date_as_object=False
        )


def with_plain_dictionary(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Polars' categories have unsigned codes, which older releases of Arrow cannot give pandas."""
    kind = column.type
    if not pa.types.is_dictionary(kind) or pa.types.is_signed_integer(kind.index_type):
        return column
    return column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))


def same_but_for_case(name: str, names: Iterable[str]) -> str | None:
    """`name` if it is among `names`, or else the only one that differs from it in case alone."""
    alike = {other for other in names if other.casefold() == name.casefold()}
    if name in alike:
        return name
    return alike.pop() if len(alike) == 1 else None


def find_column(name: str, names: list[str]) -> str:
    """The column that `name` stands for."""
    found = name if name in names else same_but_for_case(name, names)
    if found is None:
        raise _no_column(name, names)
    return found


def _no_column(name: str, names: list[str]) -> InputError:
    """The error for a name that the data lack."""
    longer = [n for n in names if not n.isidentifier() and n.startswith(name)]
    hint = nearest(name, names)
    if longer:
        hint = f"Did you mean {longer[0]!r}? In a formula, write it in backticks: `{longer[0]}`."
    return InputError(f"The data have no column {name!r}. {hint}")


NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_UNSEEN = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class Coded(NamedTuple):
    """A column as places among its distinct labels."""

    codes: np.ndarray  # (R,), -1 where missing
    labels: pd.Index

    def recode(self, places: np.ndarray, labels: pd.Index) -> "Coded":
        """Move each label to its place among new `labels`; a place of -1 makes it missing."""
        if np.array_equal(places, np.arange(len(places))):
            return Coded(self.codes, labels)
        return Coded(np.append(places, [-1]).astype(np.int32)[self.codes], labels)

    def keep(self, wanted: np.ndarray) -> "Coded":
        """Make missing the labels that are not `wanted`."""
        if wanted.all():
            return self
        return self.recode(np.where(wanted, np.cumsum(wanted) - 1, -1), self.labels[wanted])

    def take(self, rows: np.ndarray | slice) -> "Coded":
        """These rows, and only the labels that they use."""
        codes = self.codes[rows]
        used = np.zeros(len(self.labels) + 1, bool)  # the last place takes the missing
        used[codes] = True
        return Coded(codes, self.labels).keep(used[:-1])


def encode(values: pd.Series | pd.Index, name: str) -> Coded:
    """Codes and plain labels, in no set order. Blank text is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        array = pd.Categorical(values)
        coded = Coded(array.codes.astype(np.int32), array.categories).take(slice(None))
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return encode_integers(values.to_numpy(np.int64))
    else:
        try:
            codes, labels = pd.factorize(values)
        except (TypeError, NotImplementedError):
            raise InputError(f"{name!r} must hold one number or label a row, not lists.") from None
        coded = Coded(codes.astype(np.int32), labels)
    labels = plain(coded.labels)
    present = ~labels.isna()
    if labels.inferred_type == "string":
        present &= np.asarray(labels.str.strip() != "")
    elif labels.dtype == object:
        present &= np.array([not isinstance(v, str) or bool(v.strip()) for v in labels], bool)
    if present.all():
        return Coded(coded.codes, labels)
    coded = coded.keep(present)
    return Coded(coded.codes, plain(coded.labels))


def encode_integers(values: np.ndarray) -> Coded:
    """Codes for int64 values, with sorted labels."""
    low, high = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    if high - low < min(4 * len(values) + 1000, 2**31 - 1):  # a look-up is quicker than hashing
        codes = np.subtract(values, low, out=np.empty(len(values), np.int32), casting="unsafe")
        coded = Coded(codes, pd.RangeIndex(low, high + 1)).take(slice(None))
        return Coded(coded.codes, pd.Index(coded.labels.to_numpy()))
    codes, labels = pd.factorize(values, sort=True)
    return Coded(codes.astype(np.int32), pd.Index(labels))


def plain(labels: pd.Index) -> pd.Index:
    """The same labels in the type that a clean frame would give them."""
    if isinstance(labels.dtype, pd.StringDtype) and labels.dtype == pd.Index([""]).dtype:
        return labels.rename(None)
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) and (
        labels.dtype == object or not isinstance(labels.dtype, np.dtype)
    ):
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.inferred_type == "datetime" and all(getattr(t, "tzinfo", 1) is None for t in labels):
        labels = labels.astype("datetime64[us]")  # pandas 2 leaves far centuries as objects
    if labels.dtype.kind in "fu":
        numbers = labels.to_numpy(np.float64)
        if ((numbers == np.round(numbers)) & (np.abs(numbers) <= 2**53)).all():
            labels = labels.astype(np.int64)
        elif labels.dtype.kind == "f":
            labels = labels.astype(np.float64)
    return labels.rename(None)


def by_label(coded: Coded, name: str) -> Coded:
    """Sort the labels: numbers by value, even when they are text, and then the rest."""
    labels = coded.labels
    if labels.inferred_type == "string":
        coded = _merge_look_alikes(coded, name)
        labels = coded.labels
        order = _text_order(labels, name)
    elif labels.dtype == object:  # of mixed types, which are sorted as their text is
        places, text = pd.factorize(pd.Index([as_text(label) for label in labels]))
        if len(text) < len(labels):
            warn(
                f"{name!r} holds some labels both as numbers and as text, and each such pair is "
                f"read as one label: {some(text[np.bincount(places) > 1])}."
            )
            return by_label(coded.recode(places, text), name)
        order = np.argsort(by_label(Coded(places, text), name).codes) if len(text) else places
    else:
        order = labels.argsort()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return coded.recode(places, plain(labels[order]))


def _merge_look_alikes(coded: Coded, name: str) -> Coded:
    """Labels that differ only by a hard space, an unseen sign or a letter's width become one."""
    if "".join(coded.labels.tolist()).isascii():
        return coded
    # Of each kind, the spelling that sorts first is kept, which is the plainest.
    order = coded.labels.argsort()
    looks = [unicodedata.normalize("NFKC", text).translate(_UNSEEN) for text in coded.labels[order]]
    _, first, kinds = np.unique(np.array(looks, object), return_index=True, return_inverse=True)
    if len(first) == len(order):
        return coded
    labels = coded.labels[order[first]]
    warn(
        f"{name!r} has labels that differ only in how they are stored, as with a hard space, and "
        f"each such pair is read as one: {some(labels[np.bincount(kinds) > 1])}."
    )
    return coded.recode(kinds[np.argsort(order)], labels)


def _text_order(labels: pd.Index, name: str) -> np.ndarray:
    """The order of text labels: those that spell numbers by value, then the rest as text."""
    order = labels.argsort()
    text = labels[order].str.strip()
    if not text.equals(labels[order]) and text.has_duplicates:
        warn(
            f"{name!r} has labels that differ only by spaces, which are kept apart: "
            f"{some(labels[order][text.duplicated(keep=False)])}. Strip them if they are one."
        )
    numeric = np.asarray(text.str.fullmatch(NUMBER), bool)
    value = np.full(len(labels), np.inf)
    value[numeric] = text[numeric].to_numpy(object).astype(float)
    if (np.abs(value[numeric]) >= 2**53).any():  # such long identifiers tie as floats
        value = value.astype(object)
        value[numeric] = [Decimal(label) for label in text[numeric]]
    return order[np.argsort(value, kind="stable")]


def as_text(label: object) -> str:
    """A label as it would be typed: 2001.0 is "2001"."""
    if isinstance(label, Real) and not isinstance(label, bool) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    return str(label)


# Text that stands for a missing value, in lower case.
MARKERS = ("", ".", "..", "...", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none", ":")
# The letters that Eurostat puts after a number, such as "e" for estimated.
FLAGS = "[bcdefnprsuz]{1,3}"
# Formatted numbers, which cannot be read without guessing: 1,234 or 5% or $3 or (2.5).
_FORMATTED = r"[-+−(<>]?\s?[$€£¥]?\s?[-+−]?[.,]?[0-9][0-9.,' ]*\s?[%$€£*)]*"

Selection = np.ndarray | slice  # of rows


def categories(values: pd.Series, name: str, rows: Selection = slice(None)) -> pd.Series:
    """These rows as a categorical. Levels are sorted, unless they were declared ordered."""
    coded = encode(values, name).take(rows)
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)
    if not ordered:
        coded = by_label(coded, name)
    return pd.Series(pd.Categorical.from_codes(coded.codes, coded.labels, ordered=ordered))


def read_column(values: pd.Series, name: str, rows: Selection, alone: bool) -> pd.Series:
    """These rows as float64, as categories or as dates. Numbers may be a read-only view.

    Whole numbers stored as a categorical stay categories where they stand `alone` as a regressor.
    """
    if values.dtype.kind in "biuf":
        floats = values.to_numpy(np.float64, na_value=np.nan)[rows]
        floats.flags.writeable = False
        return pd.Series(floats, copy=False)
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        return values.iloc[rows].reset_index(drop=True)
    coded = encode(values, name).take(rows)
    if alone and isinstance(values.dtype, pd.CategoricalDtype):
        if coded.labels.dtype.kind == "i":
            return categories(values, name, rows)
        if coded.labels.dtype.kind == "f":
            warn(
                f"{name!r} is a categorical of fractions, and is read as numbers. Write C() "
                "around it for dummies."
            )
    numbers = read_numbers(coded, repr(name), row_names(values, rows))
    return categories(values, name, rows) if numbers is None else pd.Series(numbers, copy=False)


def row_names(values: pd.Series, rows: Selection) -> Callable[[int], str]:
    """From a place among these `rows` to the words for it in a message."""
    return lambda place: f"row {np.arange(len(values))[rows][place]} (counting from 0)"


def read_numbers(
    coded: Coded, what: str, where: Callable[[int], str], required: bool = False
) -> np.ndarray | None:
    """The numbers in a column of objects or text, or None if it is mostly something else.

    For messages, `what` names the column and `where` describes a place in it. If numbers are
    `required`, anything else is refused.
    """
    codes, labels = coded
    if labels.dtype.kind in "biuf" or labels.inferred_type in ("decimal", "empty"):
        return _by_code(labels.to_numpy(np.float64), codes)
    text = _plain_text(labels)
    flagged = np.asarray(text.str.fullmatch(f"(?:{NUMBER}|:) {FLAGS}"), bool)
    if flagged.any():
        text = text.where(~flagged, text.str.replace(r" \w+$", "", regex=True))
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    marker = np.asarray(text.isin(MARKERS))
    fractions = _percentages_as_fractions(text, marker)
    text = text if fractions is None else fractions
    number = np.asarray(text.str.fullmatch(f"{NUMBER}|[+-]?inf(?:inity)?"), bool)
    stray = ~number & ~marker
    if stray.any():
        like = number | looks_numeric(text)[0]
        # Counting distinct values too catches numbers among which one code, such as "-", is rife.
        mostly = 2 * counts[like].sum() >= counts[~marker].sum() or like[~marker].mean() > 0.75
        if not (required or mostly):
            return None
        first = int(np.append(stray, False)[codes].argmax())
        cure = "" if required else " If the values are categories, write C() around the name."
        raise InputError(
            f"{what} should hold numbers, but {where(first)} has {str(labels[codes[first]])!r} "
            f"(values that are not numbers: {counts[stray].sum():,}). Mend them, or make them "
            f"missing {either('as na_values does in hq.read', 'with --na-values')}.{cure}"
        )
    message = f"{what} holds numbers as text, and is read as numbers"
    if fractions is not None:
        first = int((~marker).argmax())
        message += f", so that {labels[first]!r} is {float(text[first]):g}"
    if flagged.any():
        message += f", without the flags in {some(labels[flagged], 3)}"
    if marker.any():
        message += f", with {some(labels[marker])} as missing ({counts[marker].sum():,} values)"
    warn(message + ("." if required else ". If they are categories, write C() around the name."))
    floats = np.full(len(labels), np.nan)
    floats[number] = text[number].to_numpy(object).astype(float)
    return _by_code(floats, codes)


def _plain_text(labels: pd.Index) -> pd.Index:
    if labels.inferred_type != "string":
        labels = pd.Index([str(label) for label in labels], dtype=object)
    return labels.str.normalize("NFKC").str.strip().str.lower()


def looks_numeric(labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Which labels are numbers, however they are formatted; and which mark a missing value."""
    text = _plain_text(labels)
    numbers = text.str.fullmatch(f"(?:{NUMBER}|{_FORMATTED}|(?:{NUMBER}|:) {FLAGS})")
    return np.asarray(numbers, bool), np.asarray(text.isin(MARKERS))


def _percentages_as_fractions(text: pd.Index, marker: np.ndarray) -> pd.Index | None:
    """2.17% as 2.17e-2, if each value is a percentage, zero or a `marker` of a missing one."""
    text = text.str.replace("−", "-")
    if not (signed := np.asarray(text.str.endswith("%"), bool)).any():
        return None
    if text.str.contains(r",(?![0-9]{3}(?![0-9]))").any():  # a comma that marks no thousands
        text = text.str.replace(",", ".")
    plain = np.asarray(text.str.fullmatch(r"[+-]?[0-9]*\.?[0-9]+ ?%|0(?:\.0*)?"), bool)
    if not (plain | marker).all():
        return None
    return text.where(~signed, text.str.replace(" ?%", "e-2", regex=True))


def _by_code(numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each row's number, from those of the labels. The code -1 takes the NaN put at the end."""
    return np.append(numbers, [np.nan])[codes]


def as_floats(name: str, values: Numbers) -> np.ndarray:
    """A float64 array in which NaN marks what is missing or masked."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(na_value=np.nan)
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype} values")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def refuse_infinite(name: str, values: np.ndarray) -> None:
    if count := int(np.isinf(values).sum()):
        raise InputError(
            f"{name!r} is infinite in {counted(count, 'row')}, as log(0) or a division "
            "by zero would make it. Mend those rows, or set them to missing."
        )

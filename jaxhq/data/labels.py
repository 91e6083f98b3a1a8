"""Labels as integer codes, in an order that depends on neither arrival nor storage type."""

import unicodedata
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.errors import InputError, some, warn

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
        return Coded(np.append(places, -1).astype(np.int32)[self.codes], labels)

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
        order = np.asarray(labels.argsort())
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return coded.recode(places, plain(labels[order]))


def _merge_look_alikes(coded: Coded, name: str) -> Coded:
    """Labels that differ only by a hard space, an unseen sign or a letter's width become one."""
    if "".join(coded.labels.tolist()).isascii():
        return coded
    # Of each kind, the spelling that sorts first is kept, which is the plainest.
    order = np.asarray(coded.labels.argsort())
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
    order = np.asarray(labels.argsort())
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

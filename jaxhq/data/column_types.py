"""Whether a column holds numbers or categories, so that stray text never makes dummies."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.labels import NUMBER, Coded, by_label, encode
from jaxhq.errors import InputError, some, warn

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
    """A copy of these rows as float64, as categories or as dates.

    Whole numbers stored as a categorical stay categories where they stand `alone` as a regressor.
    """
    if values.dtype.kind in "biuf":
        floats = values.to_numpy(np.float64, na_value=np.nan)[rows]
        return pd.Series(floats, copy=isinstance(rows, slice))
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

    def where(place: int) -> str:
        return f"row {np.arange(len(values))[rows][place]} (counting from 0)"

    numbers = read_numbers(coded, repr(name), where)
    return categories(values, name, rows) if numbers is None else pd.Series(numbers, copy=False)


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
    text = labels
    if text.inferred_type != "string":
        text = pd.Index([str(label) for label in labels])
    text = text.str.normalize("NFKC").str.strip().str.lower()
    flagged = np.asarray(text.str.fullmatch(f"(?:{NUMBER}|:) {FLAGS}"), bool)
    if flagged.any():
        text = text.where(~flagged, text.str.replace(r" \w+$", "", regex=True))
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    marker = np.asarray(text.isin(MARKERS))
    number = np.asarray(text.str.fullmatch(f"{NUMBER}|[+-]?inf(?:inity)?"), bool)
    stray = ~number & ~marker
    if stray.any():
        like = number | np.asarray(text.str.fullmatch(_FORMATTED), bool)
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
    if flagged.any():
        message += f", without the flags in {some(labels[flagged], 3)}"
    if marker.any():
        message += f", with {some(labels[marker])} as missing ({counts[marker].sum():,} values)"
    warn(message + ("." if required else ". If they are categories, write C() around the name."))
    floats = np.full(len(labels), np.nan)
    floats[number] = text[number].to_numpy(object).astype(float)
    return _by_code(floats, codes)


def _by_code(numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each row's number, from those of the labels. The code -1 takes the NaN put at the end."""
    return np.asarray(np.append(numbers, np.nan)[codes])

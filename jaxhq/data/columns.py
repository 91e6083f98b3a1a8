"""Whether a column holds numbers or categories, so that stray text never makes dummies."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxhq.data.labels import NUMBER, Coded, by_label, encode
from jaxhq.errors import InputError, some, warn

MARKERS = ("", ".", "..", "...", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none")
# Numbers in a dress that cannot be read without guessing: 1,234 or 5% or $3 or (2.5).
_DRESSED = r"[-+−(<>]?\s?[$€£¥]?\s?[-+−]?[.,]?[0-9][0-9.,' ]*\s?[%$€£*)]*"

Selection = np.ndarray | slice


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
            warn(f"{name!r} is a categorical of fractions, and is read as numbers. Write C() "
                 "around it for dummies.")  # fmt: skip
    numbers = read_numbers(
        coded, repr(name), lambda i: f"row {np.arange(len(values))[rows][i]} (counting from 0)"
    )
    return categories(values, name, rows) if numbers is None else pd.Series(numbers, copy=False)


def read_numbers(
    coded: Coded, what: str, where: Callable[[int], str], required: bool = False
) -> np.ndarray | None:
    """The numbers in a column of objects or text, or None if it is mostly something else."""
    codes, labels = coded
    if labels.dtype.kind in "biuf" or labels.inferred_type in ("decimal", "empty"):
        return np.append(labels.to_numpy(np.float64), np.nan)[codes]
    text = labels
    if text.inferred_type != "string":
        text = pd.Index([str(label) for label in labels])
    text = text.str.strip().str.lower()
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    marker = np.asarray(text.isin(MARKERS))
    number = np.asarray(text.str.fullmatch(f"{NUMBER}|[+-]?inf(?:inity)?"), bool)
    stray = ~number & ~marker
    if stray.any():
        like = number | np.asarray(text.str.fullmatch(_DRESSED), bool)
        # Counting distinct values too catches numbers among which one code, such as "-", is rife.
        mostly = 2 * counts[like].sum() >= counts[~marker].sum() or like[~marker].mean() > 0.75
        if not (required or mostly):
            return None
        first = int(np.append(stray, False)[codes].argmax())
        cure = "" if required else " If the values are categories, write C() around the name."
        raise InputError(
            f"{what} should hold numbers, but {where(first)} has {str(labels[codes[first]])!r} "
            f"(values that are not numbers: {counts[stray].sum():,}). Mend them, or make them "
            f"missing, as na_values does in hq.read.{cure}"
        )
    message = f"{what} holds numbers as text, and is read as numbers"
    if marker.any():
        message += f", with {some(labels[marker])} as missing ({counts[marker].sum():,} values)"
    warn(message + ("." if required else ". If they are categories, write C() around the name."))
    floats = np.full(len(labels) + 1, np.nan)
    floats[:-1][number] = text[number].to_numpy(object).astype(float)
    return floats[codes]

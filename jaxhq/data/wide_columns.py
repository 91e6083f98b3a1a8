"""The columns of a wide table that are not series: its periods, row numbers and remarks."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.calendar import Calendar
from jaxhq.data.columns import encode, looks_numeric
from jaxhq.data.periods import AmbiguousPeriods, is_named_for_time, parse_periods
from jaxhq.errors import InputError, some, warn

# What `hq.read`, pandas and R call a first column that has no name.
_NO_NAME = re.compile(r"|column1|unnamed: 0(\.\d+)?|x|\.\.\.1|index|row\.?names|#", re.IGNORECASE)
_LEAST_ROWS = 4  # from which a column's look tells what it is


def indexed_by_period(frame: pd.DataFrame, *, may_count: bool = False) -> pd.DataFrame:
    """A file's table with its periods as the index, wherever their column stands.

    A first column that counts the rows gives way to dates, unless the periods `may_count`.
    """
    first = frame.iloc[:, 0]
    if holds_periods(first) or (may_count and _counts_rows(first) and not are_row_numbers(first)):
        return frame.set_index(first.name)
    others = (own.name for own in _suspects(frame) if holds_periods(own))
    if (name := next(others, None)) is not None:
        if _counts_rows(first):
            warn(f"The first column, {first.name!r}, holds row numbers, and is not used.")
            frame = frame.iloc[:, 1:]
        return frame.set_index(name)
    if is_named_for_time(first.name) or _in_order(first):
        return frame.set_index(first.name)
    if (name := next(filter(is_named_for_time, frame.columns), None)) is not None:
        return frame.set_index(name)
    if first.dtype.kind != "f" or Calendar(pd.Index(np.unique(first.dropna()))).steps is not None:
        return frame.set_index(first.name)
    warn(
        f"No column holds periods, so the order of the rows is taken as time, and {first.name!r} "
        "is a series like the others. If a column does hold them, name it with --time."
    )
    return frame


def _in_order(values: pd.Series | pd.Index) -> bool:
    known = values.dropna()
    return known.dtype.kind in "iuf" and (
        known.is_monotonic_increasing or known.is_monotonic_decreasing
    )


def are_row_numbers(values: pd.Index | pd.Series) -> bool:
    """Whether they have no name of their own, and count up from a small number."""
    return bool(_NO_NAME.fullmatch("" if values.name is None else str(values.name))) and (
        is_a_count(values) and values.is_unique
    )


def is_a_count(values: pd.Index | pd.Series) -> bool:
    """Whether they are whole numbers that start too low for a year."""
    whole = isinstance(values.dtype, np.dtype) and values.dtype.kind == "i"
    return bool(whole and len(values) and 0 <= values.min() < 1000)


def _counts_rows(column: pd.Series) -> bool:
    return len(column) >= _LEAST_ROWS and is_a_count(column) and np.median(np.diff(column)) == 1


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a first column of them, as R and pandas write it."""
    first = frame.iloc[:, 0] if frame.shape[1] > 1 else None
    if first is None or not (are_row_numbers(first) and _counts_rows(first)):
        return frame
    warn(f"The first column, {first.name!r}, holds row numbers, and is not used.")
    return frame.iloc[:, 1:]


def without_remarks(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Without the columns of words. `what` is "outcomes" or "regressors"."""
    texts = (place for place, dtype in enumerate(frame.dtypes) if dtype.kind in "OU")
    remarks = [place for place in texts if _holds_remarks(frame.iloc[:, place], what)]
    if not remarks or len(remarks) == frame.shape[1]:
        return frame
    warn(
        f"These columns of the {what} hold words, and are not used: {some(frame.columns[remarks])}."
    )
    return frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), remarks)]


def _holds_remarks(column: pd.Series, what: str) -> bool:
    """Among regressors, words that fill most rows and recur are categories, and give dummies."""
    coded = encode(column, str(column.name))
    numeric, marker = looks_numeric(coded.labels)
    if 2 * numeric.sum() >= (~marker).sum():
        return False
    filled = int((coded.keep(~marker).codes >= 0).sum())
    return what == "outcomes" or 2 * filled < len(column) or 2 * (~marker).sum() > filled


def holds_periods(column: pd.Series) -> bool:
    """Whether a column holds dates, or codes such as 200101 or 2001 that run in order."""
    kind = column.dtype.kind
    if kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    values = column.iloc[:200].dropna()
    if kind == "b" or len(values) < _LEAST_ROWS or not values.is_unique:
        return False
    if kind in "iuf" and not 1500 <= values.min() <= values.max() < 22_000_000:
        return False
    try:
        times = parse_periods(pd.Index(values), "")
    except InputError as error:
        return isinstance(error, AmbiguousPeriods)
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        if not _in_order(times):
            return False
        calendar = Calendar(times.sort_values())
        if not calendar.is_dated or calendar.steps is None:
            return False
        return bool(np.mean(calendar.steps == 1) > 0.8)
    return True


def _suspects(frame: pd.DataFrame) -> Iterator[pd.Series]:
    """The columns that may hold periods. A million columns of fractions take long to look at."""
    kinds = np.array([dtype.kind for dtype in frame.dtypes])
    floats = np.flatnonzero(kinds == "f")
    large = floats[frame.iloc[:1, floats].to_numpy(float, na_value=np.nan)[0] >= 1500]
    likely = np.flatnonzero(~np.isin(kinds, ["f", "i", "u"]))
    numbers = np.union1d(large, np.flatnonzero(np.isin(kinds, ["i", "u"])))
    return (frame.iloc[:, place] for place in dict.fromkeys([0, *likely[:2000], *numbers[:2000]]))


def refuse_periods_among_columns(frame: pd.DataFrame, what: str) -> None:
    """A regressor may be a year, but only beside an index that holds the periods."""
    numbered = are_row_numbers(frame.index)
    if not numbered and what != "outcomes":
        return
    for column in _suspects(frame):
        if numbered and (is_named_for_time(column.name) or holds_periods(column)):
            cure = either(
                f"Make the periods the index: {what}.set_index({column.name!r}).",
                f"Name the periods with --time {column.name!r}.",
            )
            raise InputError(
                f"{what} has the column {column.name!r}, and row numbers for an index. {cure}"
            )
        if holds_periods(column):
            cure = either("make it the index", f"name it with --time {column.name!r}")
            raise InputError(
                f"The column {column.name!r} of {what} holds periods, and would be read as a unit. "
                f"If they are those of all the series, {cure}. If each series has a date column of "
                "its own, stack them into a long table with a unit, a period and a value in each "
                "row."
            )

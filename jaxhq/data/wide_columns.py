"""The columns of a wide table that are not series: its periods, row numbers and remarks."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.calendar import Calendar, spans_of
from jaxhq.data.columns import encode, looks_numeric
from jaxhq.data.periods import AmbiguousPeriods, is_named_for_time, parse_periods
from jaxhq.errors import InputError, some, warn

# What `hq.read`, pandas and R call a first column that has no name.
_NO_NAME = re.compile(r"|column1|unnamed: 0(\.\d+)?|x|\.\.\.1|index|row\.?names|#", re.IGNORECASE)
_COUNTERS = ("t", "n", "no", "no.", "obs", "id", "row", "trend")
_LEAST_ROWS = 4  # from which a column's look tells what it is


def indexed_by_period(frame: pd.DataFrame, *, may_count: bool = False) -> pd.DataFrame:
    """A file's table with its periods as the index: its first column, unless that cannot be so.

    A first column that counts the rows gives way to dates, unless the periods `may_count`.
    """
    first = frame.iloc[:, 0]
    counts = _counts_rows(first) and (are_row_numbers(first) or not may_count)
    if _may_be_periods(first) and not counts:
        return frame.set_index(first.name)
    name = next((own.name for own in _suspects(frame) if holds_periods(own)), None)
    if name is None and not counts:
        name = _likeliest_periods(frame, by_order=True)
    elif name is None and are_row_numbers(first) and not may_count:
        name = _likeliest_periods(frame.iloc[:, 1:], by_order=False)
    if name is not None:
        if counts:
            warn(f"The first column, {first.name!r}, holds row numbers, and is not used.")
        return frame.iloc[:, int(counts) :].set_index(name)
    if first.dtype.kind == "f" and not _in_order(first):
        warn(
            "No column holds periods, so the order of the rows is taken as time, and "
            f"{first.name!r} is a series like the others. If one does, name it with --time."
        )
        return frame
    rivals = are_row_numbers(first) and sum(map(_may_be_periods, _suspects(frame))) > 1
    if first.dtype.kind in "iuf" and (rivals or not (counts or is_named_for_time(first.name))):
        _warn_of_a_guess(first.name)
    return frame.set_index(first.name)


def _likeliest_periods(frame: pd.DataFrame, *, by_order: bool) -> Hashable | None:
    """A column that is named for time or holds text; or else, `by_order`, numbers that run on."""
    possible = [own for own in _suspects(frame) if _may_be_periods(own)] if frame.size else []
    for own in possible:
        name = str(own.name).lower()
        if is_named_for_time(name) or name in _COUNTERS or own.dtype.kind not in "iuf":
            return own.name
    if not (by_order and possible):
        return None
    _warn_of_a_guess(possible[0].name)
    return possible[0].name


def _warn_of_a_guess(name: Hashable) -> None:
    warn(
        f"No column plainly holds periods, so {name!r} is taken for them, and is no series. To "
        "confirm it or to name another, use --time."
    )


def _may_be_periods(column: pd.Series) -> bool:
    """In any spelling, such as Jan-01 or Excel's day numbers, and not only those that are known."""
    known = column.dropna()
    if holds_periods(column):
        return True
    if not known.is_unique or 2 * len(known) <= len(column):
        return False
    if is_named_for_time(column.name):
        return True
    if known.dtype.kind not in "iuf":  # each has digits and at most one word, and is no fraction
        spelled = r"(?!-?\d{0,3}[.,]\d+$)(?=.*\d)[\W\d_]*[^\W\d_]*[\W\d_]*"
        return all(re.fullmatch(spelled, str(label)) for label in known[:200])
    if known.dtype.kind != "f" and _in_order(known):
        return True
    return bool(np.isfinite(known).all()) and _mostly_even(Calendar(pd.Index(np.sort(known))))


def _mostly_even(calendar: Calendar) -> bool:
    steps = calendar.steps
    return steps is not None and (not len(steps) or bool(np.mean(steps == 1) > 0.8))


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


def without_calendar_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that only spell the index's periods again, or a part of them."""
    again = [own.name for own in _suspects(frame) if _spells_again(own)]
    if not again or len(again) == frame.shape[1]:
        return frame
    warn(f"These columns of the outcomes describe the periods, and are not used: {some(again)}.")
    return frame.drop(columns=again)


def _spells_again(column: pd.Series) -> bool:
    name = str(column.name).strip().lower()
    if column.dtype.kind in "iu" and (is_named_for_time(name) or name == "day"):
        return True
    if name in _COUNTERS and _counts_rows(column):
        return True
    if not holds_periods(column):
        return False
    try:
        own, index = (spans_of(parse_periods(pd.Index(t), "")) for t in (column, column.index))
    except InputError:
        return False
    return bool(own and index and ((own.first <= index.last) & (own.last >= index.first)).all())


def without_remarks(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Without the columns of words. `what` is "outcomes" or "regressors".

    Among regressors, words that fill most rows and recur are categories, and give dummies.
    """
    texts = np.flatnonzero([dtype.kind in "OU" for dtype in frame.dtypes])
    if not len(texts):
        return frame
    cells = encode(pd.Series(frame.iloc[:, texts].to_numpy(object).T.ravel(), dtype=object), what)
    numeric, marker = looks_numeric(cells.labels)
    remarks, blank = [], np.append(marker, True)  # the last place takes the missing
    for place, codes in zip(texts, cells.codes.reshape(len(texts), -1), strict=True):
        filled = codes[~blank[codes]]
        distinct = np.unique(filled)
        recur = 2 * len(filled) >= len(codes) and 2 * len(distinct) <= len(filled)
        if 2 * numeric[distinct].sum() < len(distinct) and not (recur and what == "regressors"):
            remarks.append(place)
    if not remarks or len(remarks) == frame.shape[1]:
        return frame
    names = some(frame.columns[remarks])
    warn(f"These columns of the {what} hold words, and are not used: {names}.")
    return frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), remarks)]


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
    if kind == "O" and re.fullmatch(r"-?[0-9]{0,3}(\.[0-9]+)?", str(values.iloc[0])):
        return False  # a small number as text, of which there may be thousands of columns
    try:
        times = parse_periods(pd.Index(values), "")
    except InputError as error:
        return isinstance(error, AmbiguousPeriods)
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        if not _in_order(times):
            return False
        calendar = Calendar(times.sort_values())
        return calendar.is_dated and _mostly_even(calendar)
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

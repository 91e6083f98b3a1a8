"""A table with a row for each period, whose row numbers never pass for periods or for data."""

import re

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.input_types import WideTable
from jaxhq.data.keys import drop_missing
from jaxhq.data.periods.calendar import Calendar
from jaxhq.data.periods.parsing import parse_periods
from jaxhq.data.periods.time_order import by_time, encode_periods
from jaxhq.errors import InputError, some, warn

_TIME_NAMES = ("date", "time", "period", "year", "quarter", "month", "week", "yyyymm")
# What `hq.read`, pandas and R call a first column that has no name.
_NO_NAME = re.compile(r"|column1|unnamed: 0(\.\d+)?|x|\.\.\.1|index|row\.?names|#", re.IGNORECASE)
LEAST_ROWS = 4  # from which a column's look tells what it is


def by_period(frame: WideTable, what: str) -> pd.DataFrame:
    """A table with its index read as periods, in time order. `what` is "outcomes" or another."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("x" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.index, pd.MultiIndex):
        raise InputError(
            f"{what} must be a pandas DataFrame with the periods as its index, in one level. "
            "Use from_frame for long data, and from_arrays for arrays."
        )
    if not frame.empty:
        _refuse_periods_among_columns(frame, what)
    if what == "outcomes":
        frame = without_row_numbers(frame)
    if frame.empty:
        raise InputError(f"{what} has no rows or no columns.")
    name = f"the index of {what}" if frame.index.name is None else str(frame.index.name)
    (coded,), kept = drop_missing([encode_periods(frame.index, name)], [f"period in {what}"])
    codes, periods = by_time(coded, name, frame.index.dtype)
    if len(periods) < len(codes):
        raise InputError(
            f"Some periods of {what} are repeated: {some(periods[np.bincount(codes) > 1])}. "
            "Keep one row for each."
        )
    order = np.argsort(codes)
    periods = periods.rename("period" if frame.index.name is None else frame.index.name)
    return frame.iloc[order if kept is None else kept[order]].set_axis(periods)


def are_row_numbers(values: pd.Index | pd.Series) -> bool:
    """Whether they have no name of their own, and count up from a small number."""
    if not _NO_NAME.fullmatch("" if values.name is None else str(values.name)):
        return False
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind != "i" or not len(values):
        return False
    return bool(values.is_unique and values.min() >= 0 and values.min() < 1000)


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a first column of them, as R and pandas write it."""
    first = frame.iloc[:, 0] if frame.shape[1] > 1 and len(frame) >= LEAST_ROWS else None
    if first is None or not are_row_numbers(first) or np.median(np.diff(first)) != 1:
        return frame
    warn(f"The first column, {first.name!r}, holds row numbers, and is not used.")
    return frame.iloc[:, 1:]


def holds_periods(column: pd.Series) -> bool:
    """Whether a column holds dates, or codes such as 200101 or 2001 that run in order."""
    kind = column.dtype.kind
    if kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    values = column.iloc[:200].dropna()
    if kind == "b" or len(values) < LEAST_ROWS or not values.is_unique:
        return False
    if kind in "iuf" and not 1500 <= values.min() <= values.max() < 22_000_000:
        return False
    try:
        times = parse_periods(pd.Index(values), "")
    except InputError as error:
        return "ambiguous" in str(error)
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        if not (times.is_monotonic_increasing or times.is_monotonic_decreasing):
            return False
        calendar = Calendar(times.sort_values())
        years = times.dtype.kind == "i" and times.min() >= 1500 and times.max() < 2200
        if not years and calendar.times.dtype.kind in "if":
            return False
        return calendar.steps is not None and bool(np.mean(calendar.steps == 1) > 0.8)
    return True


def _refuse_periods_among_columns(frame: pd.DataFrame, what: str) -> None:
    """A regressor may be a year, but only beside an index that holds the periods."""
    numbered = are_row_numbers(frame.index)
    if not numbered and what != "outcomes":
        return
    # Fractions are data, and a million columns of them take long to look at.
    top = frame.iloc[0].to_numpy()
    suspects = np.arange(len(top)) if top.dtype.kind != "f" else np.flatnonzero(top >= 1500)
    for place in dict.fromkeys([0, *suspects[:2000]]):
        column = frame.iloc[:, place]
        if numbered and (str(column.name).strip().lower() in _TIME_NAMES or holds_periods(column)):
            cure = either(
                f"Make the periods the index: {what}.set_index({column.name!r}).",
                f"Name the periods with --time {column.name!r}, or put them in the first column.",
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

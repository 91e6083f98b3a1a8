"""Tables with a row for each period: outcomes with a column a unit, and shared regressors.

Regressors are matched to the outcomes by period. Row numbers never pass for periods or for data.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.calendar import SPANS, Calendar
from jaxhq.data.columns import (
    Columns,
    JoinedTable,
    TableLike,
    UserTable,
    WideTable,
    as_text,
    encode,
    find_column,
    read_numbers,
    refuse_infinite,
)
from jaxhq.data.contents import Rows
from jaxhq.data.evaluator import Evaluator
from jaxhq.data.formula import Formula, parse
from jaxhq.data.long_table import Keys, combine_units, drop_missing, read_keys, unit_names
from jaxhq.data.model_matrix import model_matrix
from jaxhq.data.periods import (
    AmbiguousPeriods,
    by_time,
    encode_periods,
    names_a_period,
    parse_periods,
)
from jaxhq.errors import InputError, some, warn


class _Match(NamedTuple):
    rows: np.ndarray  # (C,) of the regressors, for each period of the outcomes; -1 for none
    note: str  # for the summary


class _Outcomes(NamedTuple):
    units: pd.Index  # (N,) sorted
    periods: pd.Index  # (C,) in time order
    y: np.ndarray  # (N, C); NaN where missing


def rows_from_wide(outcomes: WideTable, regressors: WideTable | None, formula: str | None) -> Rows:
    units, periods, y = _read_outcomes(outcomes)
    present = ~np.isnan(y)
    if not present.any():
        raise InputError("Every value in outcomes is missing.")
    calendar, matched = Calendar(periods), np.arange(len(periods))
    reading = calendar.describe()
    if regressors is None:
        regressors = pd.DataFrame(index=matched)
    else:
        regressors, (matched, note) = _matched(outcomes, regressors, calendar, present.any(axis=0))
        reading += f"; {note}"
    names = [str(name) for name in regressors.columns]
    table = UserTable(regressors)
    parsed = Formula.of_all(names) if formula is None else parse(formula, names, outcome=False)
    present &= matched >= 0
    # The regressors are computed once, as if they were one unit's, and all units share them.
    places = np.arange(len(periods), dtype=np.int32)
    keys = Keys(units[:1], calendar, unit=np.zeros_like(places), period=places, rows=slice(None))
    uses = np.broadcast_to(places, y.shape)[present]
    matrix = model_matrix(parsed, Evaluator(parsed, table, keys.rows, keys.earlier), uses)
    cells = y.size
    y, present = y[:, matrix.keep], present[:, matrix.keep]
    unit, period = (places.astype(np.int32) for places in np.nonzero(present))
    y = y[present]
    refuse_infinite("outcomes", y)
    return Rows(
        units=units,
        periods=periods[matrix.keep],
        outcome="y",
        terms=matrix.terms,
        unit=unit,
        period=period,
        y=y,
        x=matrix.x,
        common=True,
        left_out=cells - len(y),
        reading=reading,
    )


def long_from_wide(outcomes: WideTable, regressors: WideTable | None) -> JoinedTable:
    """A long table with the units' column or columns, the periods', `value` and any regressors."""
    units, periods, y = _read_outcomes(outcomes)
    unit, period = np.indices(y.shape).reshape(2, -1)
    parts = [units[unit].to_frame(index=False), periods[period].to_frame(index=False)]
    parts.append(pd.DataFrame({"value": y.ravel()}))
    if regressors is None:
        return JoinedTable(pd.concat(parts, axis=1), "")
    table, match = _matched(outcomes, regressors, Calendar(periods), ~np.isnan(y).all(axis=0))
    return JoinedTable(pd.concat([*parts, _take_rows(table, period)], axis=1), match.note)


def years_across(table: TableLike, unit: Columns) -> pd.DataFrame:
    """Periods by units, from a table with a row a unit and a column a period."""
    source, names = UserTable(table), unit_names(unit)
    parts = [encode(source.column(name), str(name)) for name in names]
    keys = [find_column(str(name), source.names) for name in names]
    others = [name for name in source.names if name not in keys]
    across = [name for name in others if names_a_period(name)]
    if not across:
        raise InputError(
            f"No column is named for a period, such as 2001 or 2001Q3. They are {some(others)}."
        )
    if ignored := [name for name in others if name not in across]:
        warn(f"These columns are not periods, and are not used: {some(ignored, 12)}.")
    parts, kept = drop_missing(parts, names)
    codes, units = combine_units(parts, names)
    if len(units) < len(codes):
        raise InputError(
            f"Each unit must have one row, but {some(units[np.bincount(codes) > 1])} are repeated. "
            "Keep one series, or add to unit the column that tells them apart."
        )
    rows = slice(None) if kept is None else kept
    cells = pd.DataFrame({name: source.column(name).array[rows] for name in across})
    cells.index = units[codes]
    periods = parse_periods(pd.Index(across), "the column names").rename("period")
    return pd.DataFrame(_numbers(cells).T, index=periods, columns=cells.index)


def _read_outcomes(outcomes: WideTable) -> _Outcomes:
    table = _by_period(outcomes, "outcomes")
    units, columns = _units(table.columns)
    return _Outcomes(units, table.index, _numbers(table.iloc[:, columns]).T)


def _matched(
    outcomes: WideTable, regressors: WideTable, calendar: Calendar, observed: np.ndarray
) -> tuple[pd.DataFrame, _Match]:
    """The regressors' row for each period of the outcomes."""
    table = _by_period(regressors, "regressors")
    match = _match_periods(calendar, Calendar(table.index), observed)
    if _are_row_numbers(outcomes.index) and _are_row_numbers(regressors.index):
        cure = either("make the periods each table's index", "give each file a column of periods")
        warn(
            f"The {len(outcomes):,} rows of the outcomes and the {len(table):,} of the regressors "
            f"have no periods, and are matched by row number. To be safe, {cure}."
        )
    return _take_rows(table, match.rows), match


def _units(columns: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The sorted units, and the column of each."""
    default = ["unit"] if columns.nlevels == 1 else [f"unit{i}" for i in range(columns.nlevels)]
    names = [d if name is None else name for name, d in zip(columns.names, default, strict=True)]
    parts = [encode(columns.get_level_values(i), "unit") for i in range(columns.nlevels)]
    if any(part.codes.min() < 0 for part in parts):
        raise InputError("A column of outcomes has no name. Name its unit, or drop it.")
    codes, units = combine_units(parts, names)
    if len(units) < len(codes):
        raise InputError(
            f"Some columns of outcomes are repeated: {some(units[np.bincount(codes) > 1])}. "
            "Give each unit one column."
        )
    return units, np.argsort(codes)


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    """Every cell as a float. Text columns are read together, for one warning in all."""
    numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    if numeric.all():
        return frame.to_numpy(np.float64, na_value=np.nan)
    values = np.empty(frame.shape)
    values[:, numeric] = frame.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)
    text = frame.iloc[:, ~numeric]

    def where(cell: int) -> str:
        row, column = divmod(cell, text.shape[1])
        period = as_text(text.index[row]).removesuffix(" 00:00:00")
        return f"row {period} of column {text.columns[column]!r}"

    cells = encode(pd.Series(text.to_numpy(object).ravel(), dtype=object), "outcomes")
    numbers = read_numbers(cells, "The table of outcomes", where, required=True)
    assert numbers is not None
    values[:, ~numeric] = numbers.reshape(text.shape)
    return values


def join_on_period(
    long: pd.DataFrame, unit: Columns, time: str, regressors: pd.DataFrame
) -> JoinedTable:
    keys, regressors = read_keys(UserTable(long), unit, time), _by_period(regressors, "regressors")
    observed = np.ones(len(keys.periods), bool)
    match = _match_periods(keys.calendar, Calendar(regressors.index), observed)
    rows = np.full(len(long), -1)
    rows[keys.rows] = match.rows[keys.period]
    both = pd.concat([long.reset_index(drop=True), _take_rows(regressors, rows)], axis=1)
    return JoinedTable(both, match.note)


def _take_rows(frame: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """The rows at these places, with a blank row for a place of -1."""
    return frame.reset_index(drop=True).reindex(places).reset_index(drop=True)


_TIME_NAMES = ("date", "time", "period", "year", "quarter", "month", "week", "yyyymm")
# What `hq.read`, pandas and R call a first column that has no name.
_NO_NAME = re.compile(r"|column1|unnamed: 0(\.\d+)?|x|\.\.\.1|index|row\.?names|#", re.IGNORECASE)
_LEAST_ROWS = 4  # from which a column's look tells what it is


def _by_period(frame: WideTable, what: str) -> pd.DataFrame:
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


def _are_row_numbers(values: pd.Index | pd.Series) -> bool:
    """Whether they have no name of their own, and count up from a small number."""
    if not _NO_NAME.fullmatch("" if values.name is None else str(values.name)):
        return False
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind != "i" or not len(values):
        return False
    return bool(values.is_unique and values.min() >= 0 and values.min() < 1000)


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a first column of them, as R and pandas write it."""
    first = frame.iloc[:, 0] if frame.shape[1] > 1 and len(frame) >= _LEAST_ROWS else None
    if first is None or not _are_row_numbers(first) or np.median(np.diff(first)) != 1:
        return frame
    warn(f"The first column, {first.name!r}, holds row numbers, and is not used.")
    return frame.iloc[:, 1:]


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
    numbered = _are_row_numbers(frame.index)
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


def _match_periods(outcomes: Calendar, regressors: Calendar, observed: np.ndarray) -> _Match:
    """`observed` (C,) marks the periods in which some unit has an outcome."""
    periods, others = outcomes.labels, regressors.labels
    spans = (
        f"The outcomes run from {periods[0]} to {periods[-1]}, and the regressors from "
        f"{others[0]} to {others[-1]}."
    )
    cure = either(
        'Index both alike; for monthly dates, use .to_period("M") on each.',
        "Check that --time names the periods, or give their spelling with --time-format.",
    )
    ours, theirs = _comparable(outcomes, regressors)
    if ours.has_duplicates or theirs.has_duplicates:
        raise InputError(f"The outcomes and regressors differ in frequency. {spans} {cure}")
    matched = theirs.get_indexer(ours)
    if not (matched[observed] >= 0).any():
        raise InputError(f"The outcomes and regressors have no period in common. {spans} {cure}")
    if len(lost := periods[(matched < 0) & observed]):
        warn(
            f"Left out {len(lost):,} of the {len(periods):,} periods of the outcomes, which the "
            f"regressors do not have: {some(lost)}. {spans}"
        )
    # A longer history of factors is ordinary, but rows in between hint at another frequency.
    found = matched[matched >= 0]
    if len(between := others[np.setdiff1d(np.arange(found.min(), found.max()), found)]):
        warn(
            f"The regressors have periods between those of the outcomes, {len(between):,} in all, "
            f"which are not used: {some(between)}. Check that both have the same frequency."
        )
    return _Match(matched, f"{len(found):,} of {len(periods):,} are matched to the regressors")


def _comparable(one: Calendar, other: Calendar) -> tuple[pd.Index, pd.Index]:
    """Both tables' periods, spelled alike."""
    if one.labels.dtype == other.labels.dtype and one.labels.isin(other.labels).all():
        return one.labels, other.labels
    both = [_times(one), _times(other)]
    stated = [times.freq for times in both if isinstance(times, pd.PeriodIndex)]
    if stated and all(isinstance(times, pd.PeriodIndex | pd.DatetimeIndex) for times in both):
        span = max(stated, key=_length)
    elif one.dates is not None and other.dates is not None:
        span = max(_own_span(one), _own_span(other), key=(*SPANS, None).index)
    else:
        return one.labels, other.labels
    if span is None:  # several periods a day
        same_clock = one.times.dtype == other.times.dtype
        return (one.times, other.times) if same_clock else (both[0], both[1])
    ours, theirs = (
        t.asfreq(span) if isinstance(t, pd.PeriodIndex) else t.to_period(span) for t in both
    )
    return ours, theirs


def _times(calendar: Calendar) -> pd.Index:
    """Dates with no zone, or pandas Periods, where the periods spell those."""
    times = calendar.times
    if times.dtype.kind == "i" and times.min() >= 1000 and times.max() < 3000:
        return pd.PeriodIndex.from_ordinals(times.to_numpy() - 1970, freq="Y")
    return times if calendar.dates is None else calendar.dates


def _length(span: pd.DateOffset) -> pd.Timedelta:
    period = pd.Period("2001-01-01", span)
    return period.end_time - period.start_time


def _own_span(calendar: Calendar) -> str | None:
    """The longest of which each date has one to itself. A month's date may be any of its days."""
    assert calendar.dates is not None
    for span in SPANS:
        spans = calendar.dates.to_period(span) if span == "M" else calendar.as_spans(span)
        if spans is not None and not spans.has_duplicates and len(spans) > 2:
            return span
    return None

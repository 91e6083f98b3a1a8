"""Tables with a row for each period: outcomes with a column a unit, and shared regressors.

Regressors are matched to the outcomes by period. Row numbers never pass for periods or for data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.calendar import SPANS, Calendar, as_periods
from jaxhq.data.columns import (
    Columns,
    JoinedTable,
    TableLike,
    UserTable,
    WideTable,
    as_text,
    encode,
    find_column,
    keep_value_labels,
    read_numbers,
    refuse_infinite,
    value_labels,
)
from jaxhq.data.contents import Rows
from jaxhq.data.evaluator import Evaluator
from jaxhq.data.formula import Formula, parse
from jaxhq.data.long_table import Keys, combine_units, drop_missing, read_keys, unit_names
from jaxhq.data.model_matrix import model_matrix
from jaxhq.data.periods import by_time, encode_periods, names_a_period, parse_periods
from jaxhq.data.wide_columns import (
    are_row_numbers,
    refuse_periods_among_columns,
    without_calendar_columns,
    without_remarks,
    without_row_numbers,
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
    notes = [calendar.describe(), *_in_row_order(outcomes)]
    if empty := int((~present.any(axis=0)).sum()):
        notes.append(f"no unit has an outcome in {empty:,} of them")
    if regressors is None:
        regressors = pd.DataFrame(index=matched)
    else:
        regressors, (matched, note) = _matched(outcomes, regressors, calendar, present)
        notes.append(note)
    if formula is None:
        regressors = without_remarks(regressors, "regressors")
    names = [str(name) for name in regressors.columns]
    if formula is None and (rates := [name for name in names if name.casefold() == "rf"]):
        warn(
            f"With no formula, {rates[0]!r} is a regressor like every other column. If it is the "
            "risk-free rate, take it off the outcomes, and name the factors in a formula."
        )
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
        reading="; ".join(notes),
    )


def long_from_wide(outcomes: WideTable, regressors: WideTable | None) -> JoinedTable:
    """A long table with the units' column or columns, the periods', `value` and any regressors."""
    units, periods, y = _read_outcomes(outcomes)
    unit, period = np.indices(y.shape).reshape(2, -1)
    parts = [units[unit].to_frame(index=False), periods[period].to_frame(index=False)]
    parts.append(pd.DataFrame({"value": y.ravel()}))
    notes = _in_row_order(outcomes)
    if regressors is not None:
        table, match = _matched(outcomes, regressors, Calendar(periods), ~np.isnan(y))
        parts.append(_take_rows(table, period))
        notes.append(match.note)
    return JoinedTable(_side_by_side(parts, [outcomes, regressors]), "; ".join(notes))


def _in_row_order(outcomes: WideTable) -> list[str]:
    """For the summary."""
    return ["the order of the rows is taken as time"] if are_row_numbers(outcomes.index) else []


def _side_by_side(parts: list[pd.DataFrame], sources: list[WideTable | None]) -> pd.DataFrame:
    """One table of the `parts`, with the value labels of the tables that they came from."""
    labels = {name: own for table in sources for name, own in value_labels(table).items()}
    return keep_value_labels(pd.concat(parts, axis=1), labels)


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
    outcomes = pd.DataFrame(_numbers(cells).T, index=periods, columns=cells.index)
    return keep_value_labels(outcomes, value_labels(table))


def _read_outcomes(outcomes: WideTable) -> _Outcomes:
    table = _by_period(outcomes, "outcomes")
    units, columns = _units(table.columns)
    return _Outcomes(units, table.index, _numbers(table.iloc[:, columns]).T)


def _matched(
    outcomes: WideTable, regressors: WideTable, calendar: Calendar, present: np.ndarray
) -> tuple[pd.DataFrame, _Match]:
    """The regressors' row for each period of the outcomes, whose cells are `present` (N, C)."""
    table = _by_period(regressors, "regressors")
    match = _match_periods(calendar, Calendar(table.index), present.sum(axis=0))
    if are_row_numbers(outcomes.index) and are_row_numbers(regressors.index):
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
    match = _match_periods(keys.calendar, Calendar(regressors.index), np.bincount(keys.period))
    rows = np.full(len(long), -1)
    rows[keys.rows] = match.rows[keys.period]
    parts = [long.reset_index(drop=True), _take_rows(regressors, rows)]
    return JoinedTable(_side_by_side(parts, [long, regressors]), match.note)


def _take_rows(frame: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """The rows at these places, with a blank row for a place of -1."""
    return frame.reset_index(drop=True).reindex(places).reset_index(drop=True)


def _by_period(frame: WideTable, what: str) -> pd.DataFrame:
    """A table with its index read as periods, in time order. `what` is "outcomes" or another."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("x" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.index, pd.MultiIndex):
        raise InputError(
            f"{what} must be a pandas DataFrame with the periods as its index, in one level. "
            "Use from_frame for long data, and from_arrays for arrays."
        )
    if what == "outcomes" and not frame.empty and not are_row_numbers(frame.index):
        frame = without_calendar_columns(frame)
    if not frame.empty:
        refuse_periods_among_columns(frame, what)
    if what == "outcomes":
        frame = without_remarks(without_row_numbers(frame), what)
    if frame.empty:
        raise InputError(f"{what} has no rows or no columns.")
    name = f"the index of {what}" if frame.index.name is None else str(frame.index.name)
    (coded,), kept = drop_missing([encode_periods(frame.index, name)], [f"period in {what}"])
    codes, periods = by_time(coded, name, frame.index.dtype)
    if len(periods) < len(codes):
        raise InputError(
            f"Some periods of {what} are repeated: {some(periods[np.bincount(codes) > 1])}. "
            "Keep one row for each. If a year and a month stand in two columns, combine them as "
            "100 * year + month."
        )
    order = np.argsort(codes)
    periods = periods.rename("period" if frame.index.name is None else frame.index.name)
    return frame.iloc[order if kept is None else kept[order]].set_axis(periods)


def _match_periods(outcomes: Calendar, regressors: Calendar, rows: np.ndarray) -> _Match:
    """`rows` (C,) counts the outcomes in each period."""
    periods, others, observed = outcomes.labels, regressors.labels, rows > 0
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
    return _Match(
        matched,
        f"{len(found):,} of {len(periods):,} are matched to the regressors, which keeps "
        f"{rows[matched >= 0].sum():,} of {rows.sum():,} rows",
    )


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
    return as_periods(calendar.times) if calendar.dates is None else calendar.dates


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

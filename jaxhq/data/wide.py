"""Rows from wide tables: periods by units, with periods by regressors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.arrays import refuse_infinite
from jaxhq.data.by_period import are_row_numbers, by_period
from jaxhq.data.column_types import read_numbers
from jaxhq.data.formulas.evaluator import Evaluator
from jaxhq.data.formulas.formula import Formula, parse
from jaxhq.data.formulas.model_matrix import model_matrix
from jaxhq.data.input_types import Columns, TableLike, WideTable
from jaxhq.data.joining import take_rows
from jaxhq.data.keys import Keys, combine_units, drop_missing, unit_names
from jaxhq.data.labels import as_text, encode
from jaxhq.data.periods.calendar import Calendar
from jaxhq.data.periods.matching import Match, match_periods
from jaxhq.data.periods.parsing import names_a_period, parse_periods
from jaxhq.data.rows import Rows
from jaxhq.data.user_table import JoinedTable, UserTable, find_column
from jaxhq.errors import InputError, some, warn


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
    return JoinedTable(pd.concat([*parts, take_rows(table, period)], axis=1), match.note)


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
    table = by_period(outcomes, "outcomes")
    units, columns = _units(table.columns)
    return _Outcomes(units, table.index, _numbers(table.iloc[:, columns]).T)


def _matched(
    outcomes: WideTable, regressors: WideTable, calendar: Calendar, observed: np.ndarray
) -> tuple[pd.DataFrame, Match]:
    """The regressors' row for each period of the outcomes."""
    table = by_period(regressors, "regressors")
    match = match_periods(calendar, Calendar(table.index), observed)
    if are_row_numbers(outcomes.index) and are_row_numbers(regressors.index):
        cure = either("make the periods each table's index", "give each file a column of periods")
        warn(
            f"The {len(outcomes):,} rows of the outcomes and the {len(table):,} of the regressors "
            f"have no periods, and are matched by row number. To be safe, {cure}."
        )
    return take_rows(table, match.rows), match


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
        return np.asarray(frame.to_numpy(np.float64, na_value=np.nan))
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

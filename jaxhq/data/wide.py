"""Rows from wide tables: periods by units, with periods by regressors."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.arrays import refuse_infinite
from jaxhq.data.columns import read_numbers
from jaxhq.data.design import design
from jaxhq.data.factors import Evaluator
from jaxhq.data.formula import Formula, parse
from jaxhq.data.keys import Keys, combine_units, drop_missing, unit_names
from jaxhq.data.labels import Coded, as_text, encode
from jaxhq.data.periods import by_time, encode_periods, parse_periods
from jaxhq.data.rows import Rows
from jaxhq.data.spacing import as_calendar
from jaxhq.data.tables import Table
from jaxhq.errors import InputError, some, warn

_TIME_NAMES = ("date", "time", "period", "year", "quarter", "month", "week", "yyyymm")


def rows_from_wide(outcomes: Any, regressors: Any, formula: str | None) -> Rows:
    outcomes = _by_period(outcomes, "outcomes")
    periods, (units, columns) = outcomes.index, _units(outcomes.columns)
    y = _numbers(outcomes.iloc[:, columns]).T  # (N, C)
    present = ~np.isnan(y)
    if not present.any():
        raise InputError("Every value in outcomes is missing.")
    if regressors is None:
        regressors = pd.DataFrame(index=periods)
        matched = np.arange(len(periods))
    else:
        regressors = _by_period(regressors, "regressors")
        matched = _align(periods, regressors.index, present.any(axis=0))
    names = [str(name) for name in regressors.columns]
    table = Table(regressors.reset_index(drop=True).reindex(matched).reset_index(drop=True))
    parsed = Formula.of_all(names) if formula is None else parse(formula, names, outcome=False)
    present &= matched >= 0
    calendar = np.arange(len(periods), dtype=np.int32)
    keys = Keys(units[:1], periods, np.zeros_like(calendar), calendar, slice(None))
    uses = np.broadcast_to(calendar, y.shape)[present]
    keep, _, x, terms = design(parsed, Evaluator(parsed, table, keys.rows, keys.earlier), uses)
    cells, y, present = y.size, y[:, keep], present[:, keep]
    unit, period = (places.astype(np.int32) for places in np.nonzero(present))
    y = y[present]
    refuse_infinite("outcomes", y)
    return Rows(units, periods[keep], "y", terms, unit, period, y, x, True, cells - len(y))


def long_from_wide(outcomes: Any, regressors: Any) -> pd.DataFrame:
    """A long table with the units' column or columns, the periods', `value` and any regressors."""
    outcomes = _by_period(outcomes, "outcomes")
    periods, (units, columns) = outcomes.index, _units(outcomes.columns)
    y = _numbers(outcomes.iloc[:, columns]).T  # (N, C)
    unit, period = np.indices(y.shape).reshape(2, -1)
    parts = [units[unit].to_frame(index=False), periods[period].to_frame(index=False)]
    parts.append(pd.DataFrame({"value": y.ravel()}))
    if regressors is not None:
        regressors = _by_period(regressors, "regressors")
        matched = _align(periods, regressors.index, ~np.isnan(y).all(axis=0))
        rows = regressors.reset_index(drop=True).reindex(matched[period])
        parts.append(rows.reset_index(drop=True))
    return pd.concat(parts, axis=1)


def years_across(table: Any, unit: str | Sequence[str]) -> pd.DataFrame:
    """Periods by units, from a table with a row a unit and a column a period."""
    source, names = Table(table), unit_names(unit)
    parts = [encode(source.column(name), str(name)) for name in names]
    others = [name for name in source.names if name not in map(str, names)]
    across = [name for name in others if _names_a_period(name)]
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


def _names_a_period(name: str) -> bool:
    """Whether a column's name is a period, and not "x1", "Unnamed: 68" or "pop2010"."""
    text = name.strip().lower()
    if re.fullmatch(r"[0-9]{1,2}[-/][0-9]{1,2}[-/][0-9]{2,4}", text):
        return True  # only all of them together can say whether the day comes first
    if re.fullmatch(r"[a-z_ ]+[-.]?[0-9]+", text):
        prefix = r"(?:x|y|yr|fy|year|_|q|h|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
        if not re.fullmatch(prefix + r"(?:(?<=[a-z]{3})[a-z]{0,6})?[-_ ]?[0-9]{4,5}", text):
            return False
    try:
        parse_periods(pd.Index([name]), name)
    except InputError:
        return False
    return True


def _by_period(frame: Any, what: str) -> pd.DataFrame:
    """A table with its index parsed and in time order."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("x" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.index, pd.MultiIndex):
        raise InputError(
            f"{what} must be a pandas DataFrame with the periods as its index, in one level. "
            "Use from_frame for long data, and from_arrays for arrays."
        )
    if frame.empty:
        raise InputError(f"{what} has no rows or no columns.")
    if frame.index.name is None and frame.index.dtype.kind == "i":
        for name in frame.columns:
            if str(name).strip().lower() in _TIME_NAMES and frame.index.min() < 1000:
                raise InputError(
                    f"{what} has the column {name!r}, and row numbers for an index. Make the "
                    f"periods the index: {what}.set_index({name!r})."
                )
    name = f"the index of {what}"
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
        return f"row {as_text(text.index[row])} of column {text.columns[column]!r}"

    cells: Coded = encode(pd.Series(text.to_numpy(object).ravel(), dtype=object), "outcomes")
    numbers = read_numbers(cells, "The table of outcomes", where, required=True)
    assert numbers is not None
    values[:, ~numeric] = numbers.reshape(text.shape)
    return values


def _align(periods: pd.Index, others: pd.Index, observed: np.ndarray) -> np.ndarray:
    """(C,) the row of the regressors for each period of the outcomes, or -1."""
    spans = (
        f"The outcomes run from {periods[0]} to {periods[-1]}, and the regressors from "
        f"{others[0]} to {others[-1]}."
    )
    cure = 'Index both alike; for monthly dates, use .to_period("M") on each.'
    ours, theirs = periods, others
    if ours.dtype != theirs.dtype:
        ours, theirs = _comparable(ours), _comparable(theirs)
        if isinstance(ours, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
            theirs = theirs.to_period(ours.freq)
        elif isinstance(theirs, pd.PeriodIndex) and isinstance(ours, pd.DatetimeIndex):
            ours = ours.to_period(theirs.freq)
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
    return matched


def _comparable(periods: pd.Index) -> pd.Index:
    """Periods as dates with no zone, or as pandas Periods, where they spell those."""
    periods = as_calendar(periods)
    if periods.dtype.kind == "i" and periods.min() >= 1000 and periods.max() < 3000:
        return pd.PeriodIndex.from_ordinals(periods.to_numpy() - 1970, freq="Y")
    return periods.tz_localize(None) if isinstance(periods, pd.DatetimeIndex) else periods

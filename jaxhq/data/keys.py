"""Each row's unit and period, and the order that sorts the rows by them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxhq.data.input_types import Columns
from jaxhq.data.labels import Coded, by_label, encode, encode_integers
from jaxhq.data.periods.calendar import Calendar
from jaxhq.data.periods.lags import earlier_rows
from jaxhq.data.periods.spellings import merge_spellings
from jaxhq.data.periods.time_order import by_time, encode_periods
from jaxhq.data.user_table import UserTable
from jaxhq.errors import InputError, counted, some, warn


@dataclass(frozen=True)
class Keys:
    """The R rows that have a unit and a period, sorted by both."""

    units: pd.Index
    calendar: Calendar
    unit: np.ndarray  # (R,) places in `units`
    period: np.ndarray  # (R,) places in the calendar
    rows: np.ndarray | slice  # (R,) places in the table
    reading: str = ""  # how the periods were read, for the summary
    as_dated: np.ndarray | None = None  # (R,) places among the dates, where several are one period

    @property
    def periods(self) -> pd.Index:
        return self.calendar.labels

    def select(self, wanted: np.ndarray) -> "Keys":
        """The rows that are `wanted` (R,), with all the units and periods."""
        rows = np.flatnonzero(wanted) if isinstance(self.rows, slice) else self.rows[wanted]
        unit, period = self.unit[wanted], self.period[wanted]
        return replace(self, unit=unit, period=period, rows=rows, as_dated=None)

    def earlier(self, steps: int) -> np.ndarray:
        """(R,) the same unit's row `steps` periods before each row, or -1."""
        return earlier_rows(self.calendar, self.unit, self.period, steps)


def unit_names(unit: object) -> list[Hashable]:
    """The `unit` argument as a list of column names."""
    names: list[Hashable] = list(unit) if isinstance(unit, list | tuple | pd.Index) else [unit]
    if not names or not all(isinstance(n, str | int) for n in names):
        raise InputError(
            'unit must name the column that tells the units apart, as in unit="firm", '
            "or be a list of such names."
        )
    if len(set(names)) < len(names):
        raise InputError(f"unit names a column twice: {some(names)}.")
    return names


def combine_units(parts: Sequence[Coded], names: Sequence[Hashable]) -> Coded:
    """Sorted units from one or more columns with nothing missing."""
    parts = [by_label(part, str(name)) for part, name in zip(parts, names, strict=True)]
    if len(parts) == 1:
        return Coded(parts[0].codes, parts[0].labels.rename(names[0]))
    codes, count = _joint(parts)
    row = np.empty(count, np.intp)  # one row of each unit, from which to take its labels
    row[codes] = np.arange(len(codes))
    levels = [part.labels for part in parts]
    return Coded(codes, pd.MultiIndex(levels, [part.codes[row] for part in parts], names=names))


def drop_missing(
    parts: list[Coded], names: Sequence[Hashable]
) -> tuple[list[Coded], np.ndarray | None]:
    """Leave out the rows that lack a key. Also gives the rows kept, or None for all."""
    lacking = [name for part, name in zip(parts, names, strict=True) if part.codes.min() < 0]
    if not lacking:
        return parts, None
    rows = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
    what = " or ".join(map(repr, lacking))
    if not len(rows):
        raise InputError(f"{what} is missing in every row. Name another column.")
    count = len(parts[0].codes) - len(rows)
    warn(f"Left out {counted(count, 'row')} with a missing {what}.")
    return [part.take(rows) for part in parts], rows


def read_keys(table: UserTable, unit: Columns, time: str | None) -> Keys:
    """Read and check the columns of units and periods. With no `time`, row order is time."""
    names = unit_names(unit)
    if not isinstance(time, str | int | None):
        raise InputError(
            'time must name one column, as in time="year". Combine a year and a month first, '
            "as 100 * year + month."
        )
    if time in names:
        raise InputError(f"{time!r} is given as both the unit and the time. Name two columns.")
    parts = [encode(table.column(name), str(name)) for name in names]
    if time is not None:
        times = table.column(time)
        parts.append(encode_periods(times, str(time)))
    parts, kept = drop_missing(parts, names if time is None else [*names, time])
    size, unit_parts = len(parts[0].codes), parts[: len(names)]
    if size > 1 and _joint(unit_parts)[1] == size:
        raise InputError(
            f"unit={unit!r} is different in each of the {size:,} rows, so no unit has two "
            "periods. It is probably a row identifier: name the column that repeats over time."
        )
    units = combine_units(unit_parts, names)
    if time is None:
        keys = _in_row_order(units)
    else:
        calendar = by_time(parts[-1], str(time), times.dtype)
        calendar = Coded(calendar.codes, calendar.labels.rename(time))
        keys = _in_time_order(units, calendar, f"({', '.join(map(str, [*names, time]))})")
        keys = _with_one_date_a_period(keys)
    return keys if kept is None else replace(keys, rows=kept[keys.rows])


def _with_one_date_a_period(keys: Keys) -> Keys:
    merged = merge_spellings(keys.calendar, keys.unit, keys.period)
    if merged is None:
        return replace(keys, reading=keys.calendar.describe())
    return replace(
        keys,
        calendar=merged.calendar,
        period=merged.places.astype(np.int32)[keys.period],
        reading=f"{merged.calendar.describe()}; {merged.note}",
        as_dated=keys.period,
    )


def _joint(parts: Sequence[Coded]) -> tuple[np.ndarray, int]:
    """Codes for the combinations that occur, in the parts' own order, and their number."""
    codes, labels = parts[0]
    for part in parts[1:]:
        codes, labels = encode_integers(codes.astype(np.int64) * len(part.labels) + part.codes)
    return codes, len(labels)


def _order(key: np.ndarray, bound: int) -> np.ndarray | slice:
    """The stable order of keys below `bound`."""
    if (key[1:] >= key[:-1]).all():
        return slice(None)
    bits = len(key).bit_length()
    if bound.bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    # Sorting values is several times quicker than argsort, so each key carries its row.
    packed = key.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(key))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def _in_row_order(units: Coded) -> Keys:
    """Each unit's rows become its periods 0, 1, 2 and so on."""
    rows = _order(units.codes, len(units.labels))
    lengths = np.bincount(units.codes)
    starts = np.cumsum(lengths) - lengths
    period = np.arange(len(units.codes)) - np.repeat(starts, lengths)
    return Keys(
        units=units.labels,
        calendar=Calendar(pd.RangeIndex(lengths.max(), name="period")),
        unit=units.codes[rows],
        period=period.astype(np.int32),
        rows=rows,
        reading="each unit's rows, in the order given",
    )


def _in_time_order(units: Coded, calendar: Coded, what: str) -> Keys:
    """Sort by unit and period, and refuse a pair that repeats. `what` names their columns."""
    width = len(calendar.labels)
    cells = len(units.labels) * width
    # The key is unit * width + period, computed in place to spare memory.
    key: np.ndarray = units.codes.astype(np.int32 if cells < 2**31 else np.int64)
    key *= width
    key += calendar.codes
    rows = _order(key, cells)
    key = key[rows]
    if (again := key[1:] == key[:-1]).any():
        repeated = np.unique(key[1:][again])
        shown = []
        for unit, period in zip(*np.divmod(repeated[:5], width), strict=True):
            label = units.labels[unit : unit + 1].tolist()[0]
            pair = (*(label if isinstance(label, tuple) else [label]), calendar.labels[period])
            shown.append(f"({some(pair, len(pair))})")
        raise InputError(
            f"Each {what} must have one row, but {len(repeated):,} "
            f"{'is' if len(repeated) == 1 else 'are'} repeated, such as {', '.join(shown)}. Drop "
            "or aggregate the repeats, or add to unit the column that tells them apart."
        )
    unit = key // width
    key -= unit * width
    return Keys(
        units=units.labels,
        calendar=Calendar(calendar.labels),
        unit=unit.astype(np.int32, copy=False),
        period=key.astype(np.int32, copy=False),
        rows=rows,
    )

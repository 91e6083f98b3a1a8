"""Each row's unit and period, and the order that sorts the rows by them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.labels import Coded, by_label, encode, encode_integers
from jaxhq.data.periods import by_time, encode_periods
from jaxhq.data.spacing import ticks
from jaxhq.data.tables import Table
from jaxhq.errors import InputError, some, warn


@dataclass(frozen=True)
class Keys:
    """The R rows that have a unit and a period, sorted by both."""

    units: pd.Index
    periods: pd.Index
    unit: np.ndarray  # (R,) places in `units`
    period: np.ndarray  # (R,) places in `periods`
    rows: np.ndarray | slice  # (R,) places in the table

    @cached_property
    def _ticks(self) -> np.ndarray:
        return ticks(self.periods)

    def earlier(self, steps: int) -> np.ndarray:
        """(R,) the same unit's row `steps` periods before each row, or -1."""
        place = pd.Index(self._ticks).get_indexer(self._ticks - steps)[self.period]
        start = self.unit.astype(np.int64) * len(self.periods)
        key, wanted = start + self.period, start + place
        found = np.searchsorted(key, wanted).clip(max=len(key) - 1)
        found[(place < 0) | (key[found] != wanted)] = -1
        possible = int((np.bincount(self.unit) - abs(steps)).clip(0).sum())
        if 2 * (have := int((found >= 0).sum())) < possible and possible >= 10:
            warn(
                f"Only {have:,} of {len(key):,} rows have a row at lag {steps} in the panel's "
                f"calendar ({some(self.periods)}). If units are observed at different dates or "
                "steps, give a time column that counts the periods you mean."
            )
        return found


def unit_names(unit: Any) -> list[Hashable]:
    """The `unit` argument as a list of column names."""
    names = list(unit) if isinstance(unit, list | tuple | pd.Index) else [unit]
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
    row = np.empty(count, np.intp)
    row[codes] = np.arange(len(codes))
    levels = [part.labels for part in parts]
    return Coded(codes, pd.MultiIndex(levels, [part.codes[row] for part in parts], names=names))


def drop_missing(parts: list[Coded], names: Sequence[Hashable]) -> tuple[list[Coded], Any]:
    """Leave out the rows that lack a key. Also gives the rows kept, or None for all."""
    lacking = [name for part, name in zip(parts, names, strict=True) if part.codes.min() < 0]
    if not lacking:
        return parts, None
    rows = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
    what = " or ".join(map(repr, lacking))
    if not len(rows):
        raise InputError(f"{what} is missing in every row. Name another column.")
    count = len(parts[0].codes) - len(rows)
    warn(f"Left out {count:,} row{'s' * (count > 1)} with a missing {what}.")
    return [part.take(rows) for part in parts], rows


def read_keys(table: Table, unit: Any, time: Any) -> Keys:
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
        rows = _order(units.codes, len(units.labels))
        lengths = np.bincount(units.codes)
        period = (np.arange(size) - np.repeat(np.cumsum(lengths) - lengths, lengths)).astype("i4")
        periods = pd.RangeIndex(lengths.max(), name="period")
        code = units.codes[rows]
    else:
        calendar = by_time(parts[-1], str(time), times.dtype)
        periods = calendar.labels.rename(time)
        rows, code, period = _sort(units, calendar, f"({', '.join(map(str, [*names, time]))})")
    return Keys(units.labels, periods, code, period, rows if kept is None else kept[rows])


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


def _sort(units: Coded, calendar: Coded, what: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """The order of the rows, and their units and periods in that order."""
    width = len(calendar.labels)
    cells = len(units.labels) * width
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
    return rows, unit.astype(np.int32, copy=False), key.astype(np.int32, copy=False)

"""Long tables, with a row for each unit and period.

`Keys` sorts the rows by both, `LongTable` makes a formula's rows, and `unit_characteristics` makes
a design matrix from the columns that do not vary within units.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxhq.advice import argument, spell
from jaxhq.data.calendar import Calendar, earlier_rows, merge_spellings
from jaxhq.data.columns import (
    MARKERS,
    NUMBER,
    Coded,
    Columns,
    Selection,
    TableLike,
    UserTable,
    by_label,
    encode,
    encode_integers,
    keep_value_labels,
    read_column,
)
from jaxhq.data.contents import Rows
from jaxhq.data.evaluator import Evaluator
from jaxhq.data.formula import Formula, parse
from jaxhq.data.model_matrix import model_matrix
from jaxhq.data.periods import (
    AmbiguousPeriods,
    by_time,
    encode_periods,
    is_named_for_time,
    parse_periods,
)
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
            f"{argument('unit')} must name the column that tells the units apart, as in "
            f"{spell({'unit': 'firm'})}, or be a list of such names."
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
            f"{argument('time')} must name one column, as in {spell({'time': 'year'})}. "
            "Combine a year and a month first, as 100 * year + month."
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
            f"{argument('unit', given=unit)} is different in each of the {size:,} rows, so no "
            "unit has two periods. It is probably a row identifier: name the column that "
            "repeats over time."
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
        reading="each unit's rows, in the order given, which is taken as time",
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
            "or aggregate the repeats, or add to unit the column that tells them apart. If a unit "
            f"has many rows a period, as a teacher has pupils, leave out {argument('time')}."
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


def rows_from_frame(
    formula: str,
    data: TableLike,
    unit: Columns,
    time: str | None,
    weights: str | None = None,
    pooled: str | None = None,
) -> Rows:
    return LongTable(formula, data, unit, time, weights, pooled).all_rows()


class LongTable:
    """A table with a row for each unit and period, and the model to be made from it."""

    def __init__(
        self,
        formula: str,
        data: TableLike,
        unit: Columns,
        time: str | None,
        weights: str | None,
        pooled: str | None = None,
    ) -> None:
        self.table, self.weights = UserTable(data), weights
        self.index = getattr(data, "index", None)  # of a pandas table's rows
        parsed = parse(formula, self.table.names, outcome=True, pooled=pooled)
        if not isinstance(weights, str | int | None):
            raise InputError(
                f"{argument('weights')} must name a column, as in {spell({'weights': 'assets'})}, "
                f"not a {type(weights).__name__}. Add the weights to the data first."
            )
        taken = _time_after_the_bar(parsed, self.table, unit) if time is None else None
        self.formula, self.time = _with_time_effects(parsed, unit, taken or time)
        self.keys = read_keys(self.table, unit, self.time)
        if taken is not None:
            self.keys = _said_to_be_time(self.keys, taken)

    def all_rows(self) -> Rows:
        rows = self.rows(self.keys)
        # A period with no complete row leaves the calendar, as if those rows had never been there.
        period, periods = Coded(rows.period, rows.periods).take(slice(None))
        left_out = rows.left_out + len(self.table) - len(self.keys.unit)
        return replace(rows, period=period, periods=periods, left_out=left_out)

    def rows(self, keys: Keys) -> Rows:
        """The model on the rows that `keys` holds, with all of its units and periods."""
        time = None if self.time is None else str(self.time)
        evaluator = Evaluator(self.formula, self.table, keys.rows, keys.earlier, keys.period, time)
        matrix = model_matrix(self.formula, evaluator)
        rows = Rows(
            units=keys.units,
            periods=keys.periods,
            outcome=self.formula.spell(self.formula.outcome or ""),
            terms=matrix.terms,
            unit=keys.unit[matrix.keep],
            period=keys.period[matrix.keep],
            y=matrix.y,
            x=matrix.x,
            left_out=len(keys.unit) - len(matrix.y),
            endogenous=matrix.endogenous,
            instruments=matrix.instruments,
            pooled=matrix.pooled,
            controls=matrix.controls,
            levels=matrix.levels,
            time_effects=self.formula.time_effects,
            period_means=self.formula.calls("period_mean"),
            reading="; ".join(filter(None, [keys.reading, self.table.joined])),
            as_dated=None if keys.as_dated is None else keys.as_dated[matrix.keep],
        )
        if self.weights is None:
            return rows
        weights = self._read_weights(np.arange(len(self.table))[keys.rows][matrix.keep])
        if zero := int((weights == 0).sum()):
            warn(f"Left out {counted(zero, 'row')} whose weight {self.weights!r} is zero.")
        return replace(rows, weights=weights).select(weights > 0)

    def by_unit(self, column: pd.Series, what: str) -> pd.Series:
        """Each unit's one value in a `column` of the table. `what` names it in an error."""
        keys, rows = self.keys, np.arange(len(column))[self.keys.rows]
        codes = _value_codes(column, str(column.name))[rows]
        chosen = _row_of_each_unit(codes, Coded(keys.unit, keys.units), what)
        return column.iloc[rows[chosen]].set_axis(keys.units)

    def _read_weights(self, complete: Selection) -> np.ndarray:
        """Those of the table's `complete` rows. The others need none."""
        name = str(self.weights)
        column = read_column(self.table.column(name), name, complete, False)
        if column.dtype != np.float64:
            raise InputError(f"The weights {name!r} must be numbers. Name another column.")
        weights = column.to_numpy(copy=True)
        faults = {"missing": np.isnan(weights), "negative": weights < 0}
        for fault, rows in (faults | {"infinite": np.isinf(weights)}).items():
            if rows.any():
                raise InputError(
                    f"The weight {name!r} is {fault} in {counted(int(rows.sum()), 'row')} that the "
                    "model uses. Mend those weights, or set them to 0 to leave the rows out."
                )
        if not weights.any():
            raise InputError(f"The weight {name!r} is zero in every row. Name another column.")
        return weights


def _time_after_the_bar(formula: Formula, table: UserTable, unit: Columns) -> str | None:
    """A lone column after the bar, if it has an order in time and never repeats within a unit."""
    if [len(columns) for columns in formula.effects] != [1]:
        return None
    name = formula.spell(formula.effects[0][0])
    parts = [encode(table.column(own), str(own)) for own in (*unit_names(unit), name)]
    known = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
    if len(known) and _joint([part.take(known) for part in parts])[1] < len(known):
        return None
    column = table.column(name)
    try:
        parse_periods(encode_periods(column, name).labels, name)
    except InputError as error:
        if not isinstance(error, AmbiguousPeriods) and not getattr(column.dtype, "ordered", False):
            return None
    return name


def _said_to_be_time(keys: Keys, name: str) -> Keys:
    """The summary always says so, and a warning does unless the column plainly holds periods."""
    if not (is_named_for_time(name) or name.lower() in ("t", "day") or keys.calendar.is_dated):
        warn(
            f"No column of periods is named, so {name!r}, after the |, is taken as time. That sets "
            "the order of the rows for lags, blocks and the two halves. To confirm it, add "
            f"{argument('time', given=name)}. Otherwise name the periods, or leave out the | and "
            f"add {argument('pooled', given=f'C({name})')}."
        )
    return replace(keys, reading=f"{name}, after the |, is taken as time: {keys.reading}")


def _with_time_effects(
    formula: Formula, unit: Columns, time: str | None
) -> tuple[Formula, str | None]:
    """The formula with the periods' own effects set apart from the others, and their column."""
    units = [str(name) for name in unit_names(unit)]
    for columns in formula.effects:
        if {formula.spell(c).casefold() for c in columns} <= {name.casefold() for name in units}:
            raise InputError(
                "Each unit already has its own intercept, so leave out "
                f"`| {formula.spell('^'.join(columns))}`. For time effects, put the column of "
                "periods after the |."
            )
    single = {formula.spell(own[0]): own for own in formula.effects if len(own) == 1}
    for name, columns in single.items():
        if time is not None and name.casefold() == str(time).casefold():
            others = tuple(own for own in formula.effects if own != columns)
            return replace(formula, effects=others, time_effects=True), name
    return formula, time


def unit_characteristics(formula_rhs: str, table: TableLike, unit: Columns | None) -> pd.DataFrame:
    """Units by terms, with a row of NaN for a unit that lacks a characteristic.

    `table` is long data or has a row a unit. A value given in only some of a unit's rows holds
    for the unit. With `unit=None`, or an unnamed index of labels, the index names the units.
    """
    source = UserTable(table)
    formula = parse(formula_rhs, source.names, outcome=False)
    names, columns = _unit_columns(source, table, unit)
    parts = [encode(column, str(name)) for column, name in zip(columns, names, strict=True)]
    parts, kept = drop_missing(parts, names)
    codes, units = combine_units(parts, names)
    rows = np.arange(len(source)) if kept is None else kept
    by_unit = pd.DataFrame(index=range(len(units)))
    for name in formula.columns:
        column = source.column(name)
        values, what = _value_codes(column, name)[rows], f"The characteristic {name!r}"
        chosen = _row_of_each_unit(values, Coded(codes, units), what)
        by_unit[name] = column.iloc[rows[chosen]].reset_index(drop=True)
    keep_value_labels(by_unit, {name: source.value_labels(name) for name in formula.columns})
    evaluator = Evaluator(formula, UserTable(by_unit), rows=slice(None), earlier=None)
    matrix = model_matrix(formula, evaluator)
    design = np.full((len(units), len(matrix.terms)), np.nan)
    design[matrix.keep] = matrix.x
    return pd.DataFrame(design, index=units, columns=list(matrix.terms))


def _row_of_each_unit(value: np.ndarray, units: Coded, what: str) -> np.ndarray:
    """(N,) a row that holds each unit's one value. `value` (R,) is a code, or -1 where missing."""
    known = np.flatnonzero(value >= 0)
    chosen = np.empty(len(units.labels), np.intp)
    chosen[units.codes] = np.arange(len(units.codes))  # any row, for a unit with no value
    owner = units.codes[known]
    chosen[owner] = known
    varying = np.unique(owner[value[known] != value[chosen][owner]])
    if len(varying):
        raise InputError(
            f"{what} varies within {len(varying):,} of the units, such as "
            f"{some(units.labels[varying[:5]])}. Give one value a unit, such as its first."
        )
    return chosen


def _unit_columns(
    source: UserTable, table: TableLike, unit: Columns | None
) -> tuple[list[Hashable], list[pd.Index | pd.Series]]:
    """The names and the values of the columns, or index levels, that tell the units apart."""
    if isinstance(table, pd.DataFrame | pd.Series):
        index = table.index
        if unit is None:
            return list(index.names), _levels(index)
        names = unit_names(unit)
        unnamed_labels = not isinstance(index, pd.RangeIndex) and set(index.names) == {None}
        in_columns = any(str(name) in source.names for name in names)
        if unnamed_labels and index.nlevels == len(names) and not in_columns:
            return names, _levels(index)
    names = unit_names(unit)
    return names, [source.column(name) for name in names]


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _value_codes(column: pd.Series, name: str) -> np.ndarray:
    """Codes of the values, where "." among numbers is missing and not a second value."""
    coded = encode(column, name)
    if coded.labels.dtype.kind == "O" and len(coded.labels):
        text = coded.labels.astype(str).str.strip().str.lower()
        marker = np.asarray(text.isin(MARKERS))
        if np.asarray(text[~marker].str.fullmatch(NUMBER)).all():
            coded = coded.keep(~marker)
    return coded.codes

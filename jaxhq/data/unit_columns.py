"""Read `cluster` and `unit_weights`, which give each unit one value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxhq.advice import argument
from jaxhq.data.columns import by_label, encode, read_column
from jaxhq.data.contents import EstimatesData, PanelData, UnitColumn
from jaxhq.data.grouping import Grouping
from jaxhq.data.long_table import LongTable
from jaxhq.errors import InputError, counted, some

# A column's name; or each row's, or each unit's, value.
ByUnit: TypeAlias = str | pd.Series | Mapping[object, object]

Contents = TypeVar("Contents", bound=PanelData | EstimatesData)


def with_unit_columns(
    grouping: Grouping[Contents],
    table: LongTable | None,
    cluster: ByUnit | None,
    unit_weights: ByUnit | None,
) -> Grouping[Contents]:
    """`table` is that of a formula. A unit that has no data needs neither value."""
    if cluster is None and unit_weights is None:
        return grouping
    places = [grouping.units.get_indexer(own.units) for own in grouping.contents]
    needed = np.zeros(len(grouping.units), bool)
    for own, members in zip(grouping.contents, places, strict=True):
        has_data = own.lengths > 0 if isinstance(own, PanelData) else ~np.isnan(own.values).any(1)
        needed[members[has_data]] = True

    rows = sum(int(own.lengths.sum()) for own in grouping.contents if isinstance(own, PanelData))
    clusters = weights = None
    if cluster is not None:
        clusters = _clusters(_each_unit("cluster", cluster, grouping.units, table, rows), needed)
    if unit_weights is not None:
        weights = _weights(
            _each_unit("unit_weights", unit_weights, grouping.units, table, rows), needed
        )

    def of(members: np.ndarray, column: UnitColumn | None) -> UnitColumn | None:
        return column and UnitColumn(column.name, column.values[members])

    contents = [
        replace(own, clusters=of(members, clusters), unit_weights=of(members, weights))
        for own, members in zip(grouping.contents, places, strict=True)
    ]
    return replace(grouping, contents=contents)


def _each_unit(
    name: str, given: ByUnit, units: pd.Index, table: LongTable | None, rows: int
) -> pd.Series:
    """The value that the argument `name` gives to each of the `units`, of so many `rows`."""
    if table is not None and isinstance(given, str | int):
        column = table.table.column(given).rename(str(given))
        return table.by_unit(column, argument(name, given=given))
    if not isinstance(given, pd.Series | Mapping):
        why = "A Panel or Estimates has no column" if isinstance(given, str) else "It cannot be"
        raise InputError(
            f"{name} must name one column of a formula's data, or be a pandas Series whose index "
            f"holds the units. {why} {given!r:.40}."
        )
    series = pd.Series(given)
    series = series.rename(name.replace("_", " ") if series.name is None else str(series.name))
    by_name = series.index.name is not None and series.index.name == units.name
    if (
        table is not None
        and table.index is not None
        and len(series) >= len(table.index) > len(units)
    ):
        if series.index.equals(table.index):
            return table.by_unit(series, name)
        if series.index.is_unique and table.index.isin(series.index).all() and not by_name:
            return table.by_unit(series.reindex(table.index), name)
    if len(series) >= rows > len(units) and series.index.dtype.kind == "i" and not by_name:
        raise InputError(
            f"{name} has {len(series):,} values, and so seems to have one for each row. Give one "
            f"for each unit, as data.groupby(unit)[column].first() does, or if it has, name its "
            f"index: {name}.rename_axis({units.name!r})."
        )
    if series.index.has_duplicates:
        twice = series.index[series.index.duplicated()][:1]
        raise InputError(f"{name} lists {some(twice)} twice. Give each unit one value.")
    if not units.isin(series.index).any():
        raise InputError(f"The index of {name} must hold the units, such as {some(units, 3)}.")
    return series.reindex(units)


def _clusters(column: pd.Series, needed: np.ndarray) -> UnitColumn:
    name = str(column.name)
    coded = encode(column, name)
    _refuse(f"The cluster {name!r} is missing", column.index[needed & (coded.codes < 0)], "")
    codes = np.zeros(len(needed), np.int32)
    codes[needed], labels = by_label(coded.take(np.flatnonzero(needed)), name)
    if len(labels) < 2:
        raise InputError(
            f"{argument('cluster', given=name)} puts all units in one cluster. Name a finer one, "
            f"or allow for shocks that hit all units by {argument('auto', '{}=True')}."
        )
    return UnitColumn(name, codes)


def _weights(column: pd.Series, needed: np.ndarray) -> UnitColumn:
    name = str(column.name)
    numbers = read_column(column, name, np.flatnonzero(needed), False)
    if numbers.dtype != np.float64:
        raise InputError(f"The unit weights {name!r} must be numbers. Name another column.")
    weights = np.zeros(len(needed))
    weights[needed] = numbers
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "infinite": np.isinf(weights)}
    for fault, units in faults.items():
        cause, cure = f"The unit weight {name!r} is {fault}", " A weight of 0 leaves a unit out."
        _refuse(cause, column.index[units], cure)
    if not weights.any():
        raise InputError(f"The weight {name!r} is zero for every unit. Name another column.")
    return UnitColumn(name, weights / weights.max())


def _refuse(cause: str, units: pd.Index, cure: str) -> None:
    if len(units):
        raise InputError(
            f"{cause} for {counted(len(units), 'unit')}, such as {some(units, 3)}. Mend those, or "
            f"drop their rows.{cure}"
        )

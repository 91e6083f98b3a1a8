"""A design matrix with a row a unit, from columns that do not vary within units."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxhq.data.column_types import MARKERS
from jaxhq.data.formulas.evaluator import Evaluator
from jaxhq.data.formulas.formula import parse
from jaxhq.data.formulas.model_matrix import model_matrix
from jaxhq.data.input_types import Columns, TableLike
from jaxhq.data.keys import combine_units, drop_missing, unit_names
from jaxhq.data.labels import NUMBER, Coded, encode
from jaxhq.data.user_table import UserTable
from jaxhq.errors import InputError, some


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
        chosen = _row_of_each_unit(_value_codes(column, name)[rows], Coded(codes, units), name)
        by_unit[name] = column.iloc[rows[chosen]].reset_index(drop=True)
    evaluator = Evaluator(formula, UserTable(by_unit), rows=slice(None), earlier=None)
    matrix = model_matrix(formula, evaluator)
    values = np.full((len(units), len(matrix.terms)), np.nan)
    values[matrix.keep] = matrix.x
    return pd.DataFrame(values, index=units, columns=list(matrix.terms))


def _row_of_each_unit(value: np.ndarray, units: Coded, name: str) -> np.ndarray:
    """(N,) a row that holds each unit's one value. `value` (R,) is a code, or -1 where missing."""
    known = np.flatnonzero(value >= 0)
    chosen = np.empty(len(units.labels), np.intp)
    chosen[units.codes] = np.arange(len(units.codes))  # any row, for a unit with no value
    owner = units.codes[known]
    chosen[owner] = known
    varying = np.unique(owner[value[known] != value[chosen][owner]])
    if len(varying):
        raise InputError(
            f"The characteristic {name!r} varies within {len(varying):,} of the units, such as "
            f"{some(units.labels[varying[:5]])}. Give one value a unit, such as its mean or its "
            "first."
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

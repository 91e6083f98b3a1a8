"""A design matrix with a row a unit, from columns that do not vary within units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.columns import MARKERS
from jaxhq.data.design import design
from jaxhq.data.factors import Evaluator
from jaxhq.data.formula import TOKEN, parse
from jaxhq.data.keys import combine_units, drop_missing, unit_names
from jaxhq.data.labels import NUMBER, encode
from jaxhq.data.tables import Table
from jaxhq.errors import InputError, some


def unit_characteristics(
    formula_rhs: str, table: Any, unit: str | Sequence[str] | None
) -> pd.DataFrame:
    """Units by terms, with a row of NaN for a unit that lacks a characteristic.

    `table` is long data or has a row a unit. A value given in only some of a unit's rows holds
    for the unit. With `unit=None`, or an unnamed index of labels, the index names the units.
    """
    source = Table(table)
    formula = parse(formula_rhs, source.names, outcome=False)
    names, columns = _unit_columns(source, table, unit)
    parts = [encode(column, str(name)) for column, name in zip(columns, names, strict=True)]
    parts, kept = drop_missing(parts, names)
    codes, units = combine_units(parts, names)
    rows = np.arange(len(source)) if kept is None else kept
    by_unit = pd.DataFrame(index=range(len(units)))
    tokens = (match[0] for factor in formula.factors for match in TOKEN.finditer(factor))
    for name in dict.fromkeys(map(formula.spell, tokens)):
        column = source.column(name)
        value = _value_codes(column, name)[rows]
        known = np.flatnonzero(value >= 0)
        chosen = np.empty(len(units), np.intp)
        chosen[codes] = np.arange(len(codes))
        chosen[codes[known]] = known
        if len(varies := np.unique(codes[known][value[known] != value[chosen][codes[known]]])):
            raise InputError(
                f"The characteristic {name!r} varies within {len(varies):,} of the units, such as "
                f"{some(units[varies[:5]])}. Give one value a unit, such as its mean or its first."
            )
        by_unit[name] = column.iloc[rows[chosen]].reset_index(drop=True)
    keep, _, x, terms = design(formula, Evaluator(formula, Table(by_unit), slice(None), None))
    values = np.full((len(units), len(terms)), np.nan)
    values[keep] = x
    return pd.DataFrame(values, index=units, columns=list(terms))


def _unit_columns(source: Table, table: Any, unit: Any) -> tuple[list, list]:
    index = table.index if isinstance(table, pd.DataFrame | pd.Series) else None
    if unit is None and index is not None:
        return list(index.names), [index.get_level_values(i) for i in range(index.nlevels)]
    names = unit_names(unit)
    if (
        index is not None
        and not isinstance(index, pd.RangeIndex)
        and list(index.names) == [None] * len(names)
        and not any(str(name) in source.names for name in names)
    ):
        return names, [index.get_level_values(i) for i in range(index.nlevels)]
    return names, [source.column(name) for name in names]


def _value_codes(column: pd.Series, name: str) -> np.ndarray:
    """Codes of the values, where "." among numbers is missing and not a second value."""
    coded = encode(column, name)
    if coded.labels.dtype.kind == "O" and len(coded.labels):
        text = coded.labels.astype(str).str.strip().str.lower()
        marker = np.asarray(text.isin(MARKERS))
        if np.asarray(text[~marker].str.fullmatch(NUMBER)).all():
            coded = coded.keep(~marker)
    return coded.codes

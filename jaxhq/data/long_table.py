"""Rows from a long table and a formula."""

from dataclasses import replace

import numpy as np

from jaxhq.data.column_types import Selection, read_column
from jaxhq.data.formulas.evaluator import Evaluator
from jaxhq.data.formulas.formula import parse
from jaxhq.data.formulas.model_matrix import model_matrix
from jaxhq.data.input_types import Columns, TableLike
from jaxhq.data.keys import Keys, read_keys, unit_names
from jaxhq.data.labels import Coded
from jaxhq.data.rows import Rows
from jaxhq.data.user_table import UserTable
from jaxhq.errors import InputError, counted, warn


def rows_from_frame(
    formula: str, data: TableLike, unit: Columns, time: str | None, weights: str | None = None
) -> Rows:
    return LongTable(formula, data, unit, time, weights).all_rows()


class LongTable:
    """A table with a row for each unit and period, and the model to be made from it."""

    def __init__(
        self, formula: str, data: TableLike, unit: Columns, time: str | None, weights: str | None
    ) -> None:
        self.table, self.weights = UserTable(data), weights
        self.formula = parse(formula, self.table.names, outcome=True)
        if not isinstance(weights, str | int | None):
            raise InputError(
                f'weights must name a column, as in weights="assets", not a '
                f"{type(weights).__name__}. Add the weights to the data first."
            )
        self.keys = read_keys(self.table, unit, _time_column(self.formula.effects, unit, time))

    def all_rows(self) -> Rows:
        rows = self.rows(self.keys)
        # A period with no complete row leaves the calendar, as if those rows had never been there.
        period, periods = Coded(rows.period, rows.periods).take(slice(None))
        left_out = rows.left_out + len(self.table) - len(self.keys.unit)
        return replace(rows, period=period, periods=periods, left_out=left_out)

    def rows(self, keys: Keys) -> Rows:
        """The model on the rows that `keys` holds, with all of its units and periods."""
        evaluator = Evaluator(self.formula, self.table, keys.rows, keys.earlier, keys.period)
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
            time_effects=self.formula.effects is not None,
            reading="; ".join(filter(None, [keys.reading, self.table.joined])),
            as_dated=None if keys.as_dated is None else keys.as_dated[matrix.keep],
        )
        if self.weights is None:
            return rows
        weights = self._read_weights(np.arange(len(self.table))[keys.rows][matrix.keep])
        if zero := int((weights == 0).sum()):
            warn(f"Left out {counted(zero, 'row')} whose weight {self.weights!r} is zero.")
        return replace(rows, weights=weights).select(weights > 0)

    def _read_weights(self, complete: Selection) -> np.ndarray:
        """Those of the table's `complete` rows. The others need none."""
        name = str(self.weights)
        column = read_column(self.table.column(name), name, complete, False)
        if column.dtype != np.float64:
            raise InputError(f"The weights {name!r} must be numbers. Name another column.")
        weights: np.ndarray = column.to_numpy()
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


def _time_column(effects: str | None, unit: Columns, time: str | None) -> str | None:
    """A formula's time effects name the column of periods, if `time` does not."""
    if effects is None:
        return time
    if effects.casefold() in (str(name).casefold() for name in unit_names(unit)):
        raise InputError(
            f"Each unit already has its own intercept, so leave out `| {effects}`. For time "
            "effects, put the column of periods after the |."
        )
    if time is not None and str(time).casefold() != effects.casefold():
        raise InputError(
            f"The effects after the | must be those of the periods, {time!r}, and not of "
            f"{effects!r}. Write `| {time}`, or give each unit its own with C({effects})."
        )
    return effects

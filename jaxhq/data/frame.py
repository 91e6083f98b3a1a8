"""Rows from a long table and a formula."""

from collections.abc import Sequence
from typing import Any

from jaxhq.data.design import design
from jaxhq.data.factors import Evaluator
from jaxhq.data.formula import parse
from jaxhq.data.keys import read_keys
from jaxhq.data.labels import Coded
from jaxhq.data.rows import Rows
from jaxhq.data.tables import Table


def rows_from_frame(formula: str, data: Any, unit: str | Sequence[str], time: str | None) -> Rows:
    table = Table(data)
    parsed = parse(formula, table.names, outcome=True)
    keys = read_keys(table, unit, time)
    keep, y, x, terms = design(parsed, Evaluator(parsed, table, keys.rows, keys.earlier))
    # A period with no complete row leaves the calendar, as if those rows had never been there.
    period, periods = Coded(keys.period, keys.periods).take(keep)
    outcome = parsed.spell(parsed.outcome or "")
    return Rows(
        keys.units, periods, outcome, terms, keys.unit[keep], period, y, x,
        left_out=len(table) - len(y),
    )  # fmt: skip

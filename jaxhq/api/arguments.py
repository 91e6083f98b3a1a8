"""Checks on the arguments that estimators share."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from jaxhq.advice import command, either, spell
from jaxhq.data.columns import Columns, TableLike, same_but_for_case
from jaxhq.data.contents import EstimatesData, PanelData
from jaxhq.data.grouping import By, Grouping, split_estimates, split_panel, split_table
from jaxhq.data.long_table import LongTable
from jaxhq.data.panel import Estimates, Panel, check_min_periods, estimates_data, panel_data
from jaxhq.data.unit_columns import ByUnit, with_unit_columns
from jaxhq.errors import InputError, check_count, nearest, some
from jaxhq.limits import MAX_DRAWS, MAX_POINTS
from jaxhq.results.result import as_printed

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

Numbers: TypeAlias = float | Sequence[float] | np.ndarray
Terms: TypeAlias = str | Sequence[str] | None
Stated = TypeVar("Stated")


def model_groups(
    model: str | Panel | Estimates,
    data: TableLike | None,
    unit: Columns | None,
    time: str | None,
    weights: str | None,
    min_periods: int | None,
    by: By | None = None,
    *,
    pooled: str | None = None,
    cluster: ByUnit | None = None,
    unit_weights: ByUnit | None = None,
) -> Grouping[PanelData | EstimatesData]:
    """What an estimator's first arguments hold, in the groups of `by`. With none, in one group."""
    if isinstance(model, str):
        if data is None or unit is None:
            example = either('("y ~ x", data, unit="firm", time="year")', "--unit firm --time year")
            raise InputError(f"A formula needs its data and the column of units, as in {example}.")
        table = LongTable(model, data, unit, time, weights, pooled)
        groups = _of_table(table, check_min_periods(min_periods), by)
        return with_unit_columns(groups, table, cluster, unit_weights)

    if not isinstance(model, Panel | Estimates):
        raise InputError(
            f'The first argument must be a formula such as "y ~ x", or a Panel, not '
            f"{type(model).__name__}. For arrays, see hq.Panel.from_arrays."
        )
    holder = "A Panel" if isinstance(model, Panel) else either("hq.Estimates", "--estimates")
    if data is not None or unit is not None or time is not None:
        raise InputError(f"{holder} holds its own data. Leave out data, unit and time.")
    if weights is not None or min_periods is not None or pooled is not None:
        raise InputError(
            f"{holder} takes no weights or min_periods here, and no pooled terms. Give them "
            "beside a formula, or to hq.Panel.from_frame."
        )
    if isinstance(model, Panel):
        return with_unit_columns(_split(panel_data(model), by), None, cluster, unit_weights)
    estimates = estimates_data(model)
    given = Grouping([estimates], estimates.units) if by is None else split_estimates(estimates, by)
    return with_unit_columns(given, None, cluster, unit_weights)


def panel_groups(
    model: str | Panel | Estimates,
    data: TableLike | None,
    unit: Columns | None,
    time: str | None,
    weights: str | None,
    min_periods: int | None,
    by: By | None = None,
    *,
    pooled: str | None = None,
) -> Grouping[PanelData]:
    """The same, for a method that takes neither estimates nor instruments."""
    if isinstance(model, Estimates):
        raise InputError("This method needs raw data. Pass a formula or a Panel, not Estimates.")
    groups = model_groups(model, data, unit, time, weights, min_periods, by, pooled=pooled)
    panels = cast(Grouping[PanelData], groups)
    if panels.contents[0].instruments:
        refusing = ", ".join(map(command, ("luck", "coverage", "rank_coefficients")))
        others = ", ".join(map(command, ("quantiles", "distribution", "moments")))
        raise InputError(
            f"{refusing} and {command('fe_quantreg')} take no instruments. Use {others} or "
            f"{command('shrink')} by itself."
        )
    return panels


def _of_table(table: LongTable, min_periods: int, by: By | None) -> Grouping[PanelData]:
    if isinstance(by, str | int):
        return split_table(table, table.table.column(by), str(by), min_periods)
    if isinstance(by, pd.Series) and by.index.equals(table.index):
        return split_table(table, by, "the group" if by.name is None else str(by.name), min_periods)
    return _split(panel_data(Panel(table.all_rows(), min_periods)), by)


def _split(panel: PanelData, by: By | None) -> Grouping[PanelData]:
    return Grouping([panel], panel.units) if by is None else split_panel(panel, by)


def check_points(name: str, points: Numbers) -> np.ndarray:
    """The finite numbers in `points`, sorted, each once."""
    try:
        given = np.asarray(points)
    except ValueError:  # ragged
        given = np.empty(0)
    if given.dtype.kind not in "iuf" or given.ndim > 1 or not given.size:
        raise InputError(f"{name} must be a number or a list of numbers, not {points!r:.80}.")
    if given.size > MAX_POINTS:
        raise InputError(f"{name} has {given.size:,} values. Give {MAX_POINTS:,} at most.")
    if given.dtype == np.float32:  # its 0.1 is 0.10000000149, which has another rank
        given = given.astype(str)
    values = np.unique(given.astype(np.float64))
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite, not {some(values[~np.isfinite(values)])}.")
    return values


def check_tau(tau: Numbers) -> np.ndarray:
    levels = check_points("tau", tau)
    if len(outside := levels[(levels <= 0) | (levels >= 1)]):
        shown = ", ".join(f"{level:g}" for level in outside[:5])
        raise InputError(f"tau must lie between 0 and 1, not at {shown}. The median is 0.5.")
    return levels


def check_terms(terms: Terms, known: Sequence[str]) -> np.ndarray:
    """The places of `terms` among the model's, in the model's order. None takes all."""
    if terms is None:
        return np.arange(len(known))
    wanted = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not wanted:
        raise InputError(f"terms is empty. Choose from {some(known, 12)}.")
    found = [
        same_but_for_case(as_printed(term, known), known) if isinstance(term, str) else None
        for term in wanted
    ]
    if None in found:
        term = wanted[found.index(None)]
        raise InputError(f"The model has no term {term!r}. {nearest(term, known)}")
    return np.flatnonzero([term in found for term in known])


def or_auto(stated: Stated, auto: object) -> Stated | str:
    """An argument as `stated`, or "auto" if it is None and the call has `auto=True`."""
    if not isinstance(auto, bool | np.bool_):
        raise InputError(f"auto must be True or False, not {auto!r}.")
    return "auto" if auto and stated is None else stated


def check_null(null: object, otherwise: str = "") -> float:
    """`otherwise` names what else it may be."""
    if isinstance(null, bool) or not isinstance(null, Real) or not math.isfinite(null):
        raise InputError(f"null must be one finite number{otherwise}, not {null!r}.")
    return float(null)


def check_draws(draws: object) -> int:
    count = check_count("draws", draws, 0, MAX_DRAWS)
    if count == 1:
        raise InputError(f"One draw has no spread. Use {spell({'draws': 999})}, say.")
    return count

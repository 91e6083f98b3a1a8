"""Split a model into the groups of units, or of periods, that `by` names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from jaxhq.advice import argument, command, either
from jaxhq.data.columns import Coded, by_label, encode
from jaxhq.data.contents import EstimatesData, PanelData, Rows
from jaxhq.data.digest import digest
from jaxhq.data.long_table import LongTable
from jaxhq.errors import InputError, about, counted, some, warn

_MAX_GROUPS = 20

# A column's name; or each row's, unit's or period's group.
By: TypeAlias = str | pd.Series | Mapping[object, object]

Contents = TypeVar("Contents", bound=PanelData | EstimatesData, covariant=True)
Value = TypeVar("Value")


@dataclass(frozen=True)
class Grouping(Generic[Contents]):
    """G models with the same terms. Without `by` there is one, and it has no label.

    Groups of units share one calendar, and groups of periods one list of units.
    """

    contents: list[Contents]  # (G,)
    units: pd.Index  # of all the groups
    name: str | None = None
    labels: pd.Index | None = None  # (G,) sorted, or in the order of their categories
    of_periods: bool = False
    rows_left_out: int = 0  # for a missing value, besides those that a group counts

    def each(self, work: Callable[..., Value], *columns: Iterable[object]) -> list[Value]:
        """`work` on each group's entries in `columns`. Its messages say which group it is."""
        done = []
        for place, entries in enumerate(zip(*columns, strict=True)):
            with about(
                None if self.labels is None else f"Where {self.name} is {self.labels[place]}"
            ):
                done.append(work(*entries))
        return done

    def digest(self) -> str:
        """A fingerprint of all the groups' numbers."""
        return " ".join(map(digest, self.contents))

    def on_shared_units(
        self, fit: Callable[[Contents], Value], kept: Callable[[Value], np.ndarray]
    ) -> list[Value]:
        """`fit` each group. Groups of periods keep only the units that are `kept` in them all."""
        fits = self.each(fit, self.contents)
        if not self.of_periods:
            return fits
        masks = np.array([kept(own) for own in fits])
        if (masks == masks[0]).all():
            return fits
        barred = masks & ~masks.all(0)
        pairs = zip(self.contents, barred, strict=True)
        return self.each(fit, [replace(cast(PanelData, panel), barred=own) for panel, own in pairs])


def split_table(
    table: LongTable, column: pd.Series, name: str, min_periods: int
) -> Grouping[PanelData]:
    """`column` has each of the table's rows' group. The formula sees one group at a time."""
    keys = table.keys
    groups = _groups(column.iloc[keys.rows], name, "row")
    by_unit, varying_units = _one_each(groups.codes, keys.unit, len(keys.units))
    _, varying_periods = _one_each(groups.codes, keys.period, len(keys.periods))
    if varying_units.any() and varying_periods.any():
        raise InputError(
            f"{argument('by', given=name)} must be constant within each unit, or within each "
            f"period. It changes within units such as {some(keys.units[varying_units][:3])}, and "
            f"within periods such as {some(keys.periods[varying_periods][:3])}. Give each unit one "
            "group, such as its first."
        )
    lost = len(table.table) - int((groups.codes >= 0).sum())
    empty: Grouping[PanelData] = Grouping(
        [], keys.units, name, groups.labels, bool(varying_units.any()), lost
    )
    parts = [keys.select(groups.codes == place) for place in range(len(groups.labels))]
    return _filled(empty, empty.each(table.rows, parts), by_unit, min_periods)


def split_panel(panel: PanelData, by: By) -> Grouping[PanelData]:
    given, name = _as_series(by)
    of_periods = _names_periods(given, panel.units, panel.periods)
    labels, noun = (panel.periods, "period") if of_periods else (panel.units, "unit")
    groups = _groups(given.reindex(labels), name, noun)
    rows = replace(panel.rows(), left_out=0)
    of_rows = groups.codes[rows.period if of_periods else rows.unit]
    parts = [rows.select(of_rows == place) for place in range(len(groups.labels))]
    lost = panel.rows_left_out + int((of_rows < 0).sum())
    empty: Grouping[PanelData] = Grouping([], panel.units, name, groups.labels, of_periods, lost)
    return _filled(empty, parts, groups.codes, panel.min_periods)


def split_estimates(estimates: EstimatesData, by: By) -> Grouping[EstimatesData]:
    given, name = _as_series(by)
    _names_periods(given, estimates.units, None)
    groups = _groups(given.reindex(estimates.units), name, "unit")
    contents = []
    for place, label in enumerate(groups.labels):
        own = groups.codes == place
        _require_units(name, label, int(own.sum()))
        values, std_errors = estimates.values[own], estimates.std_errors[own]
        contents.append(EstimatesData(estimates.units[own], estimates.terms, values, std_errors))
    return Grouping(contents, estimates.units, name, groups.labels)


def _groups(column: pd.Series, name: str, noun: str) -> Coded:
    """The groups in order, for each of some rows, units or periods (the `noun`)."""
    coded = encode(column, name)
    count = len(coded.labels)
    if count < 2:
        found = f"only {some(coded.labels)}" if count else "no value"
        raise InputError(
            f"{argument('by', given=name)} has {found}, so there are no groups to compare. "
            "Leave it out."
        )
    if count > _MAX_GROUPS:
        cure = either(
            "Merge them into a few, as pandas.qcut does",
            f'Make two with a condition, as in --by "{name} > {coded.labels[count // 2]}"',
        )
        raise InputError(
            f"{argument('by', given=name)} has {count:,} groups, and the limit is {_MAX_GROUPS}. "
            f"{cure}; for a number, see {command('conditional_quantiles')}."
        )
    if lacking := int((coded.codes < 0).sum()):
        warn(f"Left out {counted(lacking, noun)} with a missing {name!r}.")
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return coded if ordered else by_label(coded, name)


def _one_each(group: np.ndarray, owner: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` owners of rows (R,): a group of its rows or -1, and whether they vary."""
    group, owner = group[group >= 0], owner[group >= 0]
    chosen = np.full(count, -1)
    chosen[owner] = group
    return chosen, np.bincount(owner, group != chosen[owner], count) > 0


def _filled(
    empty: Grouping[PanelData], parts: list[Rows], by_unit: np.ndarray, min_periods: int
) -> Grouping[PanelData]:
    """With a panel for each group's rows. Groups of units have their members in `by_unit` (N,)."""
    assert empty.labels is not None
    used = [np.bincount(rows.period, minlength=len(rows.periods)) > 0 for rows in parts]
    panels = []
    for place, (label, rows) in enumerate(zip(empty.labels, parts, strict=True)):
        if differing := set(rows.terms) ^ set(parts[0].terms):
            raise InputError(
                f"The groups of {empty.name!r} must have the same terms, but only some have "
                f"{some(sorted(differing))}. Merge the categories that a group lacks."
            )
        _require_units(empty.name, label, int((np.bincount(rows.unit) > 0).sum()))
        if empty.of_periods:
            rows = rows.among(np.ones(len(rows.units), bool), used[place])
        else:
            rows = rows.among(by_unit == place, np.any(used, axis=0))
        panels.append(PanelData.from_rows(rows, min_periods))
    return replace(empty, contents=panels)


def _require_units(name: str | None, label: object, units: int) -> None:
    if units < 2:
        raise InputError(
            f"The group where {name} is {label} has {counted(units, 'unit')}, too few to describe. "
            "Merge it with another, or set it to missing."
        )


def _as_series(by: By) -> tuple[pd.Series, str]:
    if not isinstance(by, pd.Series | Mapping):
        raise InputError(
            "by must name a column of a formula's data, or be a pandas Series of groups whose "
            f"index holds the units or the periods. A Panel or Estimates has no column {by!r:.40}."
        )
    given = pd.Series(by)
    if given.index.has_duplicates:
        twice = given.index[given.index.duplicated()][:1]
        raise InputError(f"by lists {some(twice)} twice. Give each unit or period one group.")
    return given, "the group" if given.name is None else str(given.name)


def _names_periods(given: pd.Series, units: pd.Index, periods: pd.Index | None) -> bool:
    """Whether the index of `given` holds the periods, and not the units."""
    has_units = bool(units.isin(given.index).all())
    has_periods = periods is not None and bool(periods.isin(given.index).all())
    if not has_units and not has_periods:
        lacking = f"the units {some(units[~units.isin(given.index)], 3)}"
        if periods is not None:
            lacking += f", and the periods {some(periods[~periods.isin(given.index)], 3)}"
        raise InputError(
            f"The index of by must hold every unit or every period. It lacks {lacking}. Add the "
            "ones that you mean; a missing value leaves one out."
        )
    if periods is None or has_units != has_periods:
        return has_periods
    # Numbered units and periods have labels in common.
    if given.index.name in (units.name, periods.name) and units.name != periods.name:
        return bool(given.index.name == periods.name)
    if len(units) == len(periods) or len(given) not in (len(units), len(periods)):
        raise InputError(
            "The index of by could hold the units or the periods. Name it as the panel does: "
            f"by.rename_axis({units.name!r}) or by.rename_axis({periods.name!r})."
        )
    return len(given) == len(periods)

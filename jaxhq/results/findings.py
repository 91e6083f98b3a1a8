"""What an estimator hands to a result. Several groups' are stacked, with the key `group`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy


@dataclass(frozen=True)
class Findings:
    """R estimates with their B replicates, and all that is said of them. Plain data only."""

    method: str  # the estimator's name
    title: str
    keys: pd.DataFrame  # (R, key columns), the first of which is "term"
    estimate: np.ndarray  # (R,)
    replicates: np.ndarray  # (B, R), shifted so that a deviation is replicate - estimate
    tables: dict[str, pd.DataFrame]  # unit_estimates, unit_std_errors, dropped and a method's own
    diagnostics: dict[str, Any]  # anything that JSON can hold
    notes: tuple[str, ...] = ()  # lines for the summary
    std_error: np.ndarray | None = None  # (R,), where it is not the replicates' standard deviation
    interval: str = "symmetric"  # the method's own
    noise_bias: np.ndarray | None = None  # (R,) what noise adds to an estimate with no correction
    # (R,) where the intervals are Student's. The 95% one is still ± 1.96 `std_error`, unless the
    # diagnostic `student` says that `std_error` does not hold `student_factor`.
    freedom: np.ndarray | None = None

    @property
    def axis(self) -> str:
        """The key column along which a curve runs."""
        return str(self.keys.columns.drop("design", errors="ignore")[-1])

    def curves(self) -> list[np.ndarray]:
        """The rows of each curve, in order along the axis."""
        others = list(self.keys.columns.drop(self.axis))
        return list(self.keys.groupby(others, sort=False).indices.values())


def student_factor(freedom: np.ndarray) -> np.ndarray:
    """Student's 97.5% point over the normal's."""
    return scipy.special.stdtrit(freedom, 0.975) / scipy.special.ndtri(0.975)


def key_table(**columns: Sequence[object] | np.ndarray | pd.Index) -> pd.DataFrame:
    """Every combination of the values of `columns`; the last varies fastest."""
    return pd.MultiIndex.from_product(list(columns.values()), names=list(columns)).to_frame(False)


# These tables have a column for the group. The others have it as their index's first level.
_LISTS = ("dropped", "density")
_ADDED = ("redrawn_resamples", "failed_resamples", "resumed_draws", "out_of_memory_retries")


def stack(
    groups: Sequence[Findings], labels: pd.Index, name: str, *, of_periods: bool, rows_left_out: int
) -> Findings:
    """The `groups` have the same keys, and their replicates were drawn jointly."""
    first = groups[0]
    keys = pd.concat([first.keys] * len(groups), ignore_index=True)
    keys.insert(1, "group", labels.repeat(len(first.keys)))
    order = np.argsort(pd.factorize(keys["term"])[0], kind="stable")
    replicates = np.concatenate(_in_the_same_draws(groups), axis=1)[:, order]

    def joined(name: str) -> np.ndarray | None:
        arrays = [getattr(found, name) for found in groups]
        return None if arrays[0] is None else np.concatenate(arrays)[order]

    names = [f"{name} is {label}" for label in labels]
    sizes = _sizes([found.diagnostics for found in groups], of_periods, rows_left_out)
    shared = {
        fact: value
        for fact, value in first.diagnostics.items()
        if all(found.diagnostics.get(fact) == value for found in groups)
    }
    if not of_periods:  # groups may share some clusters, so only each one's own count is known
        shared.pop("clusters", None)
    overview = _overview(groups, labels, of_periods)
    own = {
        "by": name,
        "groups_of": "periods" if of_periods else "units",
        "groups": {str(label): f.diagnostics for label, f in zip(labels, groups, strict=True)},
        "draws": len(replicates),
        "checks": _checks(groups, names),
        "remarks": [overview, *_notes([f.diagnostics["remarks"] for f in groups], names)],
    }
    return replace(
        first,
        title=f"{first.title}, by {name}",
        keys=keys.iloc[order].reset_index(drop=True),
        estimate=np.concatenate([found.estimate for found in groups])[order],
        replicates=replicates,
        std_error=joined("std_error"),
        noise_bias=joined("noise_bias"),
        freedom=joined("freedom"),
        tables={table: _stacked(groups, labels, table) for table in first.tables},
        diagnostics=shared | sizes | own,
        notes=(overview, *_notes([found.notes for found in groups], names)),
    )


def tables_by_group(found: Findings) -> list[tuple[object, Findings]]:
    """Each group's label, with the findings as they are but for that group's tables.

    Without groups there is one entry, whose label is None.
    """
    if "by" not in found.diagnostics:
        return [(None, found)]
    return [
        (label, replace(found, tables={n: _of_group(t, n, label) for n, t in found.tables.items()}))
        for label in found.tables["unit_estimates"].index.unique(0)
    ]


def _stacked(groups: Sequence[Findings], labels: pd.Index, name: str) -> pd.DataFrame:
    tables = [found.tables[name] for found in groups]
    if name not in _LISTS:
        return pd.concat(tables, keys=labels, names=["group"])
    filled = [table for table in tables if len(table)] or tables[:1]
    table = pd.concat(filled, ignore_index=True)
    table.insert(0, "group", labels.repeat([len(own) for own in tables]))
    return table


def _of_group(table: pd.DataFrame, name: str, label: object) -> pd.DataFrame:
    if name in _LISTS:
        return table[table["group"] == label].drop(columns="group")
    return table[table.index.get_level_values(0) == label].droplevel(0)


def _in_the_same_draws(groups: Sequence[Findings]) -> list[np.ndarray]:
    """Each group's replicates, without the draws for which any group has no solution."""
    unsolved = [found.diagnostics.get("unsolved_draws", []) for found in groups]
    draws = len(groups[0].replicates) + len(unsolved[0])
    solved = np.array([~np.isin(np.arange(draws), own) for own in unsolved])
    everywhere = np.logical_and.reduce(solved)
    return [found.replicates[everywhere[own]] for found, own in zip(groups, solved, strict=True)]


def _sizes(facts: list[dict[str, Any]], of_periods: bool, rows_left_out: int) -> dict[str, int]:
    """Those of the groups together. `min_periods` and `max_periods` are within a group."""
    apart = ("periods",) if of_periods else ("units", "units_dropped")
    added = ("rows", "rows_left_out", *apart, *_ADDED)
    sizes = {name: sum(own[name] for own in facts) for name in added if name in facts[0]}
    if "rows" in sizes:
        sizes["rows_left_out"] += rows_left_out
        sizes["min_periods"] = min(own["min_periods"] for own in facts)
        sizes["max_periods"] = max(own["max_periods"] for own in facts)
    return sizes


def _checks(groups: Sequence[Findings], names: list[str]) -> dict[str, dict[str, Any]]:
    """Each check as it stands in the first of the groups where it fares worst."""

    def fault(check: dict[str, Any]) -> tuple[bool, bool]:
        return check["serious"], not check["passed"]

    checks: dict[str, dict[str, Any]] = {}
    for found, where in zip(groups, names, strict=True):
        for name, check in found.diagnostics["checks"].items():
            if name not in checks or fault(check) > fault(checks[name]):
                checks[name] = check | {"message": f"Where {where}: {check['message']}"}
    return checks


def _overview(groups: Sequence[Findings], labels: pd.Index, of_periods: bool) -> str:
    kind = "periods" if of_periods else "units"
    pairs = zip(labels, groups, strict=True)
    listed = ", ".join(f"{label} ({found.diagnostics[kind]:,} {kind})" for label, found in pairs)
    same = " They keep the same units." if of_periods else ""
    return f"Groups: {listed}.{same}"


def _notes(groups: Sequence[Sequence[str]], names: list[str]) -> list[str]:
    """What all groups say, once, and then each group's own. Warnings come last."""
    shared = [note for note in groups[0] if all(note in notes for notes in groups)]
    own = [
        f"Warning where {where}: {note.removeprefix('Warning: ')}"
        if note.startswith("Warning: ")
        else f"Where {where}: {note}"
        for notes, where in zip(groups, names, strict=True)
        for note in notes
        if note not in shared
    ]
    return sorted([*shared, *own], key=lambda note: note.startswith("Warning"))

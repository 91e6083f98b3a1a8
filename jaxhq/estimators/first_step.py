"""The first step: fit each unit, and leave out and list those that cannot be fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.estimates import Estimates
from jaxhq.data.panel import Panel
from jaxhq.engine.task import Refitting, UnitGroup
from jaxhq.errors import InputError, some, warn
from jaxhq.estimators.unit_model import UnitModel

LACKING = "a characteristic is missing"


@dataclass(frozen=True)
class UnitFits:
    """M estimates for each of N units."""

    subject: str  # what was fitted, in words
    units: pd.Index  # (N,)
    kept: np.ndarray  # which of the units that were given these are
    terms: tuple[str, ...]  # (M,)
    values: np.ndarray  # (M, N)
    std_errors: np.ndarray  # (M, N)
    lengths: np.ndarray  # (N,) rows; infinite where they are not known
    regressors: int
    dropped: pd.DataFrame
    sizes: dict[str, Any]  # for the diagnostics
    refitting: Refitting | None = None  # None where there are no raw data
    halves: np.ndarray | None = None  # (2 M, N): the first halves' estimates, then the second's
    first_share: float = 0.5  # of all rows, those in the first halves

    def stacked(self) -> np.ndarray:
        """A copy of the estimates (M, N), followed by any halves' (3 M, N)."""
        return np.concatenate([self.values, *([] if self.halves is None else [self.halves])])

    def tie_width(self, points: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """How far rounding may lift an estimate or a replicate that equals `points` (M, Q).

        With discrete data many do, and a count of those at most a point must take them all.
        """
        typical = np.median(self.std_errors, axis=1, keepdims=True)
        width = 1e-14 * np.abs(points) + 1e-12 * typical
        if dtype == np.float64:
            return width
        # Among many units, so wide a margin would take in others too. There ties show themselves.
        tied = np.mean(np.diff(np.sort(self.values)) <= 1e-12 * typical, axis=1, keepdims=True)
        return width + 1e-5 * typical * ((tied > 0.01) | (len(self.units) <= 200))

    def tables(self) -> dict[str, pd.DataFrame]:
        terms = pd.Index(self.terms, name="term")
        return {
            "unit_estimates": pd.DataFrame(self.values.T, self.units, terms, copy=True),
            "unit_std_errors": pd.DataFrame(self.std_errors.T, self.units, terms, copy=True),
            "unit_freedom": pd.DataFrame({"freedom": (self.lengths - self.regressors).clip(1)}),
            "dropped": self.dropped,
        }


def fit_units(
    model: UnitModel, halves: bool = False, lacking: np.ndarray | None = None
) -> UnitFits:
    """With `halves`, fit each half of a unit's periods too; all three fits must succeed."""
    panel = model.panel
    least = max(model.least, 2 * (model.least - 1) * halves, panel._min_periods)
    reasons = [*model.reasons, LACKING, f"it has fewer than {least:,} complete periods"]
    fault = np.full(len(panel._units), len(reasons) - 1)
    usable = panel._lengths >= least
    if lacking is not None:
        fault[lacking], usable = len(reasons) - 2, usable & ~lacking
    fitted = []
    for group in panel._groups:
        if (chosen := usable[group.units]).any():
            group = group if chosen.all() else group.select(chosen)
            fitted.append((group, model.fit(group, halves)))
            fault[group.units] = fitted[-1][1].fault
    dropped = leave_out(panel._units, fault, reasons)

    kept = fault < 0
    place = (np.cumsum(kept) - 1).astype(np.int32)  # it numbers a unit's random stream too
    lengths, outputs = panel._lengths[kept], len(model.terms)
    values = np.empty((outputs * (3 if halves else 1), len(lengths)))
    std_errors = np.empty((outputs, len(lengths)))
    groups = []
    for group, fit in fitted:
        if not (good := fit.fault < 0).any():
            continue
        each = fit.each | {"unit": place[group.units], "length": group.lengths.astype(np.int32)}
        each |= {"estimate": fit.values[:, 0]}
        each |= {} if group.periods is None else {"periods": group.periods}
        each = each if good.all() else {name: array[good] for name, array in each.items()}
        values[:, each["unit"]] = fit.values.reshape(len(good), -1)[good].T
        std_errors[:, each["unit"]] = fit.std_errors[good].T
        groups.append(UnitGroup(each, fit.shared))
    terms = ", ".join(model.terms)
    return UnitFits(
        f"{panel._outcome} on {terms}"
        if model.terms == panel._terms
        else f"{terms} of {panel._outcome}",
        panel._units[kept],
        kept,
        model.terms,
        values[:outputs],
        std_errors,
        lengths,
        len(panel._terms),
        dropped,
        panel_sizes(panel, kept),
        Refitting(replace(model.kernel, halves=halves), groups),
        values[outputs:] if halves else None,
        float((lengths // 2).sum() / lengths.sum()),
    )


def given_fits(given: Estimates, lacking: np.ndarray | None) -> UnitFits:
    fault = np.where(np.isnan(given._values + given._std_errors).any(axis=1), 0, -1)
    if lacking is not None:
        fault[lacking] = 1
    reasons = ["an estimate or a standard error is missing", LACKING]
    kept, dropped = fault < 0, leave_out(given._units, fault, reasons)
    values, std_errors = (
        np.ascontiguousarray(a[kept].T) for a in (given._values, given._std_errors)
    )
    sizes = {"units": int(kept.sum()), "units_dropped": len(dropped)}
    lengths = np.full(sizes["units"], np.inf)
    subject = ", ".join(given._terms)
    return UnitFits(
        subject,
        given._units[kept],
        kept,
        given._terms,
        values,
        std_errors,
        lengths,
        1,
        dropped,
        sizes,
    )


def panel_sizes(panel: Panel, kept: np.ndarray) -> dict[str, Any]:
    lengths = panel._lengths[kept]
    return {
        "units": len(lengths),
        "units_dropped": len(kept) - len(lengths),
        "periods": len(panel._periods),
        "min_periods": int(lengths.min()),
        "max_periods": int(lengths.max()),
        "rows": int(lengths.sum()),
        "rows_left_out": int(panel._left_out),
    }


def leave_out(units: pd.Index, fault: np.ndarray, reasons: list[str]) -> pd.DataFrame:
    """List the units whose `fault` (N,) is a place in `reasons`, and warn of them once."""
    lost = np.flatnonzero(fault >= 0)
    labels, why = units[lost].to_flat_index(), np.array(reasons, object)[fault[lost]]
    left, commonest = len(units) - len(lost), ""
    if len(lost):
        counts = np.bincount(fault[lost])
        commonest = f"The commonest reason ({counts.max():,} of them): {reasons[counts.argmax()]}. "
    if left < 2:
        raise InputError(
            f"{'Only one' if left else 'None'} of the {len(units):,} units can be fitted, and two "
            f"or more are needed. {commonest}Check the column of units, and that each term varies "
            "within a unit."
        )
    if len(lost):
        shown = some(labels[:3]) + (", ..." if len(lost) > 3 else "")
        warn(
            f"Left out {len(lost):,} of {len(units):,} units, which cannot be fitted ({shown}). "
            f"{commonest}The result's `dropped` lists them."
        )
    return pd.DataFrame({"unit": labels, "reason": why})

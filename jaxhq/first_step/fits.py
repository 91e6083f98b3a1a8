"""Fit each unit, and leave out and list those that cannot be fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.data.contents import EstimatesData
from jaxhq.data.layout import Group
from jaxhq.engine.task import Refitting
from jaxhq.first_step.effects_error import TimeEffects
from jaxhq.first_step.left_out import BARRED, leave_out, panel_sizes
from jaxhq.first_step.regression_rows import RegressionRows
from jaxhq.first_step.unit_model import GroupFit, UnitModel
from jaxhq.kernels.units import UnitGroup, Units

LACKING = "a characteristic is missing"
NO_T = "it has a standard error of zero, as in a perfect fit, and so no t statistic"
# A robust standard error this far below the usual one is rounding.
NEGLIGIBLE = 1e-9

Tables: TypeAlias = dict[str, pd.DataFrame]


class Halves(NamedTuple):
    """The estimates from each half of a unit's periods."""

    first: np.ndarray  # (M, N)
    second: np.ndarray  # (M, N)
    first_share: float  # of all rows, those in the first halves
    noisier: np.ndarray | None  # (2, M, N) each half's noise variance over the whole's, if known

    def select_terms(self, places: np.ndarray) -> "Halves":
        noisier = None if self.noisier is None else self.noisier[:, places]
        return Halves(self.first[places], self.second[places], self.first_share, noisier)


@dataclass(frozen=True, kw_only=True)
class UnitFits:
    """M estimates for each of N units."""

    subject: str  # what was fitted, in words
    units: pd.Index  # (N,)
    kept: np.ndarray  # which of the units that were given these are
    terms: tuple[str, ...]  # (M,)
    unreported: tuple[str, ...] = ()  # the model's other terms
    values: np.ndarray  # (M, N)
    std_errors: np.ndarray  # (M, N)
    # (M, N) without the rows of leverage one, as a draw of signs finds them; where t is needed
    seen_errors: np.ndarray | None = None
    lengths: np.ndarray  # (N,) rows; infinite where they are not known
    regressors: int
    dropped: pd.DataFrame
    sizes: dict[str, Any]  # for the diagnostics
    refitting: Refitting | None = None  # None where there are no raw data
    halves: Halves | None = None
    rows: RegressionRows | None = None  # None unless the first step is least squares
    time_effects: TimeEffects | None = None

    def select_terms(self, places: np.ndarray) -> "UnitFits":
        """The same fits, of which only the terms at `places` are reported and redone."""
        refitting = self.refitting
        if refitting is not None:
            kernel = refitting.kernel
            if kernel.function is not None:
                kernel = replace(kernel, outputs=tuple(places.tolist()))
            groups = [group.select_terms(places) for group in refitting.groups]
            refitting = replace(refitting, kernel=kernel, groups=groups)
        return replace(
            self,
            terms=tuple(self.terms[place] for place in places),
            unreported=tuple(term for k, term in enumerate(self.terms) if k not in places),
            values=self.values[places],
            std_errors=self.std_errors[places],
            seen_errors=None if self.seen_errors is None else self.seen_errors[places],
            refitting=refitting,
            halves=self.halves and self.halves.select_terms(places),
            rows=self.rows and self.rows.select_terms(places),
            time_effects=self.time_effects and replace(self.time_effects, terms=places),
        )

    @cached_property
    def ordered(self) -> np.ndarray:
        """Each term's estimates (M, N), sorted."""
        return np.sort(self.values)

    def stacked(self) -> np.ndarray:
        """A copy of the estimates (M, N), followed by any halves' (3 M, N), as in a refit."""
        if self.halves is None:
            return self.values.copy()
        return np.concatenate([self.values, self.halves.first, self.halves.second])

    def tie_width(self, points: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """How far rounding may lift an estimate or a replicate that equals `points` (M, Q).

        With discrete data many do, and a count of those at most a point must take them all.
        """
        typical = np.median(self.std_errors, axis=1, keepdims=True)
        width: np.ndarray = 1e-14 * np.abs(points) + 1e-12 * typical
        if dtype == np.float64:
            return width
        # Among many units, so wide a margin would take in others too. There ties show themselves.
        tied = np.mean(np.diff(self.ordered) <= 1e-12 * typical, axis=1, keepdims=True)
        return np.where((tied > 0.01) | (len(self.units) <= 200), width + 1e-5 * typical, width)

    def tables(self) -> Tables:
        terms = pd.Index(self.terms, name="term")
        effects = {} if self.time_effects is None else {"time_effects": self.time_effects.table}
        return effects | {
            "unit_estimates": pd.DataFrame(self.values.T, self.units, terms, copy=True),
            "unit_std_errors": pd.DataFrame(self.std_errors.T, self.units, terms, copy=True),
            "unit_freedom": pd.DataFrame({"freedom": (self.lengths - self.regressors).clip(1)}),
            "dropped": self.dropped,
        }


def fit_units(
    model: UnitModel,
    *,
    halves: bool = False,
    lacking: np.ndarray | None = None,
    needs_t: bool = False,
) -> UnitFits:
    """With `halves`, fit each half of a unit's periods too; all three fits must succeed.

    `lacking` (N,) marks units that have no characteristics, which are left out. So are those with
    no t statistic, if the caller `needs_t`. It must `announce` the units in `dropped`.
    """
    panel = model.panel
    least_rows = max(model.least_rows, panel.min_periods)
    if halves:
        least_rows = max(least_rows, 2 * (model.least_rows - 1))
    too_short = f"it has fewer than {least_rows:,} complete periods"
    if least_rows > max(model.least_rows, panel.min_periods):
        too_short += ", which the jackknife needs for its two halves"
    reasons = [*model.reasons, LACKING, too_short, BARRED, NO_T]
    fault = np.where(panel.lengths >= least_rows, -1, reasons.index(too_short))
    if lacking is not None:
        fault[lacking] = reasons.index(LACKING)
    if panel.barred is not None:
        fault[panel.barred] = reasons.index(BARRED)
    fitted = []
    for group in panel.groups:
        if (usable := fault[group.units] < 0).any():
            group = group if usable.all() else group.select(usable)
            fit = model.fit(group, halves)
            if needs_t and fit.scale is not None and fit.seen_errors is not None:
                exact = (fit.seen_errors <= NEGLIGIBLE * fit.scale).any(axis=1)
                fit.fault[exact & (fit.fault < 0)] = reasons.index(NO_T)
            fault[group.units] = fit.fault
            fitted.append((group, fit))
    dropped = leave_out(panel.units, fault, reasons)

    kept = fault < 0
    place = (np.cumsum(kept) - 1).astype(np.int32)
    lengths = panel.lengths[kept]
    values = np.empty((3 if halves else 1, len(model.terms), len(lengths)))
    std_errors = np.empty(values.shape[1:])
    least_squares = model.kernel.function is None
    noisier = np.empty((2, *std_errors.shape)) if halves and least_squares else None
    seen_errors = np.empty_like(std_errors) if needs_t else None
    groups = []
    for group, fit in fitted:
        if (good := fit.fault < 0).any():
            columns = place[group.units[good]]
            values[:, :, columns] = fit.values[good].transpose(1, 2, 0)
            std_errors[:, columns] = fit.std_errors[good].T
            if seen_errors is not None and fit.seen_errors is not None:
                seen_errors[:, columns] = fit.seen_errors[good].T
            if noisier is not None and fit.noisier is not None:
                noisier[:, :, columns] = fit.noisier[good].transpose(1, 2, 0)
            refittable = _refittable(group, fit, place)
            groups.append(refittable if good.all() else refittable.select(good))

    listed = ", ".join(model.terms)
    regression = model.terms == panel.terms
    first_share = float((lengths // 2).sum() / lengths.sum())
    return UnitFits(
        subject=panel.describe(model.terms) if regression else f"{listed} of {panel.outcome}",
        units=panel.units[kept],
        kept=kept,
        terms=model.terms,
        values=values[0],
        std_errors=std_errors,
        seen_errors=seen_errors,
        lengths=lengths,
        regressors=len(panel.terms),
        dropped=dropped,
        sizes=panel_sizes(panel, kept),
        refitting=Refitting(replace(model.kernel, halves=halves), groups),
        halves=Halves(values[1], values[2], first_share, noisier) if halves else None,
        rows=RegressionRows(panel, kept, np.arange(len(model.terms))) if least_squares else None,
        time_effects=model.time_effects and replace(model.time_effects, kept=kept),
    )


def _refittable(group: Group, fit: GroupFit, place: np.ndarray) -> UnitGroup:
    units = Units(
        place=place[group.units],
        length=group.lengths.astype(np.int32),
        estimate=fit.values[:, 0],
        live=fit.live,
        y=fit.y,
        scale=fit.scale,
        regressors=fit.regressors,
        periods=group.periods,
    )
    return UnitGroup(units, fit.shared)


def given_fits(
    given: EstimatesData, lacking: np.ndarray | None, *, needs_t: bool = False
) -> UnitFits:
    """Estimates that were made elsewhere, less those that are missing."""
    reasons = ["an estimate or a standard error is missing", LACKING, NO_T]
    fault = np.where(np.isnan(given.values + given.std_errors).any(axis=1), 0, -1)
    if needs_t:
        fault[(given.std_errors == 0).any(axis=1) & (fault < 0)] = reasons.index(NO_T)
    if lacking is not None:
        fault[lacking] = reasons.index(LACKING)
    kept, dropped = fault < 0, leave_out(given.units, fault, reasons)
    units = int(kept.sum())
    return UnitFits(
        subject=", ".join(given.terms),
        units=given.units[kept],
        kept=kept,
        terms=given.terms,
        values=np.ascontiguousarray(given.values[kept].T),
        std_errors=np.ascontiguousarray(given.std_errors[kept].T),
        lengths=np.full(units, np.inf),
        regressors=1,
        dropped=dropped,
        sizes={"units": units, "units_dropped": len(dropped)},
    )

"""Choose the first step, keep the units that it can fit, and list those that it cannot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.advice import argument, either
from jaxhq.data.contents import EstimatesData, PanelData
from jaxhq.engine.passes import Passes
from jaxhq.errors import InputError, check_choice, some, warn
from jaxhq.first_step.derived import parse_derived
from jaxhq.first_step.function import BUILT_IN, FunctionStep
from jaxhq.first_step.instruments import Strength, TwoStage
from jaxhq.first_step.linear import LeastSquares, LinearRecord
from jaxhq.first_step.pooled_error import PooledFit
from jaxhq.first_step.rows import UnitRows
from jaxhq.first_step.step import FirstStep, Record
from jaxhq.kernels import order
from jaxhq.kernels.refit import UnitFunction

# Unless the call names another, its first step is the first of these that suits its model.
LINEAR_STEPS = (TwoStage(), LeastSquares())

LACKING = "a characteristic is missing"
NO_T = "it has a standard error of zero, as in a perfect fit, and so no t statistic"
BARRED = "it cannot be fitted in another group of periods"
WEIGHTLESS = "its unit weight is zero"
_IN_PYTHON = "The result's `dropped` lists them."

FirstStepLike: TypeAlias = str | UnitFunction
Tables: TypeAlias = dict[str, pd.DataFrame]


def choose_first_step(
    first_step: FirstStepLike,
    contents: PanelData | EstimatesData,
    derived: Mapping[str, str] | None = None,
) -> FirstStep:
    """The one that the argument `first_step` names."""
    built_in = {step.name: step for step in BUILT_IN}
    if not callable(first_step):
        check_choice("first_step", first_step, (LeastSquares.name, *built_in))
    if isinstance(contents, PanelData) and first_step == LeastSquares.name:
        step = next(step for step in LINEAR_STEPS if step.suits(contents)).for_model(contents)
        if derived is None:
            return step
        terms, pooled = step.terms(contents), contents.pooled.controls
        return replace(step, derived=parse_derived(derived, terms, pooled))
    if derived is not None:
        raise InputError(
            f"{argument('derived')} requires raw data and least squares, which give the "
            "covariance of a unit's estimates. Pass a formula or a Panel; a first step of your "
            "own can return the derived term itself."
        )
    if callable(first_step):
        return FunctionStep(first_step)
    return built_in.get(first_step, LeastSquares())  # estimates are taken as unbiased, like its own


class Halves(NamedTuple):
    """The estimates from each half of every unit's periods, for the jackknife."""

    first: np.ndarray  # (M, N)
    second: np.ndarray  # (M, N)
    first_share: float  # of all rows, those in the first halves
    variance_ratios: np.ndarray  # (2, M, N) as in `HalfEstimates`; NaN unless the step is linear

    def select_terms(self, terms: np.ndarray) -> "Halves":
        ratios = self.variance_ratios[:, terms]
        return Halves(self.first[terms], self.second[terms], self.first_share, ratios)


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
    seen_errors: np.ndarray | None = None  # (M, N) as in `UnitEstimates`, where t is needed
    lengths: np.ndarray  # (N,) rows; infinite where they are not known
    regressors: int
    dropped: pd.DataFrame
    sizes: dict[str, Any]  # for the diagnostics
    passes: Passes
    source: Record | EstimatesData
    halves: Halves | None = None  # if the correction asked for them
    pooled: PooledFit | None = None  # if the model has any pooled terms
    strength: Strength | None = None  # (N, P) of any instruments
    unit_weights: np.ndarray | None = None  # (N,) positive, with a mean of one
    clusters: np.ndarray | None = None  # (N,) codes from 0, which may have gaps

    @property
    def raw_data(self) -> bool:
        """False for estimates that were made elsewhere, which have no `record`."""
        return isinstance(self.source, Record)

    @property
    def linear(self) -> bool:
        """Whether the first step is, so that the units have `rows` with residuals."""
        return isinstance(self.source, LinearRecord)

    @property
    def record(self) -> Record:
        assert isinstance(self.source, Record)
        return self.source

    @property
    def linear_record(self) -> LinearRecord:
        assert isinstance(self.source, LinearRecord)
        return self.source

    @property
    def rows(self) -> UnitRows:
        return self.linear_record.rows

    def select_terms(self, terms: np.ndarray) -> "UnitFits":
        """The same fits, of which only the terms at these places are reported and redone."""
        source = self.record.select_terms(terms) if self.raw_data else self.source
        if (effects := self.pooled) is not None:
            effects = replace(effects, rows=replace(effects.rows, terms=effects.rows.terms[terms]))
        return replace(
            self,
            terms=tuple(self.terms[place] for place in terms),
            unreported=tuple(term for k, term in enumerate(self.terms) if k not in terms),
            values=self.values[terms],
            std_errors=self.std_errors[terms],
            seen_errors=None if self.seen_errors is None else self.seen_errors[terms],
            source=source,
            strength=self.strength and self.strength.select_terms(terms),
            halves=self.halves and self.halves.select_terms(terms),
            pooled=effects,
        )

    @property
    def only_informing(self) -> int:
        """How many of the units that were left out still inform the pooled terms."""
        return 0 if self.pooled is None else self.pooled.informing.units - len(self.units)

    @cached_property
    def ordered(self) -> np.ndarray:
        """Each term's estimates (M, N), sorted."""
        return self.passes.call("checks", _sorted, self.values)

    @cached_property
    def typical_length(self) -> float:
        """The median unit's rows."""
        return float(np.median(self.lengths))

    def with_halves(self) -> np.ndarray:
        """A copy of the estimates (M, N), followed by any halves' (3 M, N), as in a refit."""
        if self.halves is None:
            return self.values.copy()
        return np.concatenate([self.values, self.halves.first, self.halves.second])

    def tie_width(self, points: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """How far rounding may lift an estimate or a replicate that equals `points` (M, Q).

        With discrete data many do, and a count of those at most a point must take them all.
        """
        typical = np.median(self.std_errors, axis=1, keepdims=True)
        width = 1e-14 * np.abs(points) + 1e-12 * typical
        if dtype == np.float64:
            return width
        # Among many units, so wide a margin would take in others too. There ties show themselves.
        tied = np.mean(np.diff(self.ordered) <= 1e-12 * typical, axis=1, keepdims=True)
        return np.where((tied > 0.01) | (len(self.units) <= 200), width + 1e-5 * typical, width)

    def tables(self) -> Tables:
        terms = pd.Index(self.terms, name="term")
        further = {} if self.pooled is None else dict(self.pooled.tables)
        if self.strength is not None:
            endogenous = pd.Index(self.record.panel.endogenous_terms, name="term")
            further["first_stage"] = pd.DataFrame(
                self.strength.f, self.units, endogenous, copy=True
            )
        return further | {
            "unit_estimates": pd.DataFrame(self.values.T, self.units, terms, copy=True),
            "unit_std_errors": pd.DataFrame(self.std_errors.T, self.units, terms, copy=True),
            "unit_freedom": pd.DataFrame({"freedom": (self.lengths - self.regressors).clip(1)}),
            "dropped": self.dropped,
        }


def _sorted(values: np.ndarray) -> Any:
    return order.sort(values.copy())


def fit_units(
    record: Record,
    passes: Passes,
    *,
    halves: bool = False,
    lacking: np.ndarray | None = None,
    needs_t: bool = False,
) -> UnitFits:
    """The units of a `record` that can be used. With `halves`, all three of a unit's fits must be.

    `lacking` (N,) marks units that have no characteristics, which are left out. So are those with
    no t statistic, if the caller `needs_t`. It must `announce` the units in `dropped`.
    """
    panel = record.panel
    least_rows = for_the_whole = max(record.least_rows, panel.min_periods)
    if halves:
        least_rows = max(least_rows, 2 * (record.least_rows - 1))
    too_short = f"it has fewer than {least_rows:,} complete periods"
    if least_rows > for_the_whole:
        too_short += ", which the jackknife needs for its two halves"
    reasons = [*record.reasons, LACKING, too_short, BARRED, NO_T, WEIGHTLESS]

    # Later reasons override earlier ones.
    fault, of_halves = np.full(len(panel.units), -1), record.halves() if halves else []
    for part, (units, own) in enumerate(zip(record.units, record.estimates, strict=True)):
        found = np.where(own.fault < 0, of_halves[part].fault, own.fault) if halves else own.fault
        fault[units] = np.where((found < 0) & needs_t & ~own.has_t, reasons.index(NO_T), found)
    unusable = {too_short: panel.lengths < least_rows, LACKING: lacking, BARRED: panel.barred}
    unusable[WEIGHTLESS] = _weightless(panel) & (panel.lengths > 0)
    for reason, marked in unusable.items():
        if marked is not None:
            fault[marked] = reasons.index(reason)
    dropped, kept = leave_out(panel.units, fault, reasons), fault < 0

    def by_term(parts: Sequence[np.ndarray]) -> np.ndarray:
        """(..., N) for the kept units, from the record's parts (n, ...)."""
        whole = np.empty((*parts[0].shape[1:], len(kept)))
        for units, own in zip(record.units, parts, strict=True):
            whole[..., units] = np.moveaxis(own, 0, -1)
        return whole if kept.all() else whole.compress(kept, axis=-1)

    lengths, estimates, both = panel.lengths[kept], record.estimates, None
    if halves:
        first, second = by_term([own.values for own in of_halves])
        ratios = by_term([own.variance_ratios for own in of_halves])
        both = Halves(first, second, float((lengths // 2).sum() / lengths.sum()), ratios)
    source, listed = record.keep(kept), ", ".join(record.terms)
    regression, strength = record.terms[: len(panel.own_terms)] == panel.own_terms, None
    pooled = source.pooled if isinstance(source, LinearRecord) else None
    if isinstance(record, LinearRecord) and panel.instruments:
        strength = Strength(*(by_term(own).T for own in zip(*record.strength(), strict=True)))
        pooled = pooled and pooled.with_bias(strength.in_basis, panel.endogenous)
    fits = UnitFits(
        subject=panel.describe() if regression else f"{listed} of {panel.outcome}",
        units=panel.units if kept.all() else panel.units[kept],
        kept=kept,
        terms=record.terms,
        values=by_term([own.values for own in estimates]),
        std_errors=by_term([own.std_errors for own in estimates]),
        seen_errors=by_term([own.seen_errors for own in estimates]) if needs_t else None,
        lengths=lengths,
        regressors=record.regressors,
        dropped=dropped,
        sizes=panel_sizes(panel, kept),
        passes=passes,
        source=source,
        halves=both,
        pooled=pooled,
        strength=strength,
    )
    for name in record.step.derived.names if isinstance(record, LinearRecord) else ():
        if not np.ptp(fits.values[fits.terms.index(name)]):
            raise InputError(
                f"The derived term {name!r} is the same in every unit. Check its formula."
            )
    return _with_unit_columns(fits, panel)


def given_fits(
    given: EstimatesData, passes: Passes, lacking: np.ndarray | None, *, needs_t: bool = False
) -> UnitFits:
    """Estimates that were made elsewhere, less those that are missing."""
    reasons = ["an estimate or a standard error is missing", LACKING, NO_T, WEIGHTLESS]
    fault = np.where(np.isnan(given.values + given.std_errors).any(axis=1), 0, -1)
    if needs_t:
        fault[(given.std_errors == 0).any(axis=1) & (fault < 0)] = reasons.index(NO_T)
    if lacking is not None:
        fault[lacking] = reasons.index(LACKING)
    fault[_weightless(given) & (fault < 0)] = reasons.index(WEIGHTLESS)
    kept, dropped = fault < 0, leave_out(given.units, fault, reasons)
    units = int(kept.sum())
    fits = UnitFits(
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
        passes=passes,
        source=given,
    )
    return _with_unit_columns(fits, given)


def _weightless(contents: PanelData | EstimatesData) -> np.ndarray:
    """(N,)"""
    weights = contents.unit_weights
    return np.zeros(len(contents.units), bool) if weights is None else weights.values == 0


def _with_unit_columns(fits: UnitFits, contents: PanelData | EstimatesData) -> UnitFits:
    if (weights := contents.unit_weights) is not None:
        own, sizes = weights.values[fits.kept], fits.sizes | {"unit_weights": weights.name}
        fits = replace(fits, unit_weights=own / own.mean(), sizes=sizes)
    if (clusters := contents.clusters) is not None:
        codes = clusters.values[fits.kept]
        if (count := len(np.unique(codes))) < 2:
            raise InputError(
                f"All the units that can be fitted are in one cluster of {clusters.name!r}. Name "
                "a finer one."
            )
        sizes = fits.sizes | {"cluster": clusters.name, "clusters": count}
        fits = replace(fits, clusters=codes, sizes=sizes)
    return fits


def panel_sizes(panel: PanelData, kept: np.ndarray) -> dict[str, Any]:
    """The diagnostics that describe the model and the units that are `kept` (N,)."""
    lengths = panel.lengths[kept]
    where_used = {
        "periods_read": panel.reading,
        "pooled": panel.pooled.regressors,
        "effects": panel.pooled.fixed_effects,
        "instruments": list(panel.terms[len(panel.own_terms) :]),
    }
    return {
        "outcome": panel.outcome,
        "time_effects": panel.time_effects,
        "weighted": panel.has_weights,
        "units": len(lengths),
        "units_dropped": len(kept) - len(lengths),
        "periods": len(panel.periods),
        "min_periods": int(lengths.min()),
        "max_periods": int(lengths.max()),
        "rows": int(lengths.sum()),
        "rows_left_out": int(panel.rows_left_out),
        **{name: value for name, value in where_used.items() if value},
    }


def leave_out(units: pd.Index, fault: np.ndarray, reasons: list[str]) -> pd.DataFrame:
    """List the units whose `fault` (N,) is a place in `reasons`. The caller must `announce` it."""
    lost = np.flatnonzero(fault >= 0)
    labels, why = units[lost].to_flat_index(), np.array(reasons, object)[fault[lost]]
    dropped = pd.DataFrame({"unit": labels, "reason": why})
    if (left := len(units) - len(lost)) < 2:
        in_halves = dropped["reason"].str.contains("in one half")  # which name their own cure
        dropped = dropped[in_halves] if in_halves.sum() > 1 else dropped
        raise InputError(
            f"{'Only one' if left else 'None'} of the {len(units):,} units can be fitted, and two "
            f"or more are needed. {_commonest_reason(dropped)}Check the column of units, and that "
            "each term varies within a unit."
        )
    return dropped


def announce(dropped: pd.DataFrame, kept: int, *, informing: int = 0) -> None:
    """Warn once of the units that were left out, of which so many are `informing` pooled terms."""
    if lost := len(dropped):
        shown = some(dropped["unit"].iloc[:3]) + (", ..." if lost > 3 else "")
        still = ""
        if informing:
            still = f"The rows of {informing:,} still inform the fixed effects and pooled terms. "
        warn(
            f"Left out {lost:,} of {lost + kept:,} units ({shown}). "
            f"{_commonest_reason(dropped)}{still}{either(_IN_PYTHON, '--units FILE lists them.')}"
        )


def _commonest_reason(dropped: pd.DataFrame) -> str:
    if dropped.empty:
        return ""
    counts = dropped["reason"].value_counts()
    if len(counts) == 1:
        return f"The reason: {counts.index[0]}. "
    return f"The commonest reason ({counts.iloc[0]:,} of them): {counts.index[0]}. "

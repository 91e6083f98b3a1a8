"""What a `Panel` and `Estimates` hold, and the long rows from which every `Panel` is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.layout import Bucket, bucket_rows


class Effects(NamedTuple):
    """A set of dummies, which are held as each row's level."""

    name: str
    size: int  # levels
    terms: tuple[str, ...] = ()  # the levels' names, if their coefficients are reported
    has_base: bool = False  # whether the first level's coefficient is zero


class PooledTerms(NamedTuple):
    """Those with one coefficient for all units, besides any time effects."""

    controls: tuple[str, ...] = ()  # (D,)
    effects: tuple[Effects, ...] = ()  # (F,)

    @property
    def regressors(self) -> list[str]:
        """As `pooled` gave them."""
        return [*self.controls, *(own.name for own in self.effects if own.terms)]

    @property
    def fixed_effects(self) -> list[str]:
        """Those after the bar."""
        return [own.name for own in self.effects if not own.terms]


class UnitColumn(NamedTuple):
    """One number for each unit."""

    name: str
    values: np.ndarray  # (N,)


@dataclass(frozen=True, kw_only=True)
class Rows:
    """R complete rows, sorted by unit and then by period."""

    units: pd.Index  # (N,) labels, sorted; a unit may have no row left
    periods: pd.Index  # (C,) the calendar, in time order
    outcome: str
    terms: tuple[str, ...]
    unit: np.ndarray  # (R,) places in `units`
    period: np.ndarray  # (R,) places in `periods`
    y: np.ndarray  # (R,)
    x: np.ndarray  # (R, K), or (C, K) if `common`
    common: bool = False  # whether all units share the regressors
    left_out: int = 0  # rows with a missing value
    weights: np.ndarray | None = None  # (R,) all positive
    endogenous: int = 0  # as in `PanelData`
    instruments: int = 0
    pooled: PooledTerms = PooledTerms()  # noqa: RUF009
    controls: np.ndarray | None = None  # (R, D)
    levels: np.ndarray | None = None  # (R, F)
    time_effects: bool = False  # whether the model has an effect for each period
    period_means: bool = False  # whether its regressors include any
    reading: str = ""  # how the periods were read, for the summary
    as_dated: np.ndarray | None = None  # (R,) places among the dates, where several are one period

    def select(self, wanted: np.ndarray) -> "Rows":
        """The rows that are `wanted` (R,), with all the units and periods."""
        return replace(
            self,
            unit=self.unit[wanted],
            period=self.period[wanted],
            y=self.y[wanted],
            x=self.x if self.common else self.x[wanted],
            weights=None if self.weights is None else self.weights[wanted],
            controls=None if self.controls is None else self.controls[wanted],
            levels=None if self.levels is None else self.levels[wanted],
            as_dated=None,
        )

    def among(self, units: np.ndarray, periods: np.ndarray) -> "Rows":
        """The same rows, with only these `units` (N,) and `periods` (C,), which hold them all."""
        return replace(
            self,
            units=self.units[units],
            periods=self.periods[periods],
            unit=(np.cumsum(units, dtype=np.int32) - 1)[self.unit],
            period=(np.cumsum(periods, dtype=np.int32) - 1)[self.period],
            x=self.x[periods] if self.common else self.x,
        )


def evenly_spaced(units: int, most: int) -> np.ndarray:
    """The places of so many of the `units`, or of all."""
    return np.linspace(0, units - 1, min(most, units)).round().astype(int)


def common_regressors(rows: Rows) -> np.ndarray | None:
    """The regressors by period (C, K), if every unit has the same ones."""
    if rows.common:
        return rows.x
    if rows.instruments:
        return None
    by_period = np.zeros((len(rows.periods), rows.x.shape[1]))
    # Most panels fail on their first rows, which spares them a pass over all.
    for part in (slice(0, 2 * len(rows.periods) + 1), slice(None)):
        by_period[rows.period[part]] = rows.x[part]
        if not np.array_equal(by_period[rows.period[part]], rows.x[part]):
            return None
    return by_period


@dataclass(frozen=True)
class PanelData:
    """N units on a calendar of C periods, with K terms."""

    units: pd.Index  # (N,) labels, sorted
    periods: pd.Index  # (C,) in time order
    outcome: str
    terms: tuple[str, ...]  # (K,)
    lengths: np.ndarray  # (N,) complete rows; 0 for a unit that has none
    buckets: tuple[Bucket, ...]  # the rows of the units that have any
    common_x: np.ndarray | None  # (C, K), if every unit has the same regressors
    rows_left_out: int  # for a missing value
    min_periods: int  # a unit with fewer complete rows is to be left out
    time_effects: bool = False  # whether the model has an effect for each period
    period_means: bool = False  # whether its regressors include any
    barred: np.ndarray | None = None  # (N,) units to leave out, as another group cannot fit them
    # Least squares works on rows that are weighted and have their pooled terms taken off. Such a
    # panel holds the one that it came from here.
    as_given: "PanelData | None" = None
    reading: str = ""  # how the periods were read, for the summary
    as_dated: np.ndarray | None = None  # as in `Rows`, for the digest
    # The terms end with so many endogenous ones, and then so many instruments for them.
    endogenous: int = 0
    instruments: int = 0
    pooled: PooledTerms = PooledTerms()  # noqa: RUF009
    clusters: UnitColumn | None = None  # codes from 0
    unit_weights: UnitColumn | None = None  # zero or more

    @classmethod
    def from_rows(cls, rows: Rows, min_periods: int) -> "PanelData":
        edges = np.searchsorted(rows.unit, np.arange(len(rows.units) + 1, dtype=rows.unit.dtype))
        lengths = np.diff(edges)
        present = np.flatnonzero(lengths)
        common_x = common_regressors(rows)
        own_x = rows.x if common_x is None else None
        calendar, further = len(rows.periods), (rows.weights, rows.controls, rows.levels)
        buckets = bucket_rows(lengths[present], rows.period, rows.y, own_x, calendar, further)
        return cls(
            units=rows.units,
            periods=rows.periods,
            outcome=rows.outcome,
            terms=rows.terms,
            lengths=lengths,
            buckets=tuple(bucket._replace(units=present[bucket.units]) for bucket in buckets),
            common_x=common_x,
            rows_left_out=rows.left_out,
            min_periods=min_periods,
            time_effects=rows.time_effects,
            period_means=rows.period_means,
            reading=rows.reading,
            as_dated=rows.as_dated,
            endogenous=rows.endogenous,
            instruments=rows.instruments,
            pooled=rows.pooled,
        )

    def rows(self) -> Rows:
        """The panel in long form again."""
        unit = np.concatenate([bucket.units.repeat(bucket.lengths) for bucket in self.buckets])
        order = np.argsort(unit, kind="stable")

        def long(padded: Callable[[Bucket], np.ndarray | None]) -> np.ndarray:
            return np.concatenate([np.asarray(padded(g))[g.observed] for g in self.buckets])[order]

        return Rows(
            units=self.units,
            periods=self.periods,
            outcome=self.outcome,
            terms=self.terms,
            unit=unit[order].astype(np.int32),
            period=long(lambda bucket: bucket.places_in_calendar),
            y=long(lambda bucket: bucket.y),
            x=long(lambda bucket: bucket.x) if self.common_x is None else self.common_x,
            common=self.common_x is not None,
            left_out=self.rows_left_out,
            weights=long(lambda bucket: bucket.weights) if self.has_weights else None,
            endogenous=self.endogenous,
            instruments=self.instruments,
            pooled=self.pooled,
            controls=long(lambda bucket: bucket.controls) if self.pooled.controls else None,
            levels=long(lambda bucket: bucket.levels) if self.pooled.effects else None,
            time_effects=self.time_effects,
            period_means=self.period_means,
            reading=self.reading,
        )

    def describe(self, terms: Sequence[str] = ()) -> str:
        """The regression, on all its terms or on these, in words."""
        words = f"{self.outcome} on {', '.join(terms or self.own_terms)}"
        shared = ["time effects"] if self.time_effects else []
        shared += [f"{name} effects" for name in self.pooled.fixed_effects]
        if pooled := self.pooled.regressors:
            shared.append(f"pooled {', '.join(pooled) if len(pooled) <= 3 else 'controls'}")
        if shared:
            words = f"{', '.join([words, *shared[:-1]])} and {shared[-1]}"
        if self.instruments:
            words += f", instrumented by {', '.join(self.terms[-self.instruments :])}"
        return f"{words}, weighted" if self.has_weights else words

    @property
    def own_terms(self) -> tuple[str, ...]:
        """Those with a coefficient for each unit, which are all but the instruments."""
        return self.terms[: len(self.terms) - self.instruments]

    @property
    def endogenous_terms(self) -> tuple[str, ...]:
        return self.own_terms[len(self.own_terms) - self.endogenous :]

    @property
    def has_pooled(self) -> bool:
        """Whether the units share any coefficient, a time effect included."""
        return self.time_effects or any(self.pooled)

    @property
    def has_weights(self) -> bool:
        return any(bucket.weights is not None for bucket in self.buckets)

    def weighted(self) -> "PanelData":
        """With each row times the root of its weight, so that plain least squares is weighted."""
        if not self.has_weights or self.as_given is not None:
            return self
        # A power of four changes no digit, and keeps huge or tiny weights from overflowing.
        largest, buckets = max(np.asarray(own.weights).max() for own in self.buckets), []
        for own in self.buckets:
            weights = np.ldexp(np.asarray(own.weights), -2 * (np.frexp(largest)[1] // 2))
            bucket, roots = own._replace(weights=weights), np.sqrt(weights)
            x = self.regressors(bucket) * roots[..., None]
            buckets.append(bucket._replace(y=bucket.y * roots, x=x))
        return replace(self, buckets=tuple(buckets), common_x=None, as_given=self)

    @property
    def of_means(self) -> bool:
        """Whether the one regressor is a constant."""
        if self.common_x is None or len(self.terms) > 1:
            return False
        used = np.zeros(len(self.common_x), bool)
        for bucket in self.buckets:
            if bucket.periods is None:
                used[:] = True
            else:
                used[bucket.periods[bucket.observed]] = True
        return len(np.unique(self.common_x[used])) == 1

    def regressors(self, bucket: Bucket) -> np.ndarray:
        """A bucket's regressors (n, T, K), or (1, T, K) where its units have the very same."""
        if bucket.x is not None:
            return bucket.x
        assert self.common_x is not None
        if bucket.periods is None:
            return self.common_x[None]
        regressors: np.ndarray = self.common_x[bucket.periods] * bucket.observed[..., None]
        return regressors

    def thinned(self, kept: np.ndarray, most: int) -> "PanelData":
        """The panel of `most` evenly spaced units, or all, among those that are `kept` (N,)."""
        places = np.flatnonzero(kept)
        places = places[evenly_spaced(len(places), most)]
        renumbered = np.full(len(kept), -1)
        renumbered[places] = np.arange(len(places))
        parts = (bucket.select(renumbered[bucket.units] >= 0) for bucket in self.buckets)
        buckets = [part._replace(units=renumbered[part.units]) for part in parts if len(part.units)]
        units, lengths = self.units[places], self.lengths[places]
        some = replace(self, units=units, lengths=lengths, buckets=tuple(buckets))
        clusters = self.clusters and UnitColumn(self.clusters.name, self.clusters.values[places])
        return replace(some, barred=None, as_dated=None, clusters=clusters, unit_weights=None)


@dataclass(frozen=True)
class EstimatesData:
    """M estimates for each of N units."""

    units: pd.Index  # (N,) labels, sorted
    terms: tuple[str, ...]  # (M,)
    values: np.ndarray  # (N, M); NaN where missing
    std_errors: np.ndarray  # (N, M)
    clusters: UnitColumn | None = None  # as in `PanelData`
    unit_weights: UnitColumn | None = None

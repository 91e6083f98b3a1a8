"""The factored rows that a linear first step keeps, and the later passes that read them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.engine.passes import Passes, Totals, select
from jaxhq.errors import InputError
from jaxhq.kernels.arrays import Entries, namespace
from jaxhq.kernels.least_squares import Influence, factor, hc1_scores, unseen_variance
from jaxhq.kernels.pooled import PooledRows
from jaxhq.limits import require_memory

Value = TypeVar("Value")


class Layout(NamedTuple):
    """Which units a part holds, and where their rows lie."""

    bucket: int  # the panel's bucket that it was cut from
    places: np.ndarray  # (n,) among the kept units; -1 for any other, and for a device's filler
    lengths: np.ndarray  # (n,)
    periods: np.ndarray | None  # (n, T)
    pooled: PooledRows | None = None


@dataclass(frozen=True)
class UnitRows:
    """Q, R⁻¹ and the residuals of N units, in float64, in parts that may be held on a device."""

    passes: Passes
    layouts: list[Layout]
    bases: list[np.ndarray]  # as in `Influence`
    inverses: list[np.ndarray]
    residuals: list[np.ndarray]
    units: int
    calendar: int  # periods
    terms: np.ndarray  # (M,) the places of those that are reported

    def by_unit(
        self, stage: str, formula: Callable[..., Value], *shared: object, **fixed: Hashable
    ) -> Value:
        """The arrays (N, ...) that `formula(Influence, *shared)` gives, a tile at a time."""
        found = self.by_part(stage, formula, *shared, **fixed)

        def in_order(*parts: np.ndarray) -> np.ndarray:
            whole = np.empty((self.units + 1, *parts[0].shape[1:]), parts[0].dtype)
            for layout, own in zip(self.layouts, parts, strict=True):
                whole[layout.places] = own  # units that are not kept land in the spare last row
            return whole[:-1]

        return jax.tree.map(in_order, *found)

    def by_part(
        self, stage: str, formula: Callable[..., Value], *shared: object, **fixed: Hashable
    ) -> list[Value]:
        """The same, left in the parts of `layouts`."""
        parts = [(rows, None, ()) for rows in self._parts()]
        options: dict[str, Any] = {"inner": formula, **fixed}
        return self.passes.each(stage, _on_kept_rows, parts, self.terms, *shared, **options)

    def total(
        self,
        stage: str,
        formula: Callable[..., tuple[np.ndarray | Entries, ...]],
        each: Sequence[np.ndarray] = (),
        *shared: object,
        shapes: Sequence[tuple[int, ...]],
        **fixed: Hashable,
    ) -> Totals:
        """The sums over units of `formula(Influence, *each, *shared)`, as in `Passes.total`.

        `each` holds arrays (N, ...) by unit.
        """
        parts = []
        for layout, rows in zip(self.layouts, self._parts(), strict=True):
            kept = None if self.passes.devices is None else layout.places >= 0
            parts.append((rows, kept, tuple(array[layout.places] for array in each)))
        options: dict[str, Any] = {"inner": formula, "shapes": shapes, **fixed}
        return self.passes.total(stage, _on_kept_rows, parts, self.terms, *shared, **options)

    def keep(self, kept: np.ndarray) -> "UnitRows":
        """With only the units that are `kept` (N,). A CPU drops the others; a device skips them."""
        if kept.all():
            return self
        if self.passes.devices is None:
            return self.sample(np.flatnonzero(kept))
        numbers = self._numbered(np.flatnonzero(kept))
        layouts = [own._replace(places=numbers[own.places]) for own in self.layouts]
        return replace(self, layouts=layouts, units=int(kept.sum()))

    def sample(self, places: np.ndarray) -> "UnitRows":
        """The units at these rising `places`, on the host. Its passes run on the CPU."""
        if len(places) == self.units and self.passes.devices is None:
            return self
        numbers, layouts, arrays = self._numbered(places), [], []
        for layout, rows in zip(self.layouts, self._parts(), strict=True):
            if len(chosen := np.flatnonzero(numbers[layout.places] >= 0)):
                own = select(layout[1:], chosen)
                layouts.append(Layout(layout.bucket, numbers[own[0]], *own[1:]))
                arrays.append(self.passes.take((rows.basis, rows.inverse, rows.residuals), chosen))
        bases, inverses, residuals = map(list, zip(*arrays, strict=True))
        passes, units = self.passes.on_cpu, len(places)
        return UnitRows(
            passes, layouts, bases, inverses, residuals, units, self.calendar, self.terms
        )

    def without_pooled(self) -> "UnitRows":
        """For the passes that do not read the pooled columns, so that no device is sent them."""
        return replace(self, layouts=[own._replace(pooled=None) for own in self.layouts])

    def scaled(self, of_residuals: np.ndarray, of_terms: np.ndarray) -> "UnitRows":
        """With the units' residuals times `of_residuals` (N,), and W times `of_terms` (N, M)."""
        inverses, residuals = [], []
        for layout, inverse, own in zip(self.layouts, self.inverses, self.residuals, strict=True):
            inverses.append(np.asarray(inverse) * of_terms[layout.places, :, None])
            residuals.append(np.asarray(own) * of_residuals[layout.places, None])
        return replace(self, inverses=inverses, residuals=residuals)

    def every(self, stride: int) -> np.ndarray:
        """The rising places of one unit in `stride`, counted within each bucket."""
        buckets = {layout.bucket for layout in self.layouts}
        members = (
            np.concatenate([own.places for own in self.layouts if own.bucket == bucket])
            for bucket in buckets
        )
        return np.sort(np.concatenate([places[places >= 0][::stride] for places in members]))

    def side_by_side(self, width: int) -> Influence:
        """All the units in one set of arrays, padded to a `width`, with all their terms."""
        lengths = np.empty(self.units, int)
        periods = np.tile(np.arange(width), (self.units, 1))
        basis = np.zeros((self.units, self.bases[0].shape[1], width))
        inverse = np.empty((self.units, *self.inverses[0].shape[1:]))
        residuals = np.zeros((self.units, width))
        for layout, rows in zip(self.layouts, self._parts(), strict=True):
            units, own = layout.places, slice(rows.residuals.shape[1])
            lengths[units], periods[units, own] = rows.lengths, rows.places_in_calendar
            basis[units, :, own], inverse[units] = rows.basis, rows.inverse
            residuals[units, own] = rows.residuals
        return Influence(lengths, periods, basis, inverse, residuals)

    def period_scores(self, weights: np.ndarray) -> np.ndarray:
        """(M, C) each period's part in the error of each term's sum, with `weights` (M, N)."""
        shape = (self.calendar, len(self.terms))
        return self.total("noise", _period_scores, [weights.T], shapes=[shape])[0].T

    def unshared_variances(self) -> np.ndarray:
        """HC1 variances (M, N) of each unit's error less the units' mean error.

        They are scaled by N / (N - 1), so that their mean is what noise adds to a sample variance.
        """
        units = self.units
        mean = self.period_scores(np.full((len(self.terms), units), 1 / units)).T
        variances = self.by_unit("noise", _less_mean_error, mean) + (mean**2).sum(0)
        return variances.T.clip(0) * units / (units - 1)

    def _parts(self) -> list[Influence]:
        arrays = zip(self.layouts, self.bases, self.inverses, self.residuals, strict=True)
        return [
            Influence(layout.lengths, layout.periods, basis, inverse, residuals, layout.pooled)
            for layout, basis, inverse, residuals in arrays
        ]

    def _numbered(self, places: np.ndarray) -> np.ndarray:
        """(N + 1,) each unit's number among these `places`, or -1. The last serves place -1."""
        numbers = np.full(self.units + 1, -1)
        numbers[places] = np.arange(len(places))
        return numbers


def _on_kept_rows(
    part: tuple[Influence, np.ndarray | None, tuple[np.ndarray, ...]],
    terms: np.ndarray,
    *shared: object,
    inner: Callable[..., Value],
    **fixed: Hashable,
) -> Value:
    """Call the `inner` formula on the reported `terms`. A unit that is not kept is zeros."""
    rows, kept, each = part
    rows = rows._replace(inverse=rows.inverse[:, terms])
    if kept is not None:
        xp, width = namespace(kept), rows.residuals.shape[1]

        def cleared(array: np.ndarray) -> np.ndarray:
            mask = kept.reshape(-1, *[1] * (array.ndim - 1))
            return array if len(array) == 1 else xp.where(mask, array, 0)

        # It keeps a full length, so that no formula divides by zero, and gets row weights of zero.
        if rows.pooled is not None and rows.pooled.weights is None:
            rows = rows._replace(pooled=rows.pooled._replace(weights=rows.observed.astype(float)))
        lengths = xp.where(kept, rows.lengths, width)
        rows, each = jax.tree.map(cleared, (rows, each))
        rows = rows._replace(lengths=lengths)
    return inner(rows, *each, *shared, **fixed)


def _period_scores(rows: Influence, weights: np.ndarray) -> tuple[Entries]:
    terms = weights.shape[1]
    cells = rows.places_in_calendar[..., None] * terms + np.arange(terms)
    return (Entries(cells, hc1_scores(rows) * weights[:, None]),)


def _less_mean_error(rows: Influence, mean: np.ndarray) -> np.ndarray:
    """(n, M) Σ_t (g_t² - 2 g_t m_t) for HC1 scores g and the units' `mean` score m (C, M)."""
    scores, unseen = hc1_scores(rows), unseen_variance(rows.basis, rows.weights)
    own = (scores * (scores - 2 * mean[rows.places_in_calendar])).sum(1)
    return own + unseen * rows.residual_variance[:, None]


@dataclass(frozen=True)
class StackedUnits:
    """N units side by side on the host, each with its fit: a sample to test, or to simulate."""

    data: PanelData  # the panel that they are in
    places: np.ndarray  # (N,) among its units, rising
    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    fit: Influence

    @property
    def lengths(self) -> np.ndarray:
        return self.fit.lengths

    @cached_property
    def clusters(self) -> np.ndarray:
        """(N,) codes from 0, with no gaps. Without clusters, each unit is its own."""
        if self.data.clusters is None:
            return np.arange(len(self.places))
        return np.unique(self.data.clusters.values[self.places], return_inverse=True)[1]

    @property
    def periods(self) -> np.ndarray:
        """(N, T) places in the calendar."""
        return self.fit.places_in_calendar

    @property
    def observed(self) -> np.ndarray:
        return self.fit.observed

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(N, K) of least squares."""
        return self.estimates(self.y)

    def estimates(self, y: np.ndarray) -> np.ndarray:
        """(N, K) for another outcome (N, T)."""
        return (self.fit.inverse @ (self.fit.basis @ y[..., None]))[..., 0]

    def predictions(self, coefficients: np.ndarray) -> np.ndarray:
        """(N, T) the outcome that these coefficients (N, K) give with no error."""
        return (self.x @ coefficients[..., None])[..., 0]

    def weights(self, term: int) -> np.ndarray:
        """(N, T): how far a unit's estimate of `term` moves when each outcome rises by one."""
        return np.einsum("nk,nkt->nt", self.fit.inverse[:, term], self.fit.basis)

    def with_outcome(self, y: np.ndarray, rng: np.random.Generator | None = None) -> PanelData:
        """The panel with these units' outcomes replaced by `y` (N, T). No shape changes.

        The other units inform any pooled terms, so `rng` gives each one's outcome a random sign.
        """
        row_of_unit = np.full(len(self.data.units), -1)
        row_of_unit[self.places] = np.arange(len(self.places))
        buckets = []
        for bucket in self.data.buckets:
            rows, outcome = row_of_unit[bucket.units], bucket.y.copy()
            if rng is not None and self.data.has_pooled:
                outcome[rows < 0] *= rng.choice([-1.0, 1.0], (int((rows < 0).sum()), 1))
            if (rows >= 0).any():
                outcome[rows >= 0] = y[rows[rows >= 0], : outcome.shape[1]]
            buckets.append(bucket._replace(y=outcome))
        return replace(self.data, buckets=tuple(buckets))


def padded_bytes(data: PanelData) -> int:
    """The memory that all the units take side by side, with their fits."""
    width = max(bucket.y.shape[1] for bucket in data.buckets)
    return 8 * len(data.units) * width * (4 * len(data.terms) + 8)


def padded(data: PanelData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the units' y (N, T), x (N, T, K) and periods (N, T), padded to the longest."""
    units, terms = len(data.units), len(data.terms)
    width = max(bucket.y.shape[1] for bucket in data.buckets)
    require_memory(
        padded_bytes(data), "The units' rows, side by side,", "Use fewer units or terms."
    )
    y, x = np.zeros((units, width)), np.zeros((units, width, terms))
    periods = np.tile(np.arange(width), (units, 1))
    for bucket in data.buckets:
        own = (bucket.units, slice(bucket.y.shape[1]))
        y[own], x[own], periods[own] = bucket.y, data.regressors(bucket), bucket.places_in_calendar
    return y, x, periods


def stack_units(data: PanelData) -> StackedUnits:
    """Fit each unit by least squares, and keep those with enough rows and no collinear term."""
    y, x, periods = padded(data)
    fit = factor(y, x, data.lengths)
    long_enough = data.lengths >= max(len(data.terms) + 1, data.min_periods)
    places = np.flatnonzero(long_enough & (fit.fault < 0))
    if len(places) < 2:
        raise InputError(
            f"Only {len(places)} of the {len(y):,} units can be fitted, and two or more are "
            "needed. Check the column of units, and that each term varies within a unit."
        )
    rows = Influence(data.lengths, periods, fit.basis, fit.inverse, fit.residuals)
    return StackedUnits(data, places, y[places], x[places], select(rows, places))

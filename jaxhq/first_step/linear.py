"""Least squares, and any first step like it: the pass that factors each unit's rows, once.

Such a step gives two formulas, `columns` and `solve`. Its halves, its time effects, its draws and
the measures of its noise all follow from the Q, R⁻¹ and residuals that they leave.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxhq.advice import spell
from jaxhq.data.contents import PanelData, evenly_spaced
from jaxhq.engine.passes import join, select
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Refitting
from jaxhq.first_step.rows import Layout, StackedUnits, UnitRows, padded
from jaxhq.first_step.step import (
    SPLIT_UNITS,
    SPLIT_VALUES,
    FirstStep,
    HalfEstimates,
    Record,
    Scores,
    SplitSample,
    UnitEstimates,
)
from jaxhq.first_step.time_effects import TimeEffects, estimate_effects, without_effects
from jaxhq.kernels.arrays import namespace
from jaxhq.kernels.least_squares import (
    Factors,
    Influence,
    gram_schmidt,
    half_weights,
    hc1_errors,
    norm,
    project,
)
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Basis, UnitBucket, Units
from jaxhq.limits import require_memory

STAGE = "first step"
# A robust standard error this far below the usual one is rounding.
NEGLIGIBLE = 1e-9


class Solution(NamedTuple):
    """To first order, the estimates' errors are `inverse @ basis` times the rows' errors."""

    estimates: np.ndarray  # (n, M)
    inverse: np.ndarray  # (n, M, K), or (1, M, K) if it depends on common regressors alone
    residuals: np.ndarray  # (n, T), orthogonal to the columns


@dataclass(frozen=True)
class LeastSquares(FirstStep):
    """Each unit's own regression. Another linear step overrides some of these methods.

    `columns` and `solve` are formulas for NumPy and JAX alike. The time effects take the residuals
    to be y less its projection on the columns, so a step with others must extend them.
    """

    exact: bool = False  # whether a unit may have as many rows as columns, and so no residual
    name = "ols"
    linear = True

    def suits(self, panel: PanelData) -> bool:
        """Whether the panel's model asks for this step."""
        return True

    def terms(self, panel: PanelData) -> tuple[str, ...]:
        """(M,) the names of the estimates."""
        return panel.terms

    def column_names(self, panel: PanelData) -> tuple[str, ...]:
        """(K,)"""
        return panel.terms

    def columns(self, x: np.ndarray) -> np.ndarray:
        """(n, T, K) what to factor, from the regressors. Rows of zeros must stay zero."""
        return x

    def solve(self, factors: Factors, y: np.ndarray, x: np.ndarray) -> Solution:
        coefficients, residuals = project(factors, y)
        return Solution(coefficients, factors.inverse, residuals)

    def read(self, panel: PanelData, engine: Engine) -> "LinearRecord":
        if any(panel.pooled) or panel.instruments:
            raise NotImplementedError
        return LinearRecord(self, panel, engine)


class _Tile(NamedTuple):
    """n units' rows, as a `Bucket` has them."""

    y: np.ndarray
    x: np.ndarray | None
    lengths: np.ndarray
    periods: np.ndarray | None

    def regressors(self, common: np.ndarray | None) -> np.ndarray:
        """(n, T, K), or (1, T, K) where all units have the very same."""
        if self.x is not None:
            return self.x
        assert common is not None
        if self.periods is None:
            return common[None]
        observed = np.arange(self.y.shape[1]) < self.lengths[:, None]
        return common[self.periods] * observed[..., None]


def _fit(
    tile: _Tile, common: np.ndarray | None, *, step: LeastSquares, again: bool
) -> tuple[object, ...]:
    """The pass itself: Q, and all that `_solve` gives. To solve `again`, the other factors."""
    factors = gram_schmidt(step.columns(tile.regressors(common)))
    rest = factors[1:] if again else None
    return factors.basis, rest, *_solve((tile, factors), common, step=step)


def _solve(
    part: tuple[_Tile, Factors], common: np.ndarray | None, *, step: LeastSquares
) -> tuple[np.ndarray, np.ndarray, UnitEstimates]:
    """R⁻¹, the residuals and the estimates, from factors that are already known."""
    (tile, factors), xp = part, namespace(part[0].y)
    values, inverse, residuals = step.solve(factors, tile.y, tile.regressors(common))
    rows = Influence(tile.lengths, None, factors.basis, inverse, residuals)
    std_errors, seen_errors = hc1_errors(rows)
    residual_sd, sizes = _scales(rows)
    overflows = ~xp.isfinite(residual_sd + values.sum(1))
    fault = xp.where(overflows, 2 * factors.basis.shape[1], factors.fault)
    has_t = ~(seen_errors <= NEGLIGIBLE * sizes * residual_sd[:, None]).any(1)
    return inverse, residuals, UnitEstimates(values, std_errors, seen_errors, fault, has_t)


def _fit_halves(
    part: tuple[_Tile, np.ndarray], common: np.ndarray | None, *, step: LeastSquares
) -> HalfEstimates:
    """Each half by itself, with the other's rows set to zero."""
    (tile, whole_inverse), xp = part, namespace(part[0].y)
    x, first = tile.regressors(common), np.arange(tile.y.shape[1]) < tile.lengths[:, None] // 2
    values, ratios, fault = [], [], xp.full(len(first), -1)
    for inside in (first, ~first):
        own_x = x * inside[: len(x), :, None]
        factors = gram_schmidt(step.columns(own_x))
        half = step.solve(factors, tile.y * inside, own_x)
        ratio = (half.inverse**2).sum(2) / norm(whole_inverse) ** 2
        values.append(half.estimates)
        ratios.append(xp.broadcast_to(ratio, half.estimates.shape))
        newly = (fault < 0) & (factors.fault >= 0)
        fault = xp.where(newly, factors.basis.shape[1] + factors.fault, fault)
    return HalfEstimates(xp.stack(values, axis=1), xp.stack(ratios, axis=1), fault)


def _split(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, M) each half's estimate less the whole's, and (n, 3, M) their sums of W²."""
    halves, _ = half_weights(rows)
    weights = np.concatenate([rows.weights[None], halves])
    moves, factors = np.vecdot(halves, rows.residuals[:, None]), np.vecdot(weights, weights)
    return moves.swapaxes(0, 1), factors.swapaxes(0, 1)


def _scales(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' root mean square (n,), and the length (n, M) of each row of R⁻¹."""
    xp = namespace(rows.residuals)
    squares = xp.einsum("nt,nt->n", rows.residuals, rows.residuals)
    return xp.sqrt(squares / rows.lengths), norm(rows.inverse)


def _usual_errors(rows: Influence) -> np.ndarray:
    residual_sd, sizes = _scales(rows)
    return sizes * residual_sd[:, None]


def _of_order_one(rows: Influence, *, dtype: np.dtype, residuals: bool) -> tuple[Any, ...]:
    """The `residuals`, if they are wanted, and R⁻¹, each over its scale.

    Also the product (n, M) of what was divided out, and which units (n,) have any noise.
    """
    xp, (residual_sd, sizes) = namespace(rows.residuals), _scales(rows)
    inverse = (rows.inverse / xp.where(sizes > 0, sizes, 1)[..., None]).astype(dtype)
    if not residuals:
        return None, inverse, sizes * xp.ones_like(residual_sd)[:, None], residual_sd > 0
    scaled = rows.residuals / xp.where(residual_sd > 0, residual_sd, 1)[:, None]
    return scaled.astype(dtype), inverse, sizes * residual_sd[:, None], residual_sd > 0


def _scaled_scores(rows: Influence) -> np.ndarray:
    """(n, M, T) W_mt e_t, with W of length one and e of mean square one."""
    residuals, inverse, *_ = _of_order_one(rows, dtype=np.dtype(np.float64), residuals=True)
    return (inverse @ rows.basis) * residuals[:, None]


class LinearRecord(Record):
    """The record of a linear first step, whose `rows` hold Q, R⁻¹ and the residuals."""

    cheap_scores, most_skipped = 100_000, 20

    def __init__(self, step: LeastSquares, panel: PanelData, engine: Engine) -> None:
        self.step, self.dtype, self._passes = step, engine.dtype, engine.passes
        self.panel, self.terms, columns = (
            panel.weighted(),
            step.terms(panel),
            step.column_names(panel),
        )
        self.regressors = len(columns)
        self.least_rows = len(columns) if step.exact else len(columns) + 1
        self.reasons = _reasons(columns)
        self.time_effects: TimeEffects | None = None
        self._fitted = panel.lengths >= max(self.least_rows, panel.min_periods)
        if panel.barred is not None:
            self._fitted &= ~panel.barred
        self.kept = self._fitted  # until `keep` leaves more units out
        self.units, self.estimates = [], []
        if self._fitted.any():
            self._read()

    def _read(self) -> None:
        panel, passes, with_effects = self.panel, self._passes, self.panel.time_effects
        own_regressors = panel.common_x is None or any(b.periods is not None for b in panel.buckets)
        size = 8 * int(panel.lengths.sum()) * (1 + self.regressors * own_regressors)
        require_memory(size, "The units' factored regressions", "Use fewer units or terms.")
        layouts, tiles = self._cut()
        self.units = [own.places[own.places >= 0] for own in layouts]
        bases, rest, inverses, residuals, estimates = passes.hold(
            STAGE, _fit, tiles, panel.common_x, step=self.step, again=with_effects
        )
        shape = len(panel.units), len(panel.periods), np.arange(len(self.terms))
        self.rows = UnitRows(passes, layouts, bases, inverses, residuals, *shape)
        self.estimates = self._download(estimates)
        if not with_effects:
            return

        # The effects rest on the units that can be fitted. Without two, `fit_units` will say why.
        sound = np.zeros(len(panel.units), bool)
        for units, own in zip(self.units, self.estimates, strict=True):
            sound[units] = own.fault < 0
        if sound.sum() < 2:
            return
        solved = estimate_effects(self.rows.keep(sound), panel, sound, self.terms)
        self.panel = without_effects(panel, solved.effects)
        inverses.clear()
        residuals.clear()
        factors = [Factors(basis, *own) for basis, own in zip(bases, rest, strict=True)]
        parts = list(zip(self._cut()[1], factors, strict=True))
        inverses, residuals, estimates = passes.hold(
            STAGE, _solve, parts, panel.common_x, step=self.step
        )
        rest.clear()
        self.rows = replace(self.rows, inverses=inverses, residuals=residuals)
        self.estimates = self._download(estimates)
        self.time_effects = TimeEffects.with_errors(solved, self.rows.keep(sound), panel.periods)

    def _cut(self) -> tuple[list[Layout], list[_Tile]]:
        """The units that have enough rows, in the parts in which they are held."""
        layouts, tiles = [], []
        for number, bucket in enumerate(self.panel.buckets):
            if not (usable := self._fitted[bucket.units]).any():
                continue
            bucket = bucket if usable.all() else bucket.select(usable)
            tile = _Tile(bucket.y, bucket.x, bucket.lengths, bucket.periods)
            weights = bucket.weights if self.panel.time_effects else None
            # Units count from 1 here, so that a device's filler of zeros gets the place -1.
            whole, cells = (tile, bucket.units + 1, weights), self.regressors * bucket.y.shape[1]
            for own, numbers, weights in self._passes.cut(whole, cells):
                layouts.append(Layout(number, numbers - 1, own.lengths, own.periods, weights))
                tiles.append(own)
        return layouts, tiles

    def _download(self, held: list[UnitEstimates]) -> list[UnitEstimates]:
        pairs = zip(held, self.units, strict=True)
        found = [select(jax.tree.map(np.asarray, own), slice(len(units))) for own, units in pairs]
        held.clear()
        return found

    def halves(self) -> list[HalfEstimates]:
        if not self.units:
            return []
        parts = list(zip(self._cut()[1], self.rows.inverses, strict=True))
        cells = [self.regressors * tile.y.shape[1] for tile, _ in parts]
        found = self._passes.each(
            STAGE, _fit_halves, parts, self.panel.common_x, cells=cells, step=self.step
        )
        return [
            select(own, slice(len(units))) for own, units in zip(found, self.units, strict=True)
        ]

    def keep(self, kept: np.ndarray) -> Self:
        own = copy.copy(self)
        own.kept, own.rows, own.units, own.estimates = kept, self.rows.keep(kept), [], []
        own.time_effects = self.time_effects and replace(self.time_effects, rows=own.rows)
        return own

    def select_terms(self, terms: np.ndarray) -> Self:
        own = copy.copy(self)
        own.rows = replace(self.rows, terms=self.rows.terms[terms])
        return own

    def split(self, values: np.ndarray, lengths: np.ndarray) -> SplitSample:
        most = max(SPLIT_UNITS, int(SPLIT_VALUES / lengths.mean() / self.regressors))
        places = evenly_spaced(len(lengths), most)
        moves, factors = self.rows.sample(places).by_unit("dependence", _split)
        whole = values[None, :, places]
        every = np.concatenate([whole, whole + moves.transpose(1, 2, 0)])
        return SplitSample(
            places, *(np.ascontiguousarray(a) for a in (every, factors.transpose(1, 2, 0)))
        )

    def scores(self, stride: int) -> list[Scores]:
        some = replace(self.rows.sample(self.rows.every(stride)), passes=self._passes)
        found = zip(some.layouts, some.by_part("scores", _scaled_scores), strict=True)
        return [Scores(layout.lengths, layout.periods, own) for layout, own in found]

    def stacked(self, most: int) -> StackedUnits:
        """So many evenly spaced units, or all, side by side."""
        data = self.panel.thinned(self.kept, most)
        y, x, _ = padded(data)
        fit = self.rows.sample(evenly_spaced(self.rows.units, most)).side_by_side(y.shape[1])
        return StackedUnits(data, np.arange(len(y)), y, self.step.columns(x), fit)

    def all_stacked(self) -> StackedUnits:
        """All the units side by side, in a panel that still has those which were left out."""
        places, (y, x, _) = np.flatnonzero(self.kept), padded(self.panel)
        fit = self.rows.sample(np.arange(len(places))).side_by_side(y.shape[1])
        return StackedUnits(self.panel, places, y[places], self.step.columns(x[places]), fit)

    def usual_errors(self) -> np.ndarray:
        """(M, N) the standard errors if a unit's rows are equally noisy, with e′e / T for s²."""
        return self.rows.by_unit(STAGE, _usual_errors).T

    def refitting(self, values: np.ndarray, *, scaled: bool = False) -> Refitting:
        """A draw with row counts C gives b + R⁻¹ (Q′CQ)⁻¹ Q′Ce, exactly so for least squares.

        The residuals are `scaled` to a mean square of one if that is asked, or if float32 must
        hold them. Otherwise the draws read the record's own, which spares a copy.
        """
        rows, buckets, scaled = self.rows, [], scaled or self.dtype != np.float64
        found = rows.by_part(STAGE, _of_order_one, dtype=self.dtype, residuals=scaled)
        parts = list(zip(rows.layouts, rows.bases, rows.residuals, found, strict=True))
        for bucket in dict.fromkeys(layout.bucket for layout in rows.layouts):
            tiles = [
                (
                    layout[1:4],
                    np.asarray(basis, self.dtype),
                    (y if scaled else np.asarray(e), *rest),
                )
                for layout, basis, e, (y, *rest) in parts
                if layout.bucket == bucket
            ]
            whole = join(tiles, sum(len(layout[0]) for layout, *_ in tiles))
            if not (kept := whole[0][0] >= 0).any():
                continue
            (places, lengths, periods), basis, (y, inverse, scale, noisy) = (
                whole if kept.all() else select(whole, kept)
            )
            shared = len(basis) == len(inverse) == 1 and self._shares_regressors(bucket)
            own = Basis(
                np.ascontiguousarray(np.broadcast_to(basis, (len(inverse), *basis.shape[1:]))),
                inverse,
            )
            units = Units(
                place=places.astype(np.int32),
                length=lengths.astype(np.int32),
                estimate=values.T[places],
                live=noisy,
                y=y,
                scale=scale,
                regressors=None if shared else own,
                periods=periods,
            )
            buckets.append(UnitBucket(units, Basis(basis[0], inverse[0]) if shared else None))
        return Refitting(Refit(means=self.panel.of_means and self.regressors == 1), buckets)

    def _shares_regressors(self, bucket: int) -> bool:
        return self.panel.buckets[bucket].x is None and self.panel.buckets[bucket].periods is None


def _reasons(columns: tuple[str, ...]) -> list[str]:
    """In the order of the faults: a collinear column, one in a half, and overflow."""
    in_a_half = (
        ", in one half of the periods. The jackknife fits each half apart, and "
        f"{spell({'correction': 'deconvolution'})} does not"
    )
    collinear = [
        f"{name!r} is constant, or collinear with the terms before it{where}"
        for where in ("", in_a_half)
        for name in columns
    ]
    return [*collinear, "its values are so large that the fit overflows"]

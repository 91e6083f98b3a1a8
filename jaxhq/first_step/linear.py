"""Least squares, and any first step like it: the pass that factors each unit's rows, once.

Such a step gives two formulas, `factor` and `solve`. Its halves, its pooled terms, its draws and
the measures of its noise all follow from the Q, R⁻¹ and residuals that they leave.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jaxhq.data.contents import PanelData, evenly_spaced
from jaxhq.engine.passes import join, select
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Refitting
from jaxhq.first_step import pooled, pooled_error, unit_fit
from jaxhq.first_step.derived import Derived, DeriveDraws, inputs
from jaxhq.first_step.rows import Layout, StackedUnits, UnitRows, padded, padded_bytes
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
from jaxhq.first_step.unit_fit import ABSORBED, OVERFLOWS, UNDEFINED, UNINSTRUMENTED, Solution, Tile
from jaxhq.kernels.least_squares import (
    Factors,
    Influence,
    gram_schmidt,
    project,
)
from jaxhq.kernels.pooled import PooledRows
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Basis, UnitBucket, Units
from jaxhq.limits import require_memory

STAGE = "first step"
ONE_STACK = 2**30  # bytes, up to which units of all lengths are padded to the longest
AS_BEGUN = (
    "The run in the checkpoint began in a release whose time effects rest only on the units that "
    "can be fitted, and it ends so. A new run would use every row."
)


@dataclass(frozen=True)
class LeastSquares(FirstStep):
    """Each unit's own regression. Another linear step overrides some of these methods.

    `factor`, `solve`, `dual` and `strength` are formulas for NumPy and JAX alike.
    """

    exact: bool = False  # whether a unit may have as many rows as columns, and so no residual
    derived: Derived = Derived()  # noqa: RUF009  further terms, after those of `solve`
    name = "ols"
    linear = True

    def suits(self, panel: PanelData) -> bool:
        """Whether the panel's model asks for this step."""
        return True

    def for_model(self, panel: PanelData) -> Self:
        """With whatever its formulas must know of a model that it suits."""
        return self

    def terms(self, panel: PanelData) -> tuple[str, ...]:
        """The names of the estimates that `solve` gives."""
        return panel.own_terms

    def least_rows(self, panel: PanelData) -> int:
        return len(panel.terms) + (not self.exact)

    def collinear(self, panel: PanelData) -> list[str]:
        """(K,) why a unit is left out if that column is at fault."""
        cause = "{!r} is constant, or collinear with the terms before it"
        return [cause.format(name) for name in panel.own_terms]

    def factor(self, x: np.ndarray) -> Factors:
        """K columns, from the regressors (n, T, ...). Rows of zeros must stay zero."""
        return gram_schmidt(x)

    def solve(self, factors: Factors, y: np.ndarray, x: np.ndarray) -> Solution:
        coefficients, residuals = project(factors, y)
        return Solution(coefficients, factors.inverse, residuals)

    def dual(self, factors: Factors, x: np.ndarray) -> np.ndarray:
        """(n, K, T) such that the residuals are y - dual′ Q′ y."""
        return factors.basis

    def strength(self, rows: Influence, x: np.ndarray) -> Any:
        """Of any instruments."""

    def read(self, panel: PanelData, engine: Engine) -> "LinearRecord":
        return LinearRecord(self, panel, engine)


class LinearRecord(Record):
    """The record of a linear first step, whose `rows` hold Q, R⁻¹ and the residuals."""

    cheap_scores, most_skipped = 100_000, 20
    values: np.ndarray  # (M, N) of the kept units, where some terms are derived

    def __init__(self, step: LeastSquares, panel: PanelData, engine: Engine) -> None:
        self.step, self.dtype, self._passes = step, engine.dtype, engine.passes
        self.panel, self.terms = panel.weighted(), (*step.terms(panel), *step.derived.names)
        self.regressors, self.least_rows = len(panel.own_terms), step.least_rows(panel)
        self.reasons = unit_fit.reasons(step.collinear(panel))
        self.pooled: pooled_error.PooledFit | None = None
        self.thin = False  # whether the pooled terms add so much to the units' noise that it counts
        enough = panel.lengths >= max(self.least_rows, panel.min_periods)
        self.kept = enough if panel.barred is None else enough & ~panel.barred  # until `keep`
        # A unit that cannot be fitted still informs the pooled terms.
        self._every_row = panel.has_pooled and engine.follows("every row informs the pooled terms")
        self._factored = panel.lengths >= panel.min_periods if self._every_row else self.kept
        if panel.has_pooled and not self._every_row:
            engine.remark(AS_BEGUN)
        self.units, self.estimates = [], []
        if self.kept.any():
            self._read()

    def _read(self) -> None:
        panel, passes = self.panel, self._passes
        own_regressors = panel.common_x is None or any(b.periods is not None for b in panel.buckets)
        size = 8 * int(panel.lengths.sum()) * (1 + self.regressors * own_regressors)
        require_memory(size, "The units' factored regressions", "Use fewer units or terms.")
        layouts, tiles = self._cut()
        self.units = [own.places[own.places >= 0] for own in layouts]
        bases, rest, inverses, residuals, estimates = passes.hold(
            STAGE, unit_fit.fit, tiles, panel.common_x, step=self.step, again=panel.has_pooled
        )
        shape = len(panel.units), len(panel.periods), np.arange(len(self.terms))
        self.rows = UnitRows(passes, layouts, bases, inverses, residuals, *shape)
        self.estimates = self._download(estimates)
        if panel.has_pooled:
            self._pool([Factors(basis, *own) for basis, own in zip(bases, rest, strict=True)])
            rest.clear()

    def _pool(self, factors: list[Factors]) -> None:
        """Estimate the pooled terms, and fit each unit again to what they leave."""
        panel, faults = self.panel, self._faults()
        identified = (faults < 0) | (faults >= self._fault(UNDEFINED))
        if (identified & self.kept).sum() < 2:  # `fit_units` will say why
            return
        informing = self._factored & ~np.isin(
            faults, [*map(self._fault, (OVERFLOWS, UNINSTRUMENTED))]
        )
        informing &= identified | self._every_row
        self.rows = replace(self.rows, layouts=self._with_pooled_rows(factors))
        self.rows = pooled.with_loadings(self.rows, pooled.shape_of(panel))
        solved = pooled.solve(self.rows.keep(informing), panel)
        self._take_off(solved.coefficients, factors)
        if solved.ill_conditioned:
            remainder = pooled.remainder(self.rows.keep(informing), solved)
            solved = solved._replace(coefficients=solved.coefficients + remainder)
            self._take_off(remainder, factors)

        sound = self.kept & (self._faults() < 0)
        if sound.sum() < 2:
            return
        rows, fitted = self.rows.keep(informing), self.rows.keep(sound)
        absorbed = np.zeros(len(sound), bool)
        absorbed[sound], sets = pooled.unidentified(fitted, solved, panel)
        if absorbed.any():
            sound, fitted = sound & ~absorbed, fitted.keep(~absorbed[sound])
        clusters = panel.clusters and panel.clusters.values[informing]
        if clusters is not None and np.ptp(clusters) == 0:  # which `fit_units` will refuse
            return
        root = pooled_error.covariance_root(rows, solved, clusters)
        self.pooled = pooled_error.PooledFit(
            tables=pooled_error.tables(panel, solved, root),
            shown=pooled_error.shown_columns(panel, solved),
            solved=solved,
            root=root,
            informing=rows,
            rows=self.rows,
            unlinked_sets=sets,
        )
        self.rows = self.rows.without_pooled()
        for units, own in zip(self.units, self.estimates, strict=True):
            own.fault[absorbed[units]] = self._fault(ABSORBED)
        if self._every_row and (noise := pooled_error.noise_factors(fitted, solved)) is not None:
            self._widen(sound, noise)

    def _with_pooled_rows(self, factors: list[Factors]) -> list[Layout]:
        layouts, tiles = self._cut(with_pooled=True)
        if not self.panel.instruments:
            return layouts
        duals = self._passes.each(
            STAGE, unit_fit.dual, list(zip(tiles, factors, strict=True)), step=self.step
        )
        pairs = zip(layouts, duals, strict=True)
        return [own._replace(pooled=own.pooled and own.pooled._replace(dual=d)) for own, d in pairs]

    def _take_off(self, coefficients: np.ndarray, factors: list[Factors]) -> None:
        self.panel = pooled.without_pooled(self.panel, coefficients, self._passes)
        self.rows.inverses.clear()
        self.rows.residuals.clear()
        parts = list(zip(self._cut()[1], factors, strict=True))
        inverses, residuals, estimates = self._passes.hold(
            STAGE, unit_fit.solve, parts, self.panel.common_x, step=self.step
        )
        self.rows = replace(self.rows, inverses=inverses, residuals=residuals)
        self.estimates = self._download(estimates)

    def _widen(self, which: np.ndarray, noise: pooled_error.NoiseFactors) -> None:
        """Put the pooled terms' part into the rows of the units `which` (N,), for all to read."""
        of_residuals, of_terms = np.ones(len(which)), np.ones((len(which), len(self.terms)))
        of_residuals[which], of_terms[which] = np.sqrt(noise.of_residuals), np.sqrt(noise.of_terms)
        self.rows, self.thin = self.rows.scaled(of_residuals, of_terms), True
        for units, own in zip(self.units, self.estimates, strict=True):
            for errors in (own.std_errors, own.seen_errors):
                errors *= of_residuals[units, None] * of_terms[units]

    def _faults(self) -> np.ndarray:
        """(N,) as in `UnitEstimates`; 0 for a unit that was not factored."""
        faults = np.zeros(len(self.panel.units), int)
        for units, own in zip(self.units, self.estimates, strict=True):
            faults[units] = own.fault
        return faults

    def _fault(self, reason: str) -> int:
        return self.reasons.index(reason)

    def _cut(self, *, with_pooled: bool = False) -> tuple[list[Layout], list[Tile]]:
        """The units that are factored, in the parts in which they are held."""
        layouts, tiles = [], []
        for number, bucket in enumerate(self.panel.buckets):
            if not (usable := self._factored[bucket.units]).any():
                continue
            bucket = bucket if usable.all() else bucket.select(usable)
            tile = Tile(bucket.y, bucket.x, bucket.lengths, bucket.periods)
            shared = PooledRows(bucket.weights, bucket.controls, bucket.levels)
            # Units count from 1 here, so that a device's filler of zeros gets the place -1.
            whole = tile, bucket.units + 1, shared if with_pooled else None
            width = max(map(len, (self.panel.terms, *self.panel.pooled)))
            for own, numbers, rows in self._passes.cut(whole, width * bucket.y.shape[1]):
                layouts.append(Layout(number, numbers - 1, own.lengths, own.periods, rows))
                tiles.append(own)
        return layouts, tiles

    def _download(self, held: list[UnitEstimates]) -> list[UnitEstimates]:
        pairs = zip(held, self.units, strict=True)
        found = [select(jax.tree.map(np.array, own), slice(len(units))) for own, units in pairs]
        held.clear()
        return found

    def halves(self) -> list[HalfEstimates]:
        if not self.units:
            return []
        parts = list(zip(self._cut()[1], self.rows.inverses, strict=True))
        cells = [self.regressors * tile.y.shape[1] for tile, _ in parts]
        found = self._passes.each(
            STAGE, unit_fit.fit_halves, parts, self.panel.common_x, cells=cells, step=self.step
        )
        return [
            select(own, slice(len(units))) for own, units in zip(found, self.units, strict=True)
        ]

    def keep(self, kept: np.ndarray) -> Self:
        own = copy.copy(self)
        if self.step.derived.names:  # whose draws need every coefficient, reported or not
            values = np.empty((len(kept), len(self.terms)))
            values[np.concatenate(self.units)] = np.concatenate([e.values for e in self.estimates])
            own.values = values[kept].T
        own.kept, own.rows, own.units, own.estimates = kept, self.rows.keep(kept), [], []
        own.pooled = self.pooled and replace(self.pooled, rows=self.pooled.rows.keep(kept))
        return own

    def strength(self) -> Any:
        """Of the instruments, in the parts of `units`."""
        rows = self.rows if self.pooled is None else self.pooled.rows  # which are never widened
        arrays = zip(rows.bases, rows.inverses, rows.residuals, strict=True)
        parts = list(zip(self._cut()[1], arrays, strict=True))
        found = self._passes.each(STAGE, unit_fit.strength, parts, step=self.step)
        return [
            select(own, slice(len(units))) for own, units in zip(found, self.units, strict=True)
        ]

    def select_terms(self, terms: np.ndarray) -> Self:
        own = copy.copy(self)
        own.rows = replace(self.rows, terms=self.rows.terms[terms])
        return own

    def split(self, values: np.ndarray, lengths: np.ndarray) -> SplitSample:
        most = max(SPLIT_UNITS, int(SPLIT_VALUES / lengths.mean() / self.regressors))
        places = evenly_spaced(len(lengths), most)
        moves, factors = self.rows.sample(places).by_unit("dependence", unit_fit.split)
        whole = values[None, :, places]
        every = np.concatenate([whole, whole + moves.transpose(1, 2, 0)])
        every, factors = (np.ascontiguousarray(a) for a in (every, factors.transpose(1, 2, 0)))
        if not self.step.derived.names:
            return SplitSample(places, every, factors)
        coefficients = every[:, : len(self.terms) - len(self.step.derived.names)].mT
        return SplitSample(places, self.step.derived.values(coefficients).mT, factors, every)

    def scores(self, stride: int) -> list[Scores]:
        places = self.rows.every(stride)
        some = replace(self.rows.sample(places), passes=self._passes)
        found = zip(some.layouts, some.by_part("scores", unit_fit.scaled_scores), strict=True)
        return [Scores(at.lengths, at.periods, own, places[at.places]) for at, own in found]

    def stacked(self, most: int) -> StackedUnits:
        """So many evenly spaced units, or all, side by side."""
        data = self.panel.thinned(self.kept, most)
        y, x, _ = padded(data)
        fit = self.rows.sample(evenly_spaced(self.rows.units, most)).side_by_side(y.shape[1])
        if data.instruments:  # a regression with the same Q and residuals stands for it
            y, x = fit.residuals, fit.basis.mT
        return StackedUnits(data, np.arange(len(y)), y, x, fit)

    def stacks(self) -> list[StackedUnits]:
        """All the units side by side, in a panel that still has those which were left out.

        They form one stack if it is small, and otherwise one for each bucket of like lengths.
        """
        panel, kept = self.panel, np.flatnonzero(self.kept)
        rows = self.rows if self.pooled is None else self.pooled.rows  # whose W is never widened

        def stack(places: np.ndarray, y: np.ndarray, x: np.ndarray) -> StackedUnits:
            fit = rows.sample(np.searchsorted(kept, places)).side_by_side(y.shape[1])
            return StackedUnits(panel, places, y, x, fit)

        if padded_bytes(panel) <= ONE_STACK:
            y, x, _ = padded(panel)
            return [stack(kept, y[kept], x[kept])]
        members = (own.units[self.kept[own.units]] for own in panel.buckets)
        numbers = np.arange(len(panel.units))
        return [
            stack(own, *padded(panel.thinned(np.isin(numbers, own), len(own)))[:2])
            for own in members
            if len(own)
        ]

    def usual_errors(self) -> np.ndarray:
        """(M, N) the standard errors if a unit's rows are equally noisy, with e′e / T for s²."""
        return self.rows.by_unit(STAGE, unit_fit.usual_errors).T

    def refitting(self, values: np.ndarray, *, scaled: bool = False) -> Refitting:
        """A draw with row counts C gives b + R⁻¹ (Q′CQ)⁻¹ Q′Ce, exactly so for least squares.

        The residuals are `scaled` to a mean square of one if that is asked, or if float32 must
        hold them. Otherwise the draws read the record's own, which spares a copy.
        """
        rows, buckets, scaled = self.rows, [], scaled or self.dtype != np.float64
        derive, own_terms = None, len(self.terms) - len(self.step.derived.names)
        if rows.terms.max() >= own_terms:  # the coefficients are refitted, and the rest follows
            every = [*((k,) for k in range(own_terms)), *self.step.derived.expressions]
            wanted = tuple(every[term] for term in rows.terms)
            needed = tuple(sorted({place for own in wanted for place in inputs(own)}))
            derive = DeriveDraws(values, needed, wanted), len(wanted)
            rows, values = replace(rows, terms=np.array(needed)), self.values[list(needed)]
        found = rows.by_part(STAGE, unit_fit.of_order_one, dtype=self.dtype, residuals=scaled)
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
        kernel = Refit(means=self.panel.of_means and self.regressors == 1)
        return Refitting(kernel, buckets, derive=derive)

    def _shares_regressors(self, bucket: int) -> bool:
        return self.panel.buckets[bucket].x is None and self.panel.buckets[bucket].periods is None

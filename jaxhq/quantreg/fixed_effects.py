"""Quantile regression with unit fixed effects: its rows, its fit and its bootstraps.

At each level tau, with rho_tau(u) = u (tau - 1{u < 0}) and row weights w_it, it minimises

    sum_it  w_it rho_tau(y_it - alpha_i - x_it' beta).

The solver takes the rows centred within units, and of order one. A draw of units, of periods or of
both multiplies w_it by how often the row is drawn.
"""

import math
import operator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.tree_util import register_dataclass

from jaxhq.advice import argument, command
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Bucket
from jaxhq.engine.run import Engine
from jaxhq.engine.task import STATIC, Draw, DrawStep, Named, Task
from jaxhq.errors import InputError, some
from jaxhq.first_step.fits import BARRED, leave_out, panel_sizes
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.limits import require_memory
from jaxhq.quantreg import solver
from jaxhq.quantreg.solver import REPLICATE_TOLERANCE, Drawn

_TIED = 1e-5  # of a typical residual, which is well above the solver's tolerance


class _Members(NamedTuple):
    """The n units of one part."""

    units: AnyArray  # (n,) places among the fitted units
    lengths: AnyArray  # (n,)
    periods: AnyArray | None  # (T, n) places in the calendar; None where they are 0 to T - 1


@dataclass(frozen=True, kw_only=True)
class Within:
    subject: str
    units: pd.Index  # (N,)
    kept: np.ndarray  # which of the panel's units these are
    terms: list[str]  # (K,)
    dropped: pd.DataFrame
    sizes: dict[str, Any]
    parts: list[Part]
    members: list[_Members]  # of each part
    y_centres: np.ndarray  # (N, 1) what was taken off the outcome
    x_centres: np.ndarray  # (N, K) and off the regressors
    scale: float  # what the outcome was divided by
    r_inverse: np.ndarray  # (K, K) takes the solver's slopes to the user's
    mean_weight: float | None  # what the rows' weights were divided by; None if they have none

    def slopes(self, solutions: AnyArray) -> np.ndarray:
        """(..., K, Q) from the solver's (..., Q, K)."""
        return np.asarray(solutions @ self.r_inverse.T).swapaxes(-1, -2)

    def long(self) -> tuple[np.ndarray, np.ndarray]:
        """The solver's regressors (R, K), and each row's unit (R,)."""
        x, units = [], []
        for part, members in zip(self.parts, self.members, strict=True):
            x.append(part.x[:, part.weights > 0].T)
            units.append(members.units[np.nonzero(part.weights)[1]])
        return np.concatenate(x), np.concatenate(units)

    def weights(self) -> np.ndarray:
        """(R,) in the order of `long`."""
        return np.concatenate([part.weights[part.weights > 0] for part in self.parts])

    def fit(self, engine: Engine, levels: np.ndarray) -> "WithinFit":
        solution = engine.call(_estimate, engine.backend, self.parts, levels)
        solver.require_convergence(solution.converged, levels)
        return WithinFit(self, levels, solution)


class WithinFit(NamedTuple):
    rows: Within
    levels: np.ndarray  # (Q,)
    solution: Solution  # (Q, ...) on the solver's scale

    def slopes(self) -> np.ndarray:
        """(K, Q)"""
        return self.rows.slopes(self.solution.slopes)

    def effects(self) -> np.ndarray:
        """(N, Q)"""
        effects = self.rows.y_centres - self.rows.x_centres @ self.slopes()
        for members, own in zip(self.rows.members, self.solution.effects, strict=True):
            effects[members.units] += self.rows.scale * own.T
        return effects

    def residuals(self, q: int) -> np.ndarray:
        """(R,) at one level, on the solver's scale and in the order of `Within.long`."""
        slopes = self.solution.slopes[q]
        return np.concatenate(
            [
                (part.y - effects[q] - np.tensordot(slopes, part.x, 1))[part.weights > 0]
                for part, effects in zip(self.rows.parts, self.solution.effects, strict=True)
            ]
        )

    def tied_shares(self) -> np.ndarray:
        """(Q,) of the rows that lie on the fit, beyond one for each effect and slope."""
        shares = []
        for q in range(len(self.levels)):
            sizes = np.abs(self.residuals(q))
            on_the_fit = (sizes <= _TIED * max(float(np.median(sizes)), _TIED**0.5)).sum()
            shares.append((on_the_fit - len(self.rows.units) - len(self.rows.terms)) / len(sizes))
        return np.array(shares)

    def objective(self) -> np.ndarray:
        """The check loss (Q,)."""
        losses, weights = [], self.rows.weights()
        for q, level in enumerate(self.levels):
            residuals = self.residuals(q)
            losses.append(weights @ np.maximum(level * residuals, (level - 1) * residuals))
        return self.rows.scale * (self.rows.mean_weight or 1) * np.array(losses)

    def sandwich_errors(self) -> np.ndarray:
        """(K, Q)"""
        (x, unit), weights = self.rows.long(), self.rows.weights()
        errors = [
            solver.sandwich_errors(x, self.residuals(q), level, self.rows.r_inverse, unit, weights)
            for q, level in enumerate(self.levels)
        ]
        return np.stack(errors, axis=1)


def _estimate(backend: Backend, parts: list[Part], levels: AnyArray) -> Solution:
    return solver.at_each_level(backend, parts, levels, True, solver.ESTIMATE_TOLERANCE)


def within_units(panel: PanelData, backend: Backend, slopes: list[str] | None = None) -> Within:
    """`slopes` are the terms to fit: by default all but an intercept.

    The caller must `announce` the units in `dropped`.
    """
    if any(panel.pooled):
        raise InputError(
            "Here all slopes are common to the units, so write pooled terms in the formula, and "
            "fixed effects as dummies: + C(grade) in place of | grade."
        )
    if panel.time_effects:
        name = panel.periods.name
        raise InputError(
            f"Here all slopes are common to the units, so write time effects as dummies: "
            f"+ C({name}) in place of | {name}. Then {argument('terms', '`{}`')} picks out the "
            "slopes to report."
        )
    fault = np.where(panel.lengths >= panel.min_periods, -1, 0)
    if panel.barred is not None:
        fault[panel.barred] = 1
    too_short = f"it has fewer than {panel.min_periods:,} complete periods"
    kept, dropped = fault < 0, leave_out(panel.units, fault, [too_short, BARRED])
    groups = [g.select(kept[g.units]) for g in panel.buckets if kept[g.units].any()]
    size = 1.5 * backend.solver_bytes([(len(panel.terms), *g.y.T.shape) for g in groups])
    require_memory(size, "The quantile regression", "Use fewer rows or terms.")

    place = (np.cumsum(kept) - 1).astype(np.int32)
    unit = np.concatenate([place[g.units].repeat(g.lengths) for g in groups])  # (R,)
    y_centres = np.empty((kept.sum(), 1))
    for g in groups:  # a value that the unit has, so that ties stay exact
        ordered = np.sort(np.where(g.observed, g.y, np.inf))
        y_centres[place[g.units], 0] = ordered[np.arange(len(ordered)), g.lengths // 2]
    y = np.concatenate([g.y[g.observed] for g in groups]) - y_centres[unit, 0]
    scale = solver.typical_size(y)

    x, terms = _regressors(panel, groups, slopes)
    x_centres = np.column_stack([np.bincount(unit, c) for c in x.T]) / np.bincount(unit)[:, None]
    x, r_inverse, _ = _whitened(x - x_centres[unit], np.linalg.norm(x, axis=0), terms)
    mean_weight = None
    if panel.has_weights:
        mean_weight = float(sum(np.asarray(g.weights).sum() for g in groups) / len(y))
    return Within(
        subject=panel.describe(terms),
        units=panel.units[kept],
        kept=kept,
        terms=terms,
        dropped=dropped,
        sizes=panel_sizes(panel, kept),
        parts=_parts(groups, y / scale, x, mean_weight),
        members=[_members(group, place) for group in groups],
        y_centres=y_centres,
        x_centres=x_centres,
        scale=scale,
        r_inverse=scale * r_inverse,
        mean_weight=mean_weight,
    )


def _regressors(
    panel: PanelData, groups: list[Bucket], slopes: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """The regressors (R, K) with their names. The effects take the place of an intercept."""
    padded = (np.broadcast_to(panel.regressors(g), (*g.y.shape, len(panel.terms))) for g in groups)
    x = np.concatenate([rows[g.observed] for rows, g in zip(padded, groups, strict=True)])
    is_slope = ~(x == 1).all(0) if slopes is None else np.isin(panel.terms, slopes)
    if not is_slope.any():
        raise InputError('The unit effects leave no slope to fit. Add a regressor, as in "y ~ x".')
    return x[:, is_slope], [panel.terms[j] for j in np.flatnonzero(is_slope)]


def _whitened(centred: np.ndarray, sizes: np.ndarray, terms: list[str]) -> solver.Whitened:
    """`sizes` (K,) are the regressors' lengths before they were centred."""
    if (absorbed := np.linalg.norm(centred, axis=0) <= 1e-12 * sizes).any():
        raise InputError(
            f"The unit effects absorb {some(np.array(terms, object)[absorbed])}, which never "
            "changes within a unit. Take it out of the model, or see "
            f"{command('conditional_quantiles')}."
        )
    whitened = solver.whiten(centred)
    if whitened.fault >= 0:
        raise InputError(
            f"{terms[whitened.fault]!r} is collinear with the unit effects and the terms before "
            "it. Take it out of the model."
        )
    return whitened


def _parts(
    groups: list[Bucket], y: np.ndarray, x: np.ndarray, mean_weight: float | None
) -> list[Part]:
    """Long rows y (R,) and x (R, K), padded again group by group."""
    parts, start = [], 0
    for group in groups:
        rows = slice(start, start + int(group.lengths.sum()))
        start = rows.stop
        padded_y, padded_x = np.zeros(group.y.shape), np.zeros((x.shape[1], *group.y.shape))
        padded_y[group.observed], padded_x[:, group.observed] = y[rows], x[rows].T
        weights = group.observed * 1.0 if group.weights is None else group.weights / mean_weight
        part = Part(padded_y.T, padded_x.swapaxes(1, 2), weights.T)
        parts.append(Part._make(map(np.ascontiguousarray, part)))
    return parts


def _members(group: Bucket, place: np.ndarray) -> _Members:
    periods = None if group.periods is None else np.ascontiguousarray(group.periods.T)
    return _Members(place[group.units], group.lengths.astype(np.int32), periods)


def half_panels(panel: PanelData, whole: Within, backend: Backend) -> list[Within]:
    """Each unit's first T // 2 rows, and its others, for the units of the `whole`."""
    rows = panel.rows()
    place = np.arange(len(rows.unit)) - (np.cumsum(panel.lengths) - panel.lengths)[rows.unit]
    first = place < panel.lengths[rows.unit] // 2
    halves = []
    for name, wanted in (("first", first), ("second", ~first)):
        half = replace(PanelData.from_rows(rows.select(wanted), 1), barred=~whole.kept)
        try:
            halves.append(within_units(half, backend, whole.terms))
        except InputError as error:
            raise InputError(
                f"The jackknife fits each half of a unit's periods apart, and the {name} half "
                f"fails. {error} Or leave out the correction."
            ) from None
    return halves


def bootstrap_panel(
    engine: Engine, fit: WithinFit, drawn: str, scheme: Scheme, draws: int, name: str = "rows"
) -> Drawn:
    """`drawn` is what is resampled: "units", "time" or "both".

    `name` tells this fit from a call's others, in the checkpoint.
    """
    rows = fit.rows
    sample = _Sample(rows.parts, rows.members, fit.solution, fit.levels, len(rows.units))
    scratch = engine.backend.solver_bytes([part.x.shape for part in rows.parts])
    kept = fit.solution.slopes.nbytes + 2

    def task(attempt: int) -> Task:
        step = _WholeDraw(
            sample=sample,
            period_key=engine.period_key,
            attempt=np.array(attempt, np.int32),
            block_length=np.array(scheme.block_length, np.int32)
            if scheme.block_length > 1
            else None,
            drawn=drawn,
            calendar=rows.sizes["periods"] if scheme.common else 0,
        )
        return Task(steps=[step], scratch=scratch, kept=kept)

    shortcut = None
    if drawn == "units" and (near := engine.keep(name, rows_to_keep(fit))):
        pooled = _pooled_parts(fit, near)
        solving = engine.backend.solver_bytes([part.x.shape[1:] for part in pooled])
        checking = 32 * sum(part.y.size for part in rows.parts)  # all the weights and residuals
        shortcut = Task(steps=[_PooledDraw(sample, pooled)], scratch=solving + checking, kept=kept)
    return solver.bootstrap(engine, task, draws, shortcut)


@register_dataclass
@dataclass(frozen=True)
class _Sample:
    parts: list[Part]
    members: list[_Members]
    solution: Solution  # (Q, ...) the sample's own, which is a good place for a draw to start
    levels: AnyArray  # (Q,)
    units: int = field(metadata=STATIC)


@register_dataclass
@dataclass(frozen=True)
class _WholeDraw(DrawStep):
    """Weight every row by how often it is drawn, and solve."""

    sample: _Sample
    period_key: AnyArray  # (3,)
    attempt: AnyArray  # ()
    block_length: AnyArray | None  # ()
    drawn: str = field(metadata=STATIC)
    calendar: int = field(metadata=STATIC)  # if positive, all units share one draw of the periods

    def __call__(self, draw: Draw) -> Named:
        sample, backend = self.sample, draw.backend
        stream = Stream(draw.key, draw.number[None], self.attempt, self.block_length)
        if self.drawn == "time":
            copies = namespace(draw.key).ones(sample.units, np.int32)
        else:
            copies = backend.unit_counts(stream, sample.units)
        stream = stream._replace(key=self.period_key)
        parts = [
            part._replace(
                weights=part.weights * self._counts(backend, stream, copies, members, len(part.y))
            )
            for part, members in zip(sample.parts, sample.members, strict=True)
        ]

        def solve(level: AnyArray, start: Solution) -> tuple[AnyArray, AnyArray]:
            found = backend.solve(backend.less_fit(parts, start), level, True, REPLICATE_TOLERANCE)
            return start.slopes + found.slopes, found.converged

        slopes, converged = backend.map(lambda each: solve(*each), (sample.levels, sample.solution))
        return solver.kept(slopes, converged, backend.identified(parts, True))

    def _counts(
        self, backend: Backend, stream: Stream, copies: AnyArray, members: _Members, width: int
    ) -> AnyArray:
        """How often each row (T, n) of one part is drawn, when units have so many `copies` (N,)."""
        if self.drawn == "units":
            return copies[members.units]
        if not self.calendar:
            return backend.counts_of_copies(stream, copies, members.units, members.lengths, width)
        shared = backend.common_counts(stream, self.calendar)
        by_row = shared if members.periods is None else shared[members.periods, 0]
        return copies[members.units] * by_row


@register_dataclass
@dataclass(frozen=True)
class _PooledDraw(DrawStep):
    """Draw units and solve on their pooled rows. It counts as converged only where it is exact."""

    sample: _Sample
    pooled: list[Part]  # (Q, ...)

    def __call__(self, draw: Draw) -> Named:
        sample, backend = self.sample, draw.backend
        stream = Stream.start(draw.key, draw.number[None], block_length=1)
        copies = backend.unit_counts(stream, sample.units)

        def drawn(parts: list[Part]) -> list[Part]:
            pairs = zip(parts, sample.members, strict=True)
            return [part._replace(weights=part.weights * copies[own.units]) for part, own in pairs]

        def solve(level: AnyArray, start: Solution, pooled: list[Part]) -> tuple[AnyArray, ...]:
            few = drawn(pooled)
            found = backend.solve(few, level, True, REPLICATE_TOLERANCE)
            whole = found._replace(
                slopes=start.slopes + found.slopes,
                effects=list(map(operator.add, start.effects, found.effects)),
            )
            least, capped = backend.losses(few, found, level)
            loss, _ = backend.losses(drawn(sample.parts), whole, level)
            exact = loss - least <= REPLICATE_TOLERANCE * capped
            identified = backend.identified(few, True)
            return whole.slopes, exact & found.converged, identified

        each_level = (sample.levels, sample.solution, self.pooled)
        return solver.kept(*backend.map(lambda each: solve(*each), each_level))


_MOST_BYTES = 250_000_000


def rows_to_keep(fit: WithinFit) -> int:
    """For each unit; 0 where pooling cannot pay. Too few would only cost time.

    Pooling is a shortcut for draws of units, after Portnoy and Koenker (1997). A draw moves the
    slopes little, so only a unit's rows near its quantile can change sides. Those above are pooled
    into their mean, and those below into theirs. Pooling never raises the loss, so a solution at
    which it does not lower the loss either is a solution of the whole problem.
    """
    rows, levels = fit.rows, fit.levels
    if rows.mean_weight is not None:  # the pools are plain means, around an unweighted quantile
        return 0
    x, unit = rows.long()
    units, variance = len(rows.units), float(len(rows.terms))
    for q, level in enumerate(levels):  # the variance of the scores, K if units are alike
        scores = level - (fit.residuals(q) < 0)
        squares = sum((np.bincount(unit, scores * column) ** 2).sum() for column in x.T)
        variance = max(variance, squares / (level * (1 - level) * len(x)))
    # A draw moves a row by some sqrt(variance T / N) ranks.
    kept = 2 * math.ceil(4 + 5 * math.sqrt(variance * len(x)) / units)
    cells = sum((min(kept, len(part.y)) + 2) * part.y.shape[1] for part in rows.parts)
    size = 8 * cells * (len(rows.terms) + 2) * len(levels)
    return kept if cells <= 0.7 * len(x) and size <= _MOST_BYTES else 0


def _pooled_parts(fit: WithinFit, kept: int) -> list[Part]:
    """The parts for each level (Q, ...), with residuals for outcomes."""
    pooled = []
    for part, effects in zip(fit.rows.parts, fit.solution.effects, strict=True):
        by_level = [
            _pool(part, part.y - own - np.tensordot(slopes, part.x, 1), level, kept)
            for level, slopes, own in zip(fit.levels, fit.solution.slopes, effects, strict=True)
        ]
        pooled.append(Part._make(map(np.stack, zip(*by_level, strict=True))))
    return pooled


def _pool(part: Part, residuals: AnyArray, level: float, kept: int) -> Part:
    """Each unit's `kept` rows nearest to its quantile, then the means of those below and above."""
    present, kept = np.asarray(part.weights) > 0, min(kept, len(residuals))
    lengths, rank = present.sum(0), np.arange(len(residuals))[:, None]
    start = np.minimum(np.round(level * lengths).astype(int) - kept // 2, lengths - kept).clip(0)
    by_rank = np.argsort(np.where(present, residuals, np.inf), axis=0, kind="stable")
    columns = np.take_along_axis(np.concatenate([residuals[None], part.x]), by_rank[None], axis=1)
    near = start + rank[:kept]
    sides = np.stack([rank < start, (rank >= start + kept) & (rank < lengths)]).astype(float)
    means = np.einsum("ctn,stn->csn", columns, sides) / sides.sum(1).clip(1)
    columns = np.concatenate([np.take_along_axis(columns, near[None], axis=1), means], axis=1)
    return Part(columns[0], columns[1:], np.concatenate([near < lengths, sides.sum(1)]))

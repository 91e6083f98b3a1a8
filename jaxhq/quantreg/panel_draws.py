"""The bootstraps of quantile regression with unit fixed effects.

A draw of units, of periods or of both multiplies each row's weight by how often the row is drawn.
"""

import math
import operator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.resampling import Scheme
from jaxhq.engine.run import Engine
from jaxhq.engine.task import STATIC, Draw, DrawStep, Named, Task
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.quantreg import solver
from jaxhq.quantreg.fixed_effects import Members, Within, WithinFit, in_blocks
from jaxhq.quantreg.solver import REPLICATE_TOLERANCE, Drawn


def _whole_draws(engine: Engine, rows: Within, levels: np.ndarray) -> Task:
    """The sizes of a task that solves each draw on all the rows. It has no step yet."""
    scratch = engine.backend.solver_bytes([part.x.shape for part in rows.parts])
    return Task(steps=[], scratch=scratch, kept=8 * len(levels) * len(rows.terms) + 2)


def require_room(engine: Engine, rows: Within, levels: np.ndarray, draws: int) -> None:
    """Refuse draws that the budget cannot hold, before the estimate is solved."""
    if draws:
        engine.require_room(_whole_draws(engine, rows, levels), draws)


def bootstrap_panel(
    engine: Engine, fit: WithinFit, drawn: str, scheme: Scheme, draws: int, name: str = "rows"
) -> Drawn:
    """`drawn` is what is resampled: "units", "time" or "both".

    `name` tells this fit from a call's others, in the checkpoint.
    """
    rows = fit.rows
    sample = _Sample(rows.parts, rows.members, fit.solution, fit.levels, len(rows.units))
    whole = _whole_draws(engine, rows, fit.levels)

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
        return replace(whole, steps=[step])

    shortcut = None
    if drawn == "units" and (near := engine.keep(name, rows_to_keep(fit))):
        pooled = _pooled_parts(fit, near)
        solving = engine.backend.solver_bytes([part.x.shape[1:] for part in pooled])
        checking = 32 * sum(part.y.size for part in rows.parts)  # all the weights and residuals
        shortcut = replace(whole, steps=[_PooledDraw(sample, pooled)], scratch=solving + checking)
    return solver.bootstrap(engine, task, draws, shortcut)


@register_dataclass
@dataclass(frozen=True)
class _Sample:
    parts: list[Part]
    members: list[Members]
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
        self, backend: Backend, stream: Stream, copies: AnyArray, members: Members, width: int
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
    units, count, variance = len(rows.units), rows.sizes["rows"], float(len(rows.terms))
    for q, level in enumerate(levels):  # the variance of the scores, K if units are alike
        sums = (np.einsum("ktn,tn->kn", x, level - (y < 0)) for y, x, _ in fit.less_fit(q))
        squares = sum(np.vdot(own, own) for own in sums)
        variance = max(variance, squares / (level * (1 - level) * count))
    # A draw moves a row by some sqrt(variance T / N) ranks.
    kept = 2 * math.ceil(4 + 5 * math.sqrt(variance * count) / units)
    cells = sum((min(kept, len(part.y)) + 2) * part.y.shape[1] for part in rows.parts)
    size = 8 * cells * (len(rows.terms) + 2) * len(levels)
    return kept if cells <= 0.7 * count and size <= _MOST_BYTES else 0


def _pooled_parts(fit: WithinFit, kept: int) -> list[Part]:
    """The parts for each level (Q, ...), with residuals for outcomes."""
    pooled = []
    for terms, width, units in (part.x.shape for part in fit.rows.parts):
        levels, rows = len(fit.levels), (min(kept, width) + 2, units)
        y, weights = np.empty((2, levels, *rows))
        pooled.append(Part(y, np.empty((levels, terms, *rows)), weights))

    def pool(q: int, parts: list[Part], number: int, block: slice) -> None:
        own = _pool(Part._make(a[..., block] for a in parts[number]), fit.levels[q], kept)
        for target, found in zip(pooled[number], own, strict=True):
            np.asarray(target)[q, ..., block] = found

    for q in range(len(fit.levels)):
        in_blocks(partial(pool, q, fit.less_fit(q)), fit.rows.parts)
    return pooled


def _pool(part: Part, level: float, kept: int) -> Part:
    """Each unit's `kept` rows nearest to its quantile, then the means of those below and above."""
    present, (width, units) = np.asarray(part.weights) > 0, part.y.shape
    lengths, rank, kept = present.sum(0), np.arange(width)[:, None], min(kept, width)
    start = np.minimum(np.round(level * lengths).astype(int) - kept // 2, lengths - kept).clip(0)
    by_rank = np.argsort(np.where(present, part.y, np.inf), axis=0, kind="stable")
    columns, ranks = np.concatenate([part.y[None], part.x]), np.empty_like(by_rank)
    np.put_along_axis(ranks, by_rank, rank, axis=0)
    sides = np.stack([ranks < start, (ranks >= start + kept) & present]).astype(float)
    means = np.einsum("ctn,stn->csn", columns, sides) / sides.sum(1).clip(1)
    near = start + rank[:kept]
    cells = np.take_along_axis(by_rank, near, axis=0) * units + np.arange(units)
    columns = np.concatenate([columns.reshape(len(columns), -1).take(cells, axis=1), means], axis=1)
    return Part(columns[0], columns[1:], np.concatenate([near < lengths, sides.sum(1)]))

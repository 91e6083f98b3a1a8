"""The bootstraps of fixed-effects quantile regression: of units, of periods, or of both."""

import operator
from dataclasses import dataclass, field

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
from jaxhq.quantreg.pooled_rows import pooled_parts, rows_to_keep
from jaxhq.quantreg.solver import REPLICATE_TOLERANCE, Drawn
from jaxhq.quantreg.within import Members, Within, WithinFit


def bootstrap_panel(
    engine: Engine, fit: WithinFit, drawn: str, scheme: Scheme, draws: int, name: str = "rows"
) -> Drawn:
    """`drawn` is what is resampled: "units", "time" or "both".

    `name` tells this fit from a call's others, in the checkpoint.
    """
    rows: Within = fit.rows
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
        pooled = pooled_parts(fit, near)
        solving = engine.backend.solver_bytes([part.x.shape[1:] for part in pooled])
        checking = 32 * sum(part.y.size for part in rows.parts)  # all the weights and residuals
        shortcut = Task(steps=[_PooledDraw(sample, pooled)], scratch=solving + checking, kept=kept)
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

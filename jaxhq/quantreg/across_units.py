"""A quantile regression of unit estimates on the units' characteristics, with its SQB draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.engine.run import Engine
from jaxhq.engine.task import Draw, DrawStep, Named, Refitting, Task
from jaxhq.first_step.pooled_error import PooledFit
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.quantreg import solver
from jaxhq.quantreg.solver import Drawn, Whitened


class _Problem(NamedTuple):
    """What the solver gets. It starts from least squares, and works on residuals of order one."""

    x: AnyArray  # (C, N, 1) the whitened characteristics
    fitted: AnyArray  # (M, N) by least squares
    scale: AnyArray  # (M, 1) of the residuals from that
    levels: AnyArray  # (Q,)


class AcrossUnits:
    """The regressions of M terms' estimates (M, N) on C characteristics, at Q levels."""

    def __init__(
        self, engine: Engine, values: np.ndarray, whitened: Whitened, levels: np.ndarray
    ) -> None:
        self.engine, self.values, self.whitened, self.levels = engine, values, whitened, levels
        x = whitened.x
        self.least_squares = values @ x / len(x)  # (M, C)
        fitted = self.least_squares @ x.T
        self.residuals = values - fitted  # (M, N)
        self.scale = np.array([[solver.typical_size(row)] for row in self.residuals])
        self.problem = _Problem(np.ascontiguousarray(x.T)[..., None], fitted, self.scale, levels)
        found = engine.call(_estimate, engine.backend, values, self.problem)
        solver.require_convergence(found.converged, levels)
        self.solutions = np.asarray(found.slopes)  # (M, Q, C)

    def coefficients(self, solutions: np.ndarray) -> np.ndarray:
        """(..., M, C, Q) from the solver's (..., M, Q, C)."""
        whitened = self.least_squares[:, None] + self.scale[..., None] * solutions
        return np.asarray(whitened @ self.whitened.r_inverse.T).swapaxes(-1, -2)

    def sandwich_errors(self) -> np.ndarray:
        """(M, C, Q)"""
        x, r_inverse, _ = self.whitened
        errors = np.empty(self.solutions.shape)
        for m, q in np.ndindex(self.solutions.shape[:2]):
            residuals = self.residuals[m] - self.scale[m] * (x @ self.solutions[m, q])
            errors[m, q] = solver.sandwich_errors(x, residuals, self.levels[q], r_inverse, None)
        return errors.swapaxes(1, 2)

    def moves(self, effects: PooledFit) -> np.ndarray:
        """(M, C, Q, P) how the pooled terms' error moves the coefficients.

        At every level, it is taken to move them as it does those of least squares.
        """
        x, r_inverse, _ = self.whitened
        by_term = [
            [effects.total_move(term, weights) for weights in r_inverse @ x.T / len(x)]
            for term in range(len(self.values))
        ]
        return np.repeat(np.array(by_term)[:, :, None], len(self.levels), axis=2)

    def bootstrap(self, refitting: Refitting | None, draws: int) -> Drawn:
        """Refit the units, where there are raw data, and then draw them."""
        own = None if refitting else self.values
        solving = self.engine.backend.solver_bytes([self.problem.x.shape])

        def task(attempt: int) -> Task:
            return Task(
                steps=[_DrawUnits(own, self.problem, np.array(attempt, np.int32))],
                scratch=solving + 2 * self.values.nbytes,
                kept=self.solutions.nbytes + 2,
                refitting=refitting,
            )

        return solver.bootstrap(self.engine, task, draws)


def _solve_all(
    backend: Backend, values: AnyArray, problem: _Problem, counts: AnyArray, tolerance: float
) -> Solution:
    """Solutions (M, Q, ...) for unit estimates (M, N), each unit taken `counts` (N,) times."""

    def each_level(y: AnyArray) -> Solution:
        part = Part(y[:, None], problem.x, counts[:, None])
        return solver.at_each_level(backend, [part], problem.levels, False, tolerance)

    return backend.map(each_level, (values - problem.fitted) / problem.scale)


def _estimate(backend: Backend, values: AnyArray, problem: _Problem) -> Solution:
    once = namespace(values).ones(values.shape[1])
    return _solve_all(backend, values, problem, once, solver.ESTIMATE_TOLERANCE)


@register_dataclass
@dataclass(frozen=True)
class _DrawUnits(DrawStep):
    values: AnyArray | None  # (M, N) the sample's own estimates; None takes the refitted ones
    problem: _Problem
    attempt: AnyArray  # ()

    def __call__(self, draw: Draw) -> Named:
        values = draw.values if self.values is None else self.values
        assert values is not None
        stream = Stream(draw.key, draw.number[None], self.attempt, None)
        counts = draw.backend.unit_counts(stream, values.shape[1]).astype(float)
        found = _solve_all(draw.backend, values, self.problem, counts, solver.REPLICATE_TOLERANCE)
        drawn = Part(counts[:, None], self.problem.x, counts[:, None])
        return solver.kept(found.slopes, found.converged, draw.backend.identified([drawn], False))

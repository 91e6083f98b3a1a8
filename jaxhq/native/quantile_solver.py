"""Quantile regression with cpp/interior_point.cpp. The names are those of the JAX kernel."""

import ctypes
from collections.abc import Sequence

import numpy as np

from jaxhq.kernels import interior_point
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.native.library import Library, packed

COLUMNS = 9  # of a block in the workspace, besides the regressors
RUN = 32  # rows of a made-up group, where there are no effects


class _Part(ctypes.Structure):
    _fields_ = [
        ("rows", ctypes.c_int64),
        ("groups", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("y", "x", "weights", "effects")),
    ]


class _Problem:
    """Parts as the kernel takes them. It holds their arrays for as long as it lives."""

    def __init__(self, parts: Sequence[Part], effects: Sequence[np.ndarray] | None = None) -> None:
        self.arrays = [[packed(array) for array in part] for part in parts]
        self.effects = effects or [np.zeros(part.y.shape[1]) for part in parts]
        self.terms = len(parts[0].x)
        self.parts = (_Part * len(parts))()
        for place, (arrays, own) in enumerate(zip(self.arrays, self.effects, strict=True)):
            addresses = (array.ctypes.data for array in (*arrays, own))
            self.parts[place] = _Part(*arrays[0].shape, *addresses)

    def workspace(self, width: int) -> np.ndarray:
        """NumPy's, whose large pages make it quicker to touch than C's. Vectors must be aligned."""
        size = sum(_cells(self.terms, part.rows, part.groups, width) for part in self.parts)
        cells = np.empty(size + width)
        return cells[-cells.ctypes.data % (8 * width) // 8 :]


def _cells(terms: int, rows: int, groups: int, width: int) -> int:
    return ((COLUMNS + terms) * rows + terms) * (groups + width)


def _in_runs(part: Part) -> Part:
    """The same rows in groups of RUN, so that even one group fills the kernel's lanes."""

    def regrouped(rows: np.ndarray) -> np.ndarray:
        runs = np.zeros((*rows.shape[:-2], RUN, -(-part.y.size // RUN)))
        runs.reshape(-1, runs.shape[-2] * runs.shape[-1])[:, : part.y.size] = rows.reshape(
            -1, part.y.size
        )
        return runs

    return Part._make(regrouped(np.asarray(array)) for array in part)


def solve(
    library: Library, parts: Sequence[Part], tau: float, effects: bool, tolerance: float
) -> Solution:
    problem = _Problem(parts if effects else [_in_runs(part) for part in parts])
    slopes, converged = np.empty(problem.terms), np.empty((), bool)
    library.call(
        "solve_quantile",
        problem.parts,
        len(parts),
        problem.terms,
        tau,
        effects,
        tolerance,
        interior_point.MOST_STEPS,
        problem.workspace(library.width),
        slopes,
        converged,
    )
    levels = problem.effects if effects else [np.zeros(part.y.shape[1]) for part in parts]
    return Solution(slopes, list(levels), converged)


def identified(library: Library, parts: Sequence[Part], effects: bool) -> np.ndarray:
    problem = _Problem(parts if effects else [_in_runs(part) for part in parts])
    workspace, answer = problem.workspace(library.width), np.empty((), bool)
    library.call("identified", problem.parts, len(parts), problem.terms, effects, workspace, answer)
    return answer


def less_fit(library: Library, parts: Sequence[Part], fit: Solution) -> list[Part]:
    problem, slopes = _Problem(parts, [packed(own) for own in fit.effects]), packed(fit.slopes)
    residuals = [part._replace(y=np.empty(part.y.shape)) for part in parts]
    for given, part in zip(problem.parts, residuals, strict=True):
        library.call("less_fit", given, problem.terms, slopes, np.asarray(part.y))
    return residuals


def losses(library: Library, parts: Sequence[Part], fit: Solution, tau: float) -> np.ndarray:
    """(2,) the whole loss and the capped one."""
    problem, totals = _Problem(parts, [packed(own) for own in fit.effects]), np.empty(2)
    given = (problem.parts, len(parts), problem.terms, packed(fit.slopes), tau)
    library.call("losses", *given, totals)
    return totals


def solver_bytes(library: Library, shapes: Sequence[tuple[int, ...]]) -> int:
    """The workspace and its blocks, a draw's weights and residuals, and rows that are regrouped."""
    total = 0
    for terms, rows, groups in shapes:
        copies = 4 if groups > 1 else terms + 8
        if groups == 1:
            rows, groups = RUN, -(-rows // RUN)
        total += 8 * (_cells(terms, rows, groups, library.width) + (copies * rows + 32) * groups)
    return total

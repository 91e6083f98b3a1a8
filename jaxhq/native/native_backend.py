"""The native kernels behind the interface of the JAX ones, and the choice between the two.

They take and return NumPy arrays. The quantile regressions run in cpp/interior_point.cpp.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np

from jaxhq.advice import spell
from jaxhq.errors import InputError
from jaxhq.kernels import interior_point, order
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.backend import JAX, Backend, Each, Stacked
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.native import library
from jaxhq.native.library import Library, packed


@dataclass(frozen=True)
class NativeBackend(Backend):
    name: ClassVar[str] = "native"
    sorts_in_place: ClassVar[bool] = True
    library: Library
    threads: int = 1  # of one quantile regression

    def on_threads(self, threads: int) -> "NativeBackend":
        return replace(self, threads=threads)

    def map(self, function: Callable[[Each], Stacked], inputs: Each) -> Stacked:
        arrays, structure = jax.tree.flatten(inputs)
        rows = [function(jax.tree.unflatten(structure, row)) for row in zip(*arrays, strict=True)]
        return jax.tree.map(lambda *each: np.array(each), *rows)

    def unit_indices(
        self, key: AnyArray, draws: AnyArray, units: int, size: int, attempt: int = 0
    ) -> np.ndarray:
        chosen = np.empty((len(draws), size), np.int64)
        self.library.call("unit_indices", *_numbered(key, draws), attempt, units, size, chosen)
        return chosen

    def exponentials(self, key: AnyArray, draws: AnyArray, units: AnyArray) -> np.ndarray:
        drawn, places = np.empty((len(draws), len(units))), packed(units, np.int64)
        self.library.call("exponentials", *_numbered(key, draws), places, len(units), drawn)
        return drawn

    def unit_counts(self, stream: Stream, units: int) -> np.ndarray:
        chosen = self.unit_indices(stream.key, stream.draws, units, units, int(stream.attempt))
        return np.bincount(chosen[0], minlength=units)

    def counts_of_copies(
        self, stream: Stream, copies: AnyArray, units: AnyArray, lengths: AnyArray, width: int
    ) -> np.ndarray:
        counts = np.zeros((width, len(units)), np.int32)
        self.library.call(
            "counts_of_copies",
            packed(stream.key, np.uint32),
            int(stream.draws[0]),
            int(stream.attempt),
            1 if stream.block_length is None else int(stream.block_length),
            *(packed(array, np.int64) for array in (copies[units], units, lengths)),
            len(units),
            len(copies),
            width,
            counts,
        )
        return counts

    def common_counts(self, stream: Stream, calendar: int) -> np.ndarray:
        once, first_stream, length = np.array([[1], [0], [calendar]])
        return self.counts_of_copies(stream, once, first_stream, length, calendar)

    def resampled_quantiles(
        self, values: AnyArray, key: AnyArray, draws: AnyArray, at: order.Ranks, exact: bool
    ) -> tuple[AnyArray, AnyArray]:
        values, tagged = packed(values), np.zeros((), np.int64)
        size, terms, units = values.shape
        if not exact:
            self.library.call("tag_copies", *_numbered(key, draws), terms, units, values, tagged)
        ranks = packed(at.lower if at.weight is None else [at.lower, at.lower + 1], np.int32)
        ordered, picked = values[:tagged], np.empty((tagged, terms, *ranks.shape))
        ordered.sort()
        rows = int(tagged) * terms
        self.library.call("pick_tagged", ordered, rows, units, ranks, ranks.size, picked)
        if at.weight is not None:
            low, high = np.moveaxis(picked, 2, 0)
            picked = low + np.asarray(at.weight) * (high - low)
        if tagged < size:  # the other draws take two sorts
            rest, _ = super().resampled_quantiles(values[tagged:], key, draws[tagged:], at, True)
            picked = np.concatenate([picked, rest])
        return picked, values

    def count_total(self, ordered: AnyArray, points: AnyArray, live: AnyArray) -> np.ndarray:
        total = np.zeros(points.shape, np.int64)
        given = (packed(ordered), packed(live, bool), *ordered.shape, packed(points))
        self.library.call("count_total", *given, points.shape[1], total)
        return total

    def cdf_bias(
        self, values: AnyArray, variances: AnyArray, points: AnyArray, bandwidth: AnyArray
    ) -> np.ndarray:
        bias, (size, terms, units) = np.empty(points.shape), values.shape
        self.library.call(
            "cdf_bias",
            packed(values),
            packed(np.broadcast_to(variances, values.shape)),
            size * terms,
            units,
            packed(points),
            points.shape[-1],
            packed(np.tile(bandwidth, size)),
            bias,
        )
        return bias

    def solve(
        self, parts: Sequence[Part], tau: AnyArray, effects: bool, tolerance: float
    ) -> Solution:
        problem = _Problem(parts if effects else [_in_runs(part) for part in parts])
        slopes, converged = np.empty(problem.terms), np.empty((), bool)
        self.library.call(
            "solve_quantile",
            problem.parts,
            len(parts),
            problem.terms,
            float(tau),
            effects,
            tolerance,
            interior_point.MOST_STEPS,
            self.threads,
            problem.workspace(self.library.width),
            slopes,
            converged,
        )
        levels = problem.effects if effects else [np.zeros(part.y.shape[1]) for part in parts]
        return Solution(slopes, list(levels), converged)

    def identified(self, parts: Sequence[Part], effects: bool) -> np.ndarray:
        problem = _Problem(parts if effects else [_in_runs(part) for part in parts])
        answer = np.empty((), bool)
        self.library.call("identified", problem.parts, len(parts), problem.terms, effects, answer)
        return answer

    def less_fit(self, parts: Sequence[Part], fit: Solution) -> list[Part]:
        problem, slopes = _Problem(parts, [packed(own) for own in fit.effects]), packed(fit.slopes)
        residuals = [part._replace(y=np.empty(part.y.shape)) for part in parts]
        for given, part in zip(problem.parts, residuals, strict=True):
            self.library.call("less_fit", given, problem.terms, slopes, np.asarray(part.y))
        return residuals

    def losses(
        self, parts: Sequence[Part], fit: Solution, tau: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """The whole loss and the capped one."""
        problem, totals = _Problem(parts, [packed(own) for own in fit.effects]), np.empty(2)
        given = (problem.parts, len(parts), problem.terms, packed(fit.slopes), float(tau))
        self.library.call("losses", *given, totals)
        return totals[0], totals[1]

    def solver_bytes(self, shapes: Sequence[tuple[int, ...]]) -> int:
        """The workspace and its blocks, a draw's weights and residuals, and regrouped rows."""
        total = 0
        for terms, rows, groups in shapes:
            copies = 4 if groups > 1 else terms + 8
            if groups == 1:
                rows, groups = _RUN, -(-rows // _RUN)
            total += 8 * (
                _cells(terms, rows, groups, self.library.width) + (copies * rows + 32) * groups
            )
        return total


def _numbered(key: AnyArray, draws: AnyArray) -> tuple[np.ndarray, np.ndarray, int]:
    """How a kernel is told which draws to make."""
    return packed(key, np.uint32), packed(draws, np.uint32), len(draws)


_COLUMNS = 9  # of a block in the workspace, besides the regressors
_RUN = 32  # rows of a made-up group, where there are no effects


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
    return ((_COLUMNS + terms) * rows + terms) * (groups + width)


def _in_runs(part: Part) -> Part:
    """The same rows in groups of RUN, so that even one group fills the kernel's lanes."""

    def regrouped(rows: np.ndarray) -> np.ndarray:
        runs = np.zeros((*rows.shape[:-2], _RUN, -(-part.y.size // _RUN)))
        runs.reshape(-1, runs.shape[-2] * runs.shape[-1])[:, : part.y.size] = rows.reshape(
            -1, part.y.size
        )
        return runs

    return Part._make(regrouped(np.asarray(array)) for array in part)


HOW_TO_BUILD = (
    "They are built when jaxhq is installed, on Linux or macOS with a C++ compiler (on Debian or "
    "Ubuntu, `apt install g++`; on macOS, `xcode-select --install`; on Windows, use WSL). Get one, "
    "and install jaxhq again with pip's --force-reinstall --no-deps --no-cache-dir."
)


def native_obstacle(*, on_host: bool, dtype: str, least_squares: bool) -> str | None:
    """What would keep a call off the native kernels even if they were installed.

    `least_squares` is False for a call whose first step is a JAX function.
    """
    if not on_host:
        return f"run on one CPU. Use {spell({'devices': 'cpu'})}."
    if dtype != "float64":
        return (
            f"run in float64 only. Use {spell({'dtype': 'float64'})}, with a new checkpoint if "
            "yours was begun in float32."
        )
    if not least_squares:
        return "refit least squares only, and this call has another first step."
    return None


def choose_backend(wanted: str | None, obstacle: str | None) -> Backend:
    """For a call that has this `native_obstacle`."""
    if wanted == "jax":
        return JAX
    if obstacle is None:
        if library.usable():
            return NativeBackend(library.usable()[-1])
        obstacle = f"are not installed. {HOW_TO_BUILD}"
    if wanted is None:
        return JAX
    raise InputError(
        f"The native kernels {obstacle} {spell({'backend': 'jax'})} runs every call, and gives "
        "the same answers."
    )

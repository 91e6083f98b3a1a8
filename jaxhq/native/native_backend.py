"""The native kernels behind the interface of the JAX ones. They take and return NumPy arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.backend import Backend, Each, Stacked
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.native import quantile_solver
from jaxhq.native.library import Library, packed


@dataclass(frozen=True)
class NativeBackend(Backend):
    name: ClassVar[str] = "native"
    sorts_in_place: ClassVar[bool] = True
    library: Library

    def map(self, function: Callable[[Each], Stacked], inputs: Each) -> Stacked:
        arrays, structure = jax.tree.flatten(inputs)
        rows = [function(jax.tree.unflatten(structure, row)) for row in zip(*arrays, strict=True)]
        stacked: Stacked = jax.tree.map(lambda *each: np.array(each), *rows)
        return stacked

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
        return quantile_solver.solve(self.library, parts, float(tau), effects, tolerance)

    def identified(self, parts: Sequence[Part], effects: bool) -> np.ndarray:
        return quantile_solver.identified(self.library, parts, effects)

    def less_fit(self, parts: Sequence[Part], fit: Solution) -> list[Part]:
        return quantile_solver.less_fit(self.library, parts, fit)

    def losses(
        self, parts: Sequence[Part], fit: Solution, tau: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        whole, capped = quantile_solver.losses(self.library, parts, fit, float(tau))
        return whole, capped

    def solver_bytes(self, shapes: Sequence[tuple[int, ...]]) -> int:
        return quantile_solver.solver_bytes(self.library, shapes)


def _numbered(key: AnyArray, draws: AnyArray) -> tuple[np.ndarray, np.ndarray, int]:
    """How a kernel is told which draws to make."""
    return packed(key, np.uint32), packed(draws, np.uint32), len(draws)

"""The kernels that steps call, gathered so that another back end can stand in for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from jax import lax
from jax.tree_util import register_static

from jaxhq.kernels import interior_point, order, random, smoothing, weights
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream

Each = TypeVar("Each")
Stacked = TypeVar("Stacked")


@register_static
@dataclass(frozen=True)
class Backend:
    """The JAX kernels, which are the reference. Each is described where it is defined."""

    name: ClassVar[str] = "jax"
    sorts_in_place: ClassVar[bool] = False  # in `resampled_quantiles`, unless it must be exact

    def on_threads(self, threads: int) -> "Backend":
        """For a large solve that has the cores to itself. XLA manages its own."""
        return self

    def map(self, function: Callable[[Each], Stacked], inputs: Each) -> Stacked:
        """`function` of each row of the arrays in `inputs`, stacked."""
        stacked: Stacked = lax.map(function, inputs)
        return stacked

    def unit_indices(self, key: AnyArray, draws: AnyArray, units: int, size: int) -> AnyArray:
        chosen: AnyArray = random.unit_indices(key, draws, units, size)
        return chosen

    def exponentials(self, key: AnyArray, draws: AnyArray, units: AnyArray) -> AnyArray:
        drawn: AnyArray = random.exponentials(key, draws, units)
        return drawn

    def unit_counts(self, stream: Stream, units: int) -> AnyArray:
        return weights.unit_counts(stream, units)

    def counts_of_copies(
        self, stream: Stream, copies: AnyArray, units: AnyArray, lengths: AnyArray, width: int
    ) -> AnyArray:
        return weights.counts_of_copies(stream, copies, units, lengths, width)

    def common_counts(self, stream: Stream, calendar: int) -> AnyArray:
        return weights.common_counts(stream, calendar)

    def resampled_quantiles(
        self, values: AnyArray, key: AnyArray, draws: AnyArray, at: order.Ranks, exact: bool
    ) -> tuple[AnyArray, AnyArray]:
        chosen = self.unit_indices(key, draws, values.shape[-1], values.shape[-1])
        return order.resampled_quantiles(values, chosen, at, exact)

    def count_total(self, ordered: AnyArray, points: AnyArray, live: AnyArray) -> AnyArray:
        return order.count_total(ordered, points, live)

    def cdf_bias(
        self, values: AnyArray, variances: AnyArray, points: AnyArray, bandwidth: AnyArray
    ) -> AnyArray:
        bias: AnyArray = smoothing.cdf_bias(values, variances, points, bandwidth)
        return np.asarray(bias) if isinstance(values, np.ndarray) else bias

    def solve(
        self, parts: Sequence[Part], tau: AnyArray, effects: bool, tolerance: float
    ) -> Solution:
        return interior_point.solve(parts, tau, effects, tolerance)

    def identified(self, parts: Sequence[Part], effects: bool) -> AnyArray:
        return interior_point.identified(parts, effects)

    def less_fit(self, parts: Sequence[Part], fit: Solution) -> list[Part]:
        return interior_point.less_fit(parts, fit)

    def losses(
        self, parts: Sequence[Part], fit: Solution, tau: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        return interior_point.losses(parts, fit, tau)

    def solver_bytes(self, shapes: Sequence[tuple[int, ...]]) -> int:
        """An upper estimate of one solve's scratch, for regressors of these `shapes` (K, T, n)."""
        return sum(8 * (4 * terms + 24) * rows * buckets for terms, rows, buckets in shapes)


JAX = Backend()

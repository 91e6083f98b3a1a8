"""The wild bootstrap of t statistics: refit a unit with the signs of its residuals flipped.

Let Q be a unit's basis, d the direction in which its outcome moves one estimate, and r its
residuals under the null for that estimate. A draw's outcome is r times its signs s. With
a = Q'(rs), the estimate is d'Qa and the residuals are rs - Qa, so the robust variance is

    sum(d² r²) - 2 a' Q'(d² r s) + a' (Q' diag(d²) Q) a.

Each part that depends on s is a product with the signs, and nothing is factored again.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhq.kernels import random
from jaxhq.kernels.fence import Fence
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit, Refitted, Replicates
from jaxhq.kernels.units import Basis, UnitBucket, Units

# A draw may fit perfectly. Its variance is then this share of sum(d² r²), in place of rounding.
LEAST_VARIANCE = {"float32": 1e-6, "float64": 1e-12}


def period_signs(stream: Stream, calendar: int) -> Array:
    """One sign for each block of periods in each draw: (calendar, B) integers.

    Blocks start at the first period. Each takes one bit of a random word, 32 blocks to a word.
    """
    block = jnp.arange(calendar, dtype=jnp.int32)
    if stream.block_length is not None:
        block //= stream.block_length
    slots = jnp.arange(-(-calendar // 32))[:, None]
    words = random.words(stream.key, random.SIGN_STREAM, 0, stream.draws, slots)
    bits = words.astype(jnp.uint32)[block // 32] >> (block % 32).astype(jnp.uint32)[:, None]
    return 1 - 2 * (bits & 1).astype(jnp.int32)


@dataclass(frozen=True)
class SignFlips(Refit):
    """Its replicates are HC1 t statistics. Its units have a `null`, and its stream a `pooling`."""

    moment_copies: ClassVar[int] = 4

    def __call__(self, tile: UnitBucket, stream: Stream, slab: int) -> Refitted:
        """On a CPU all slabs share one set of signs, and no draw is ever singular."""
        fence = Fence(jnp.asarray(stream.attempt == 0))
        signs, null_moves = fence(lambda: self._draws(stream, tile.units.y.dtype))

        def flip(unit: Units) -> Array:
            return self._t_statistics(UnitBucket(unit, tile.shared), signs, null_moves, fence)

        slabs = jax.tree.map(lambda a: a.reshape(-1, slab, *a.shape[1:]), tile.units)
        values, none = lax.map(jax.vmap(flip), slabs), jnp.zeros(len(stream.draws), int)
        return Refitted(values.reshape(-1, *values.shape[2:]), none, none)

    def fit(self, one: UnitBucket, stream: Stream, fence: Fence) -> Replicates:
        signs, null_moves = fence(lambda: self._draws(stream, one.units.y.dtype))
        t = self._t_statistics(one, signs, null_moves, fence)
        return Replicates(t, jnp.ones(t.shape[1], bool))

    def _draws(self, stream: Stream, dtype: np.dtype) -> tuple[Array, Array]:
        """The signs (calendar, B), and how far they move the null (M, B)."""
        assert stream.pooling is not None
        signs = period_signs(stream, self.calendar).astype(dtype)
        return signs, jnp.dot(stream.pooling, signs, precision="highest")

    def _t_statistics(
        self, one: UnitBucket, signs: Array, null_moves: Array, fence: Fence
    ) -> Array:
        """(M, B)"""
        unit, basis = one.units, one.regressors
        assert isinstance(basis, Basis) and unit.null is not None
        rows, dtype = jnp.asarray(basis.rows), signs.dtype
        if unit.periods is not None:
            signs = signs[unit.periods]

        directions = jnp.dot(basis.r_inverse, rows, precision="highest")  # (M, T)
        residuals = unit.y + unit.null.gap[:, None] * directions
        weighted = rows * directions[:, None] ** 2  # (M, K, T)
        gram = jnp.dot(weighted, rows.T, precision="highest")  # (M, K, K)
        total = jnp.sum((directions * residuals) ** 2, axis=1, keepdims=True)
        # With the quadratic part folded in, the variance is total - a'h, and h is a product too.
        folded = 2 * weighted - jnp.dot(gram, rows, precision="highest")
        moments = fence(lambda: jnp.stack(jnp.broadcast_arrays(rows, folded)) * residuals[:, None])
        a, h = jnp.dot(moments, signs, precision="highest")  # (M, K, B) each

        terms = range(len(rows))
        estimate = sum(basis.r_inverse[:, k, None] * a[:, k] for k in terms)
        variance = total - sum(a[:, k] * h[:, k] for k in terms)
        variance = jnp.maximum(variance, LEAST_VARIANCE[dtype.name] * total)
        length = unit.length.astype(dtype)  # a ratio of 32-bit integers would be a float32
        inflation = length / (length - len(rows))
        gap = estimate - unit.null.precision[:, None] * null_moves
        return jnp.asarray(gap / jnp.sqrt(inflation * variance))

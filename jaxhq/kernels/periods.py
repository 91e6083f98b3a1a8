"""Resample a unit's periods: index arrays, and the counts that stand for them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhq.kernels import random
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.fence import Fence

# On a CPU, counting in SIMD lanes beats a scatter up to about this many rows of counts, and
# no count then overflows its byte.
PACKED_ROWS = 255


class Stream(NamedTuple):
    """Which random numbers to use."""

    key: AnyArray  # (3,)
    draws: AnyArray  # (B,)
    attempt: AnyArray  # ()
    block_length: AnyArray | None  # (), in periods; None draws single periods
    # (M, calendar) for flipped signs: how far each period's sign moves a null that is estimated
    pooling: AnyArray | None = None

    @classmethod
    def start(cls, key: AnyArray, draws: AnyArray, block_length: int) -> "Stream":
        """The first attempt at these draws."""
        length = np.array(block_length, np.int32) if block_length > 1 else None
        return cls(key, draws, np.array(0, np.int32), length)


def period_indices(
    stream: Stream, unit: ArrayLike, length: ArrayLike, width: int, fence: Fence
) -> Array:
    """The drawn rows (width, B) of a unit with `length` rows.

    Positions past `length` point at their own row, which is padding. `length` and `width` must
    lie on the same side of `random.SMALL_BOUND`, so that padding never changes a draw.
    """
    small = width <= random.SMALL_BOUND
    slots = jnp.arange(-(-width // 4) if small else width)[:, None]
    words = fence(lambda: random.words(stream.key, stream.attempt, unit, stream.draws, slots))
    index = (random.four_indices if small else random.one_index)(words, length)
    position = jnp.arange(index.shape[0], dtype=jnp.int32)[:, None]
    if stream.block_length is not None:
        starts = fence(lambda: index)[position[:, 0] // stream.block_length]
        index = starts + position % stream.block_length % length
        index = jnp.where(index >= length, index - length, index)
    return jnp.where(position < length, index, position)[:width].astype(jnp.int32)


def period_counts(
    stream: Stream, unit: ArrayLike, length: ArrayLike, width: int, halves: bool, fence: Fence
) -> Array:
    """How often each row is drawn, (1, width, B) integers.

    With `halves` it is (2, width, B): the first `length // 2` positions, then the rest.
    """
    rows, lanes = width * (2 if halves else 1), stream.draws.shape[0]

    def targets(positions: int) -> Array:
        index = period_indices(stream, unit, length, positions, fence)
        if halves:
            second = jnp.arange(positions)[:, None] >= jnp.asarray(length) // 2
            index = jnp.where(second, index + width, index)
        return index

    if fence.always is None:
        counts = _count_in_bytes(targets(width), rows)
    elif rows <= PACKED_ROWS:
        runs = -(-width // 15)  # a field holds 15 at most
        size = runs * -(-width // runs)

        def bits() -> Array:
            # Positions past the width point past the counts, and so add nothing.
            spare = jnp.arange(size)[:, None] >= width
            return jnp.where(spare, 2**20, targets(size) * 4).astype(jnp.uint32)

        counts = _count_packed(fence(bits).reshape(runs, -1, lanes), rows, fence)
    else:
        flat = fence(lambda: (targets(width) * lanes + jnp.arange(lanes, dtype=jnp.int32)).ravel())
        counts = _add_at(flat, jnp.ones(flat.shape, jnp.int32), rows * lanes)
    return counts.reshape(-1, width, lanes)


def _count_packed(bits: Array, rows: int, fence: Fence) -> Array:
    """Count in four-bit fields, eight to a word; `bits` (runs, run, B) are 4 x the indices."""
    offset = 32 * jnp.arange(-(-rows // 8), dtype=jnp.uint32)[:, None]
    half = 4 * jnp.arange(2, dtype=jnp.uint32)[:, None]
    byte = 8 * jnp.arange(4, dtype=jnp.uint32)[:, None, None]

    def add_runs() -> Array:
        # A shift past the word's end gives zero, so each index lands in exactly one word.
        return jnp.asarray(sum(1 << (bits[:, t, None] - offset) for t in range(bits.shape[1])))

    def add_bytes() -> Array:
        # Every other field, widened to a byte, holds the sum of all the runs.
        return jnp.asarray(sum((run[:, None] >> half) & 0x0F0F0F0F for run in nibbles))

    nibbles = fence(add_runs)
    counts = (fence(add_bytes)[:, None] >> byte) & 255  # (words, 4, 2, B)
    return counts.reshape(-1, bits.shape[2])[:rows].astype(jnp.int32)


def _count_in_bytes(targets: Array, rows: int) -> Array:
    """Counts (rows, B) of `targets` (T, B), four rows to a word: a GPU's narrowest atomic sum.

    Integer sums come out the same in any order, so a GPU repeats them exactly. A count has a mean
    of one, and its chance of overflowing a byte is below 1 / 256!.
    """
    words, lanes = -(-rows // 4), targets.shape[1]
    flat = (targets >> 2) * lanes + jnp.arange(lanes, dtype=jnp.int32)
    packed = _add_at(flat.ravel(), (1 << 8 * (targets & 3)).ravel(), words * lanes)
    byte = 8 * jnp.arange(4, dtype=jnp.int32)[:, None]
    return ((packed.reshape(words, 1, lanes) >> byte) & 255).reshape(-1, lanes)[:rows]


def _add_at(flat: Array, amounts: Array, size: int) -> Array:
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    zeros = jnp.zeros(size, jnp.int32)
    return lax.scatter_add(zeros, flat[:, None], amounts, numbers, mode="promise_in_bounds")

"""Resample a unit's periods: index arrays, and the counts that stand for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhq.kernels import random
from jaxhq.kernels.fence import Fence

# On a CPU, counting in SIMD lanes beats a scatter up to about this many rows of counts, and
# no count then overflows its byte.
PACKED_ROWS = 255


class Stream(NamedTuple):
    """Which random numbers to use."""

    key: Array  # (3,)
    draws: Array  # (B,)
    attempt: Array  # ()
    block: Array | None  # (), periods a block; None draws single periods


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
    if stream.block is not None:
        starts = fence(lambda: index)[position[:, 0] // stream.block]
        index = starts + position % stream.block % length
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

    if fence.always is not None and rows <= PACKED_ROWS:
        runs = -(-width // 15)  # a field holds 15 at most
        size = runs * -(-width // runs)

        def bits() -> Array:
            # Positions past the width point past the counts, and so add nothing.
            spare = jnp.arange(size)[:, None] >= width
            return jnp.where(spare, 2**20, targets(size) * 4).astype(jnp.uint32)

        counts = _count_packed(fence(bits).reshape(runs, -1, lanes), rows, fence)
    else:
        flat = fence(lambda: (targets(width) * lanes + jnp.arange(lanes, dtype=jnp.int32)).ravel())
        counts = _count_scattered(flat, rows * lanes)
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


def _count_scattered(flat: Array, size: int) -> Array:
    # Integer sums come out the same in any order, so a GPU repeats them exactly.
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    ones = jnp.ones(flat.shape, jnp.int32)
    zeros = jnp.zeros(size, jnp.int32)
    return lax.scatter_add(zeros, flat[:, None], ones, numbers, mode="promise_in_bounds")

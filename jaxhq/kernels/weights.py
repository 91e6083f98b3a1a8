"""Bootstrap weights for one draw, for estimators that weight rows and refit no unit."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhq.kernels import random
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.fence import Fence
from jaxhq.kernels.periods import Stream, period_indices


def unit_counts(stream: Stream, units: int) -> Array:
    """How often each unit is drawn (N,), in the one draw of `stream`."""
    chosen = random.unit_indices(stream.key, stream.draws, units, units, stream.attempt)[0]
    return jnp.zeros(units, jnp.int32).at[chosen].add(1)


def row_counts(stream: Stream, streams: AnyArray, lengths: AnyArray, width: int) -> Array:
    """How often each row is drawn (T, n), where unit i draws `lengths[i]` from `streams[i]`."""

    def count(unit: AnyArray, length: AnyArray) -> Array:
        rows = period_indices(stream, unit, length, width, Fence())[:, 0]
        return jnp.zeros(width, jnp.int32).at[rows].add(1) * (jnp.arange(width) < length)

    return jax.vmap(count, out_axes=1)(streams, lengths)


def common_counts(stream: Stream, calendar: int) -> Array:
    """How often each period is drawn (T, 1), where all units share one draw."""
    return row_counts(stream, jnp.zeros(1, int), jnp.full(1, calendar), calendar)


def counts_of_copies(
    stream: Stream, copies: AnyArray, units: AnyArray, lengths: AnyArray, width: int
) -> Array:
    """Row counts (T, n) when each of a unit's `copies` (N,) draws its own periods."""

    def add(copy: Array, counts: Array) -> Array:
        own = row_counts(stream, units + copy * len(copies), lengths, width)
        return counts + own * (copies[units] > copy)

    none = jnp.zeros((width, len(units)), jnp.int32)
    return jnp.asarray(lax.fori_loop(0, copies.max(), add, none))

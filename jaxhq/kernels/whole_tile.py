"""Refit a whole tile at once, as a GPU does, and then draw only its singular resamples again.

Least squares gives deviations here, in the kernel's precision: a replicate is the unit's estimate
plus its scale times the deviation. Any other first step gives the replicates themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhq.kernels.fence import Fence
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.random import ATTEMPTS
from jaxhq.kernels.refit import Refit, Replicates
from jaxhq.kernels.units import UnitBucket, Units


class Attempted(NamedTuple):
    refits: Array  # (n, M, B); one that is pending stands at the unit's own estimate
    pending: Array  # (n, B) resamples that have no regular fit yet


class _Redrawing(NamedTuple):
    attempt: Array  # ()
    so_far: Attempted
    redrawn: Array  # ()


def first_attempt(kernel: Refit, tile: UnitBucket, stream: Stream) -> Attempted:
    """Fit each of the n units once in each of the B draws."""
    refits, regular = jax.vmap(lambda unit: _fit(kernel, tile, unit, stream))(tile.units)
    live = jnp.asarray(tile.units.live)[:, None]
    own: Array | int = 0  # the deviation of a unit's own estimate
    if kernel.function is not None:
        own = jnp.tile(tile.units.estimate, (1, kernel.fits))[..., None]
    return Attempted(jnp.where((live & regular)[:, None], refits, own), live & ~regular)


def redraw(
    kernel: Refit, tile: UnitBucket, stream: Stream, first: Attempted, at_once: int
) -> tuple[Attempted, Array]:
    """Make further attempts at the pending fits, and count the resamples that they draw.

    The fits are gathered, `at_once` at a time, so the work grows with their number.
    """

    def unfinished(state: _Redrawing) -> Array:
        return state.so_far.pending.any() & (state.attempt < ATTEMPTS)

    def attempt(state: _Redrawing) -> _Redrawing:
        pending, fresh = state.so_far.pending, stream._replace(attempt=state.attempt)
        queue, count = _queue(pending.ravel(), at_once), pending.sum()

        def some(turn: Array, so_far: Attempted) -> Attempted:
            rows, lanes = jnp.divmod(queue[turn], pending.shape[1])
            return _refit_at(kernel, tile, fresh, so_far, rows, lanes)

        so_far = lax.fori_loop(0, -(-count // at_once), some, state.so_far)
        return _Redrawing(state.attempt + 1, so_far, state.redrawn + count)

    start = _Redrawing(jnp.asarray(stream.attempt + 1), first, jnp.zeros((), jnp.int64))
    end = lax.while_loop(unfinished, attempt, start)
    return end.so_far, end.redrawn


def _queue(pending: Array, at_once: int) -> Array:
    """The places of the `pending` fits in rows of `at_once`, and then places past the end."""
    size = -(-pending.size // at_once) * at_once
    slots = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, size)
    places = jnp.arange(pending.size, dtype=jnp.int32)
    queue = jnp.full(size, pending.size, jnp.int32).at[slots].set(places, mode="drop")
    return queue.reshape(-1, at_once)


def _refit_at(
    kernel: Refit, tile: UnitBucket, stream: Stream, so_far: Attempted, rows: Array, lanes: Array
) -> Attempted:
    """Fit the units in `rows` (C,), each in the draw in its lane. A row past the end is dropped."""

    def one(unit: Units, draw: Array) -> Replicates:
        return _fit(kernel, tile, unit, stream._replace(draws=draw[None]))

    units = jax.tree.map(lambda array: jnp.take(array, rows, axis=0, mode="clip"), tile.units)
    refits, regular = jax.vmap(one)(units, jnp.asarray(stream.draws)[lanes])
    mended = jnp.where(regular[:, 0], rows, tile.size)
    return Attempted(
        so_far.refits.at[mended, :, lanes].set(refits[..., 0], mode="drop"),
        so_far.pending.at[mended, lanes].set(False, mode="drop"),
    )


def _fit(kernel: Refit, tile: UnitBucket, unit: Units, stream: Stream) -> Replicates:
    return kernel.fit(UnitBucket(unit._replace(scale=None), tile.shared), stream, Fence())

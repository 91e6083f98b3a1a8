"""Random indices that depend on (seed, stream, unit, draw, position) and on nothing else.

JAX promises no random stream across its versions, so this is Philox-2x32-10 (Salmon, Moraes,
Dror and Shaw, 2011). Checkpoints and published seeds rely on the mapping here: never change it.
"""

import hashlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhq.kernels.arrays import AnyArray

# Streams 0 to ATTEMPTS - 1 draw periods: a singular resample moves on to the next one.
ATTEMPTS = 24
UNIT_STREAM = 64
WEIGHT_STREAM = 65
SIGN_STREAM = 66

# Up to this bound, 32 bits yield two indices whose joint distribution is uniform to within 2**-12.
SMALL_BOUND = 1024

_LOW = np.uint64(0xFFFFFFFF)


def seed_key(seed: int | str) -> np.ndarray:
    """Three well-mixed words (3,), so that neighbouring seeds share no stream."""
    digest = hashlib.sha256(f"jaxhq {seed}".encode()).digest()
    return np.frombuffer(digest[:12], dtype="<u4").astype(np.uint32)


def philox(first: ArrayLike, second: ArrayLike, key: ArrayLike) -> Array:
    """Encrypt a counter of two 32-bit words; the two output words come packed in a uint64."""
    # Each word sits in a 64-bit lane with junk above it, which makes a round three instructions.
    left, right, round_key = (jnp.asarray(word).astype(jnp.uint64) for word in (first, second, key))
    for step in range(10):
        product = (left & _LOW) * np.uint64(0xD256D193)
        left, right = (product >> 32) ^ right ^ (round_key + np.uint64(step * 0x9E3779B9)), product
    return (left << 32) | (right & _LOW)


def words(
    key: AnyArray, stream: ArrayLike, unit: ArrayLike, draw: ArrayLike, position: ArrayLike
) -> Array:
    """64 random bits for each element of the broadcast arguments. Draws are below 2**24."""
    stream, unit, draw, position = (
        jnp.asarray(part).astype(jnp.uint32) for part in (stream, unit, draw, position)
    )
    return philox(key[0] ^ (draw | (stream << 24)), key[1] ^ position, key[2] ^ unit)


def one_index(word: Array, bound: ArrayLike) -> Array:
    """An index below `bound` from each word: floor(word * bound / 2**64)."""
    scale = jnp.asarray(bound).astype(jnp.uint64)
    return (((word >> 32) * scale + (((word & _LOW) * scale) >> 32)) >> 32).astype(jnp.int32)


def four_indices(word: Array, bound: ArrayLike) -> Array:
    """Indices (4W, B) below a small `bound` from words (W, B): two base-`bound` digits a half."""
    scale = jnp.asarray(bound).astype(jnp.uint64)
    slot = jnp.arange(4, dtype=jnp.uint64)[:, None]
    half = (word[:, None] >> (slot // 2 * 32)) & _LOW
    fraction = (half * (jnp.where(slot % 2 == 1, scale, 1) & _LOW)) & _LOW
    return ((fraction * (scale & _LOW)) >> 32).astype(jnp.int32).reshape(-1, word.shape[1])


@partial(jax.jit, static_argnames=("units", "size"))
def unit_indices(key: Array, draws: Array, units: int, size: int, attempt: ArrayLike = 0) -> Array:
    """`size` of the `units` units, with replacement, for each draw: (B, size)."""
    return one_index(words(key, UNIT_STREAM, attempt, draws[:, None], jnp.arange(size)), units)


@jax.jit
def exponentials(key: Array, draws: Array, units: Array) -> Array:
    """An Exp(1) weight for each of `units` (N,) in each draw: (B, N)."""
    bits = words(key, WEIGHT_STREAM, 0, draws[:, None], units) >> 12
    return -jnp.log((bits.astype(jnp.float64) + 0.5) / 2**52)

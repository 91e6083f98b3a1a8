"""Order statistics across units, for NumPy and JAX arrays alike.

On a CPU the host is the device, and NumPy sorts many times faster than XLA, so second steps get
NumPy arrays there. On a GPU they are traced, and the same calls stay on the device.
"""

from statistics import NormalDist
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhq.kernels.arrays import AnyArray, namespace

METHODS = ("inverted_cdf", "hazen", "linear")
SHORT = 8192  # values a draw, below which a call for each draw costs more than its work
LONG = 1000  # units, from which a sort costs more than carrying counts through another
FEW = 256  # units, up to which a device counts them sooner than it searches


class Ranks(NamedTuple):
    """Where quantiles lie among sorted values, counting from 0."""

    lower: AnyArray
    weight: AnyArray | None  # on the value after `lower`; None where nothing is interpolated


def ranks(level: AnyArray, size: int, method: str) -> Ranks:
    """The ranks of the `level` quantiles of `size` values, by NumPy's rule of that name."""
    xp = namespace(level)
    if method == "inverted_cdf":
        # 100 * 0.07 exceeds 7 in floating point, and the rank is still 7.
        rank = xp.ceil(size * level * (1 - 1e-14))
        return Ranks(xp.clip(rank - 1, 0, size - 1).astype(np.int32), None)
    place = size * level - 0.5 if method == "hazen" else (size - 1) * level
    place = xp.clip(place, 0, size - 1)
    lower = xp.minimum(xp.floor(place), size - 2)
    return Ranks(lower.astype(np.int32), place - lower)


def hall_sheather(levels: np.ndarray, size: int) -> np.ndarray:
    """How far to either side of each level to look, for the slope of a quantile curve."""
    z = np.array([NormalDist().inv_cdf(level) for level in levels])
    return np.asarray(
        (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi * (2 * z**2 + 1) * size)) ** (1 / 3)
    )


def pick(ordered: AnyArray, at: Ranks) -> AnyArray:
    """Quantiles (..., Q) of sorted values (..., N); `at` is (Q,) or broadcasts to (..., Q)."""
    xp = namespace(ordered)

    def take(rank: AnyArray) -> AnyArray:
        if rank.ndim == 1:
            taken = xp.take(ordered, rank, axis=-1, mode="clip")
        elif rank.ndim == 2:  # the same in every draw, which one flat index finds far faster
            flat = rank + ordered.shape[-1] * np.arange(len(rank))[:, None]
            taken = xp.take(ordered.reshape(*ordered.shape[:-2], -1), flat, axis=-1, mode="clip")
        else:
            rank = rank.reshape((1,) * (ordered.ndim - rank.ndim) + rank.shape)
            taken = xp.take_along_axis(ordered, rank, axis=-1)
        return cast(AnyArray, taken)

    low = take(at.lower)
    return low if at.weight is None else low + at.weight * (take(at.lower + 1) - low)


def sort(values: AnyArray) -> AnyArray:
    """Sort float64 values along the last axis. A NumPy array is sorted in place."""
    if isinstance(values, np.ndarray):
        values.sort(axis=-1)
        return values
    # One array on its last axis is what a GPU's radix sort supports. It would carry floats beside
    # integer keys of its own making, so it gets the keys alone, and moves half as much.
    keys = jnp.sort(_keys(values), axis=-1, stable=False)
    return lax.bitcast_convert_type(_flip_negative(keys), jnp.float64)


def argsort(values: AnyArray) -> AnyArray:
    """The order of float64 values along the last axis. Ties may come in any order."""
    if isinstance(values, np.ndarray):
        return values.argsort(axis=-1)
    # The radix sort carries a second array beside unsigned keys only.
    keys = lax.bitcast_convert_type(_keys(values) ^ np.iinfo(np.int64).min, jnp.uint64)
    places = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    return lax.sort((keys, places), num_keys=1, is_stable=False)[1]


def _keys(values: jax.Array) -> jax.Array:
    """Integers in the order of the `values`, with NaN last."""
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(values), jnp.nan, values), jnp.int64)
    return _flip_negative(bits)


def _flip_negative(bits: jax.Array) -> jax.Array:
    """Integers in the order of the floats that have these `bits`. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)


def take_units(values: AnyArray, chosen: AnyArray) -> AnyArray:
    """The units `chosen` (B, n) of `values` (B, M, N), or of the same (M, N) in each draw."""
    if not isinstance(values, np.ndarray):
        axis = 0 if values.ndim == 3 else None
        return jnp.asarray(jax.vmap(lambda rows, units: rows[:, units], (axis, 0))(values, chosen))
    chosen, (terms, units) = np.asarray(chosen, np.intp), values.shape[-2:]
    if terms * units < SHORT:
        starts = np.arange(0, values.size, units).reshape(-1, terms, 1)
        return values.reshape(-1).take(starts + chosen[:, None], mode="clip")
    taken = np.empty((len(chosen), terms, chosen.shape[1]))
    for draw, drawn in enumerate(chosen):
        rows = values[draw] if values.ndim == 3 else values
        rows.take(drawn, axis=1, out=taken[draw], mode="clip")
    return taken


def count_each(ordered: AnyArray, points: AnyArray) -> AnyArray:
    """How many of the sorted values (B, M, N) are at most each of `points` (M, Q): (B, M, Q)."""
    if not isinstance(ordered, np.ndarray):
        return _search(ordered, points).astype(jnp.int64)
    # One binary search for all the rows at once.
    span = ordered.shape[-1]
    starts = np.arange(0, ordered.size, span).reshape(*ordered.shape[:2], 1)
    flat, place = ordered.reshape(-1), starts + np.zeros(points.shape, int)
    while span:
        half = max(span // 2, 1)
        place += half * (flat[half - 1 :].take(place, mode="clip") <= points)
        span -= half
    return place - starts


def _search(ordered: jax.Array, points: AnyArray) -> jax.Array:
    """`count_each` on a device. `jnp.searchsorted` would store several arrays at each halving."""
    span, shape = ordered.shape[-1], (*ordered.shape[:2], points.shape[-1])
    if span <= min(FEW, FEW**2 // shape[-1]) and ordered.dtype == points.dtype == np.float64:
        # One pass compares each value with each point: as integers, which most cards do quicker.
        edges = _keys(jnp.where(points == 0, 0.0, points))[..., None]  # -0.0 has a lower key
        return (_keys(ordered)[:, :, None] <= edges).sum(-1, dtype=jnp.int32)
    # With one axis throughout, XLA transposes nothing, and makes one kernel of all the steps.
    flat, targets = ordered.ravel(), jnp.broadcast_to(points, shape).ravel()
    place = starts = jnp.arange(targets.size, dtype=jnp.int32) // shape[-1] * span
    while span:
        half = max(span // 2, 1)
        probe = flat.at[place + (half - 1)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        place = jnp.where(probe <= targets, place + half, place)
        span -= half
    return (place - starts).reshape(shape)


def count_total(ordered: AnyArray, points: AnyArray, live: AnyArray) -> AnyArray:
    """`count_each` of rising `points`, summed over the `live` (B,) draws: (M, Q)."""
    (terms, size), units = points.shape, ordered.shape[-1]
    if isinstance(ordered, np.ndarray) and units < 10 * size:
        # From draw to draw a rank's value crosses few of the points, so only those are compared.
        drawn = ordered if live.all() else ordered[live]
        first, last = (
            np.array(list(map(np.searchsorted, points, edge)))
            for edge in (drawn.min(0), drawn.max(0))
        )
        if (reach := (last - first).max()) <= 48:
            padded = np.pad(points, ((0, 0), (0, reach + 1)), constant_values=np.inf)
            places = first + np.arange(reach + 1)[:, None, None]
            places += padded.shape[1] * np.arange(terms)[:, None]
            narrow = np.min_scalar_type(len(drawn))
            counts = [(drawn <= edge).view("u1").sum(0, narrow) for edge in padded.take(places)]
            rises = np.diff(counts, axis=0, prepend=narrow.type(0))
            totals = np.bincount(places.ravel(), rises.ravel(), padded.size).reshape(padded.shape)
            return totals[:, :size].cumsum(1).astype(np.int64)
    return (count_each(ordered, points) * live[:, None, None]).sum(0)


def resampled_quantiles(
    values: AnyArray, chosen: AnyArray, at: Ranks, exact: bool
) -> tuple[AnyArray, AnyArray]:
    """Quantiles (B, M, Q) of the units `chosen` (B, N) of `values` (B, M, N), and these sorted.

    Unless they must stay `exact`, values may lose their last four bits.
    """
    if isinstance(values, np.ndarray) and values.shape[-1] >= LONG and not exact:
        copies = np.array([np.bincount(row, minlength=len(row)) for row in np.asarray(chosen)])
        if copies.max() < 16:
            # One sort does for both: a value carries its number of copies in its last four bits.
            bits = values.view(np.int64)
            bits &= ~15
            bits |= copies[:, None]
            sort(values)
            running = bits & 15
            bits -= running
            running.cumsum(-1, out=running)
            ranks = np.broadcast_to(at.lower, (values.shape[1], len(at.lower)))
            low = np.take_along_axis(values, np.asarray(count_each(running, ranks)), -1)
            if at.weight is None:
                return low, values
            high = np.take_along_axis(values, np.asarray(count_each(running, ranks + 1)), -1)
            return low + at.weight * (high - low), values
    return pick(sort(take_units(values, chosen)), at), sort(values)


def windows(ordered: AnyArray, start: AnyArray, width: int) -> AnyArray:
    """The `width` sorted values from each rank in `start` (M, Q) on: (B, M, Q, width)."""
    term = np.arange(ordered.shape[1])[:, None]
    if isinstance(ordered, np.ndarray):
        return np.lib.stride_tricks.sliding_window_view(ordered, width, axis=-1)[:, term, start]
    return ordered[:, term[..., None], start[..., None] + np.arange(width)]

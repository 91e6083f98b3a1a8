"""What a formula needs to be written once, for NumPy on a CPU and for JAX on a device.

Such a formula takes `xp = namespace(array)`, changes none of its arguments, and lets no value
decide a shape or a branch. The helpers here cover the few places where the two libraries differ.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

AnyArray: TypeAlias = np.ndarray | jax.Array
State = TypeVar("State")


class Entries(NamedTuple):
    """Some `values` to add to an array, at these `cells` of it when it is flat."""

    cells: np.ndarray
    values: np.ndarray  # of the same shape as `cells`


def namespace(array: AnyArray | float) -> ModuleType:
    """NumPy or jax.numpy, whichever `array` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def special(array: AnyArray) -> ModuleType:
    """Likewise `scipy.special`, or JAX's."""
    return jax.scipy.special if isinstance(array, jax.Array) else scipy.special


def may_hold(mask: AnyArray) -> bool:
    """False only if `mask` is known to be all False, so that NumPy can skip a rare case."""
    return isinstance(mask, jax.Array) or bool(mask.any())


def among(statistic: str, values: np.ndarray, mask: np.ndarray, **options: object) -> np.ndarray:
    """NumPy's `statistic`, such as "mean", of the `values` (N,) where the `mask` is True."""
    if isinstance(values, jax.Array):
        return getattr(jnp, f"nan{statistic}")(jnp.where(mask, values, jnp.nan), **options)
    return getattr(np, statistic)(values[mask], **options)


def assign(array: np.ndarray, index: Any, values: np.ndarray) -> np.ndarray:
    """`array[index] = values`, for an array that the formula made itself."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array[index] = values
    return array


def add(total: np.ndarray, part: np.ndarray | Entries) -> np.ndarray:
    """`total += part`, where a cell may be named more than once."""
    if not isinstance(part, Entries):
        total += part
        return total
    cells, values = part.cells.ravel(), part.values.ravel()
    if isinstance(total, jax.Array):
        return total.ravel().at[cells].add(values).reshape(total.shape)
    np.add.at(total.reshape(-1), cells, values)
    return total


def replace_where(
    mask: np.ndarray, array: np.ndarray, function: Callable[..., np.ndarray], *inputs: np.ndarray
) -> np.ndarray:
    """`array[mask] = function(*inputs)[mask]`, all of one shape. NumPy computes no other cell."""
    if isinstance(array, jax.Array):
        return jnp.where(mask, function(*inputs), array)
    cells, flat = np.flatnonzero(mask), array.ravel()
    flat[cells] = function(*(each.ravel()[cells] for each in inputs))
    return flat.reshape(array.shape)


def running_min(values: np.ndarray) -> np.ndarray:
    """(N,) the least of the `values` so far."""
    if isinstance(values, jax.Array):
        return jax.lax.cummin(values)
    return np.minimum.accumulate(values)


def repeat(
    step: Callable[[State], State], unfinished: Callable[[State], object], state: State
) -> State:
    """`step` for as long as the `state`, a tuple of arrays and numbers, is `unfinished`."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state

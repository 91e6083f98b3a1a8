"""How a GPU holds a batch's refits until they are reduced.

They are one array (rows, M, B), with the units in the order of their groups, so that a tile is one
slice of it and is written in place. Least squares holds deviations, which in float32 take half the
room of the replicates and lose nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhq.engine.task import Refitting
from jaxhq.kernels.arrays import AnyArray


class Layout(NamedTuple):
    """What turns held refits into replicates."""

    rows: AnyArray | None  # (N,) each unit's; None where the groups keep the units in order
    estimate: AnyArray  # (M, N) without the halves
    scale: AnyArray | None  # likewise; None where the replicates themselves are held


def layout_of(refitting: Refitting) -> Layout:
    units = [group.units for group in refitting.groups]
    rows = np.argsort(np.concatenate([each.place for each in units])).astype(np.int32)
    scales = [each.scale for each in units if each.scale is not None]
    return Layout(
        rows=None if (np.diff(rows) == 1).all() else rows,
        estimate=np.concatenate([each.estimate for each in units])[rows].T,
        scale=np.concatenate(scales)[rows].T if scales else None,
    )


def values_of(refits: Array, layout: Layout) -> Array:
    """The replicates (B, M, N) of some draws' held `refits` (rows, M, B)."""
    terms, units = layout.estimate.shape
    if layout.rows is None:
        values = refits[:units].T
    else:
        values = refits.at[layout.rows].get(mode="promise_in_bounds").T
    if layout.scale is None:
        return values
    by_fit = values.reshape(len(values), -1, terms, units)  # the whole, and any halves
    return jnp.reshape(layout.estimate + layout.scale * by_fit, values.shape)

"""Keep XLA from fusing one stage of a kernel into the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Fence(NamedTuple):
    """Runs a stage and stores its result.

    XLA's CPU compiler drops `optimization_barrier` before it fuses, and then recomputes random
    bits for each use, at four times the cost. It cannot fuse across a conditional, so the CPU
    gets one whose predicate, `always`, is true but unknown when compiling. A GPU would wait on
    the host at a conditional: there `always` is None, and the barrier holds.
    """

    always: Array | None = None

    def __call__(self, stage: Callable[[], Any]) -> Any:
        if self.always is None:
            return lax.optimization_barrier(stage())
        shapes = jax.eval_shape(stage)
        return lax.cond(
            self.always, stage, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        )

"""Keep XLA from fusing one stage of a kernel into the next."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Stored = TypeVar("Stored")


class Fence(NamedTuple):
    """Runs a stage and stores its result.

    XLA's CPU compiler drops `optimization_barrier` before it fuses, and then recomputes random
    bits for each use, at four times the cost. It cannot fuse across a conditional, so the CPU
    gets one whose predicate, `always`, is true but unknown when compiling. A GPU would wait on
    the host at a conditional: there `always` is None, and the barrier holds.
    """

    always: Array | None = None

    def __call__(self, stage: Callable[[], Stored]) -> Stored:
        def zeros() -> object:
            return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(stage))

        stored: Stored
        if self.always is None:
            stored = lax.optimization_barrier(stage())
        else:
            stored = lax.cond(self.always, stage, zeros)
        return stored

    def on_cpu(self, stage: Callable[[], Stored]) -> Stored:
        """The same, for a stage that a GPU computes again sooner than it stores and reads it."""
        return stage() if self.always is None else self(stage)

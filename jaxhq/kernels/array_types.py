"""Arrays that are NumPy's on a CPU and JAX's on a GPU."""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = np.ndarray | jax.Array


def namespace(array: AnyArray) -> ModuleType:
    """NumPy or jax.numpy, whichever `array` belongs to."""
    return np if isinstance(array, np.ndarray) else jnp

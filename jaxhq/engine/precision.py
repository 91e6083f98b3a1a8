"""JAX settings for the package's own calls. The user's global settings are never changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.experimental

# The context manager moved out of jax.experimental in JAX 0.8.
_enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@contextmanager
def own_settings(device: Any) -> Iterator[None]:
    """64-bit mode and NumPy's promotion rules on `device`, for this thread alone."""
    with (
        _enable_x64(True),
        jax.default_device(device),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # a singular resample makes NaN, which the kernel then discards
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield

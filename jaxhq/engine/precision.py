"""JAX settings for the package's own calls. The user's global settings are never changed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh

# The context manager moved out of jax.experimental in JAX 0.8.
_enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


class Device(Protocol):
    """What the engine reads of a `jax.Device`, a class that JAX hides from type checkers."""

    platform: str
    device_kind: str
    process_index: int

    def memory_stats(self) -> dict[str, int] | None: ...


class _Host:
    """Stands for the CPU, without JAX having to start up and list its devices."""

    platform = device_kind = "cpu"
    process_index = 0

    def memory_stats(self) -> None:
        return None


HOST: Device = _Host()


@contextmanager
def own_settings(device: Device | None) -> Iterator[None]:
    """64-bit mode and NumPy's promotion rules on `device`, for this thread alone."""
    with (
        _enable_x64(True),
        jax.default_device("cpu" if device is HOST else device),
        _without_mesh(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # a singular resample makes NaN, which the kernel then discards
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def _without_mesh() -> AbstractContextManager[object]:
    """Set aside a mesh from `jax.set_mesh`, which would claim every array and every program."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))  # JAX 0.7.2 does not take None

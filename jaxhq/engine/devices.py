"""Which devices run a job, in what precision, and with how much memory."""

from numbers import Integral
from typing import Any

import jax
import numpy as np

from jaxhq.errors import InputError, check_count
from jaxhq.limits import memory_at_hand

HOST_BUDGET = 1_000_000_000

# NVIDIA's compute capabilities whose float64 runs at half the rate of float32: the P100, V100,
# A100, H100 and B200. The others are 32 or 64 times slower.
FAST_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")


def choose(wanted: Any) -> list[Any]:
    """The devices that `Compute(devices=)` names."""
    if wanted is None:
        chosen = jax.config.values["jax_default_device"]
        return _of_platform(chosen)[:1] if isinstance(chosen, str | None) else [chosen]
    if isinstance(wanted, str) and wanted in ("cpu", "gpu", "all"):
        return jax.devices() if wanted == "all" else _of_platform(wanted)[:1]
    if isinstance(wanted, Integral):
        most = jax.local_device_count()
        name = f"devices, of which JAX sees {most},"
        return jax.local_devices()[: check_count(name, wanted, 1, most)]
    listed = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(
            f'devices must be "cpu", "gpu", "all", a number or a list of JAX devices, not '
            f"{wanted!r:.80}."
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise InputError("devices must be of one kind, each named once. Use jax.devices(), say.")
    processes = {device.process_index for device in listed}
    if processes != {jax.process_index()} and set(listed) != set(jax.devices()):
        raise InputError('A run over several processes takes all their devices. Use devices="all".')
    return listed


def _of_platform(platform: str | None) -> list[Any]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        raise InputError(
            f"JAX sees no {str(platform).upper()}. Leave out devices, or unset JAX_PLATFORMS if it "
            "hides one. For a GPU, `jaxhq check` says what to install."
        ) from None


def on_host(devices: list[Any]) -> bool:
    """Whether the CPU's own path serves. Otherwise the code that a GPU runs does."""
    return len(devices) == 1 and devices[0].platform == "cpu"


def quick_dtype(device: Any) -> str:
    capability = getattr(device, "compute_capability", None)
    nvidia = device.platform == "gpu" and "." in str(capability)
    return "float32" if nvidia and capability not in FAST_FLOAT64 else "float64"


def free_memory(devices: list[Any]) -> int:
    """A default budget for each of this process's `devices`."""
    stats = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in each for each in stats):  # the share of a GPU that JAX has reserved
        return int(0.8 * min(each["bytes_limit"] - each["bytes_in_use"] for each in stats))
    return min(HOST_BUDGET, memory_at_hand() // (2 * len(devices)))


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def from_each_process(numbers: list[int] | np.ndarray) -> np.ndarray:
    """Every process's `numbers`, stacked. It waits for all of them, and needs 64-bit mode."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.asarray(numbers)))

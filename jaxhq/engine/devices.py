"""Which devices run a job, in what precision, and with how much memory."""

import os
import re
from importlib.util import find_spec
from numbers import Integral
from typing import cast

import jax
import numpy as np

from jaxhq.advice import spell
from jaxhq.engine.precision import Device
from jaxhq.errors import InputError, check_count, some
from jaxhq.limits import memory_at_hand

HOST_BUDGET = 1_000_000_000

# The kernels need float64 and 64-bit integers, which a TPU only imitates and Apple's Metal lacks.
PLATFORMS = ("cpu", "gpu")

# The chips whose float64 runs at about half the rate of float32. Others are 16 to 64 times slower.
FAST_AMD = ("gfx906", "gfx908", "gfx90a", "gfx940", "gfx941", "gfx942", "gfx950")
FAST_NVIDIA = ("6.0", "7.0", "8.0", "9.0", "10.0")
# NVIDIA also sells those chips with their float64 cut down, as the H800 and H20, so the name of
# the card counts too.
FAST_NAMES = re.compile(r"\b(G?P100|G?V100S?|TITAN V|A100X?|A800|A30X?|G?[HB][12]00)\b")


def choose(wanted: object) -> list[Device]:
    """The devices that `Compute(devices=)` names."""
    if wanted is None:
        default = jax.config.values["jax_default_device"]
        first = _of_platform(default)[0] if isinstance(default, str | None) else default
        return [first] if first.platform in PLATFORMS else _of_platform("cpu")[:1]
    named = _named(wanted)
    if named[0].platform not in PLATFORMS:
        raise InputError(
            f"devices must be CPUs or GPUs, not {named[0].platform.upper()} devices, which have no "
            f"full float64. Use {spell({'devices': 'cpu'})}."
        )
    return _of_one_model(named, may_leave_out=isinstance(wanted, str))


def _of_one_model(named: list[Device], *, may_leave_out: bool) -> list[Device]:
    """XLA runs a process's program only on cards of one model, and a display often has its own."""
    first = {own.process_index: own.device_kind for own in reversed(named)}
    alike = [own for own in named if own.device_kind == first[own.process_index]]
    if len(alike) < len(named) and (len(first) > 1 or not may_leave_out):
        raise InputError(
            f"One job runs on cards of one model, and devices has "
            f"{some(sorted({own.device_kind for own in named}))}. Name cards that are alike, or "
            "hide the others with CUDA_VISIBLE_DEVICES."
        )
    return alike


def in_place_of(default: Device) -> list[Device]:
    """The CPU, for a small job; none if JAX's `default` is no card, or was the user's choice."""
    if default.platform != "gpu" or jax.config.values["jax_default_device"] is not None:
        return []
    try:
        return _of_platform("cpu")[:1]
    except InputError:  # JAX_PLATFORMS hides it
        return []


def _named(wanted: object) -> list[Device]:
    if isinstance(wanted, str) and wanted in ("cpu", "gpu", "all"):
        return list(jax.devices()) if wanted == "all" else _of_platform(wanted)[:1]
    if isinstance(wanted, Integral):
        most = jax.local_device_count()
        count = check_count("devices", wanted, 1, most, aside=f"of which JAX sees {most}")
        return list(jax.local_devices()[:count])
    listed = cast(list[Device], list(wanted) if isinstance(wanted, list | tuple) else [wanted])
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(
            f'devices must be "cpu", "gpu", "all", a number or a list of JAX devices, not '
            f"{wanted!r:.80}."
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise InputError("devices must be of one kind, each named once. Use jax.devices(), say.")
    processes = {device.process_index for device in listed}
    if processes != {jax.process_index()} and set(listed) != set(jax.devices()):
        raise InputError(
            "A run over several processes takes all their devices. "
            f"Use {spell({'devices': 'all'})}."
        )
    return listed


def _of_platform(platform: str | None) -> list[Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        raise InputError(
            f"JAX sees no {str(platform).upper()}. Leave out devices, or unset JAX_PLATFORMS if it "
            "hides one. For a GPU, `jaxhq check` says what to install."
        ) from None


def only_cpu_installed() -> bool:
    """Whether JAX has no plugin for a GPU, and no setting that names a device.

    Asking JAX itself takes as long as a small job on the native kernels.
    """
    settings = jax.config.values
    if settings["jax_default_device"] or settings["jax_platforms"] not in (None, "", "cpu"):
        return False
    return find_spec("jax_plugins") is None and "PJRT_NAMES_AND_LIBRARY_PATHS" not in os.environ


def on_host(devices: list[Device]) -> bool:
    """Whether the job takes the CPU's own path. Otherwise it runs the code of a GPU."""
    return len(devices) == 1 and devices[0].platform == "cpu"


def quick_dtype(device: Device) -> str:
    """float32 on a GPU, unless it is known to have fast float64."""
    if device.platform != "gpu":
        return "float64"
    chip = str(getattr(device, "compute_capability", "")).partition(":")[0]
    name = getattr(device, "device_kind", "")
    cut_down = name and not FAST_NAMES.search(name)
    return "float64" if chip in FAST_AMD or (chip in FAST_NVIDIA and not cut_down) else "float32"


def free_memory(devices: list[Device]) -> int:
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

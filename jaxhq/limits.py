"""The stated limits, and the check that refuses work before it exhausts the memory."""

import sys

import psutil

from jaxhq import control_groups
from jaxhq.errors import InputError

MAX_TERMS = 256
MAX_DRAWS = 10_000_000
MAX_POINTS = 100_000  # quantile levels, or points of a CDF


def memory_at_hand() -> int:
    """Bytes that this process can still take, within the cap of its job, container or shell."""
    free = psutil.virtual_memory().available
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                free = min(free, cap - taken)
        free = min(free, control_groups.memory_room(used.rss))
    return int(max(free, 0))


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse to allocate `size` bytes for `what` when they are not at hand."""
    if size > 50e6 and size > (free := memory_at_hand()):
        raise InputError(
            f"{what} would take {in_bytes(size)} of memory, and {in_bytes(free)} is free. {cure}"
        )


def in_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:,.1f} kB"

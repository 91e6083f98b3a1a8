"""The stated limits, and the memory and cores that this process may use.

Slurm, a container or systemd caps them by Linux's control groups. A cap on any group above the
process's own holds too, so each is read, in both versions' files.
"""

import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from jaxhq.errors import InputError

MAX_TERMS = 256
MAX_POOLED = 6_000  # columns, besides time effects; their solve takes the cube of this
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
        free = min(free, memory_room(used.rss))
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


_USUAL_MOUNT = "/sys/fs/cgroup"
_OWN_GROUPS = Path("/proc/self/cgroup")


def cpu_quota() -> float:
    """How many cores' worth of time the process may use. It is infinite with no cap."""
    quota = float("inf")
    for folder in _folders("cpu"):
        time, _, period = _read(folder / "cpu.max").partition(" ")
        if not time:
            time, period = _read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")
        if time.isdecimal() and period.isdecimal():  # not "max" or -1
            quota = min(quota, int(time) / int(period))
    return quota


def memory_room(own_use: int) -> float:
    """The bytes left under the tightest cap. A group uses at least this process's `own_use`."""
    room = float("inf")
    for folder in _folders("memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        if caps := [int(cap) for name in names if (cap := _read(folder / name)).isdecimal()]:
            room = min(room, min(caps) - max(own_use, _memory_used(folder)))
    return room


def _memory_used(folder: Path) -> int:
    """By all of a group's processes, less the cache of files, which the kernel gives back."""
    used = _read(folder / "memory.current") or _read(folder / "memory.usage_in_bytes")
    counts = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE))
    lists = ("active_file", "inactive_file")
    cache = sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in lists)
    return int(used) - cache if used.isdecimal() else 0


def _folders(controller: str) -> frozenset[Path]:
    """Those of the process's group and of each one above it. Some may not exist."""
    return _folders_of(controller, _read(_OWN_GROUPS))


@cache  # every call asks several times, and a process seldom moves to another group
def _folders_of(controller: str, own_groups: str) -> frozenset[Path]:
    folders = {Path(_USUAL_MOUNT), Path(_USUAL_MOUNT, controller)}
    groups = re.findall(r"^\d+:([^:\n]*):(/.*)$", own_groups, re.MULTILINE)
    for controllers, path in groups:
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(path)
        for mount, root in _mounts(controllers, controller):
            inside = (group for group in (own, *own.parents) if group.is_relative_to(root))
            folders |= {Path(mount, group.relative_to(root)) for group in inside}
    return frozenset(folders)


def _mounts(controllers: str, controller: str) -> Iterator[tuple[str, str]]:
    """Where a hierarchy is mounted, and which group is there. Version 2 lists no `controllers`."""
    for name in {controllers, controller} if controllers else {""}:
        yield f"{_USUAL_MOUNT}/{name}", "/"
    for line in _read(Path("/proc/self/mountinfo")).splitlines():
        place, _, kind = line.partition(" - cgroup")
        version_1 = kind.startswith(" ") and controller in kind.split()[-1].split(",")
        if version_1 if controllers else kind.startswith("2 "):
            root, mount = place.split()[3:5]
            yield mount, root


def _read(path: Path) -> str:
    """A file's text, or none if it is not there."""
    try:
        return path.read_text().strip()
    except (OSError, ValueError):
        return ""

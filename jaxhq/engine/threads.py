"""Run pieces of work on one thread a core."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from jaxhq.limits import cpu_quota

Item = TypeVar("Item")
Value = TypeVar("Value")

_NAME = "jaxhq-worker"


def cores() -> int:
    """The cores that this process may use, and keep busy within any quota."""
    return int(max(1, min(_visible_cores(), cpu_quota())))


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, _NAME)


def parallel(
    work: Callable[[Item], Value],
    items: Sequence[Item],
    threads: int | None = None,
    tick: Callable[[float], None] = lambda share: None,
) -> list[Value]:
    """`work` on each item, in order. `tick` hears now and then what share is done.

    The caller's thread only waits, so Ctrl-C reaches it at once; workers then take no new item.
    """
    if threading.current_thread().name.startswith(_NAME):  # a worker must not wait on its pool
        return [work(item) for item in items]
    results: dict[int, Value] = {}
    waiting = iter(range(len(items)))
    lock, stop = threading.Lock(), threading.Event()
    done = 0

    def worker() -> None:
        nonlocal done
        while not stop.is_set():
            with lock:
                place = next(waiting, None)
            if place is None:
                return
            results[place] = work(items[place])
            with lock:
                done += 1

    # The pool starts a thread only when it is needed. Reading a quota takes time, so it is spared.
    pool = _pool(os.getpid(), _visible_cores())
    workers = min(threads or cores(), len(items)) if len(items) > 1 else len(items)
    try:
        running = {pool.submit(worker) for _ in range(workers)}
        while running:
            finished, running = wait(running, 0.2, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            tick(done / len(items))
    finally:
        stop.set()
    return [results[place] for place in range(len(items))]

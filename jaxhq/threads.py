"""Run pieces of work on one thread a core, and keep the BLAS's own threads out of their way."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import LibController, ThreadpoolController

from jaxhq.limits import cpu_quota

Item = TypeVar("Item")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_NAME = "jaxhq-worker"
_LARGE_MATRIX = 1000  # columns, whose factorisation outlasts the spinning of the threads after it

_calls_lock = threading.Lock()
_calls = 0  # of functions `owning_cores` that are running now, in any of the user's threads
_counted_cores = 0  # while there are any, since reading a quota takes time
_blas_threads: dict[str, int] = {}  # that each BLAS had before those calls, by its file


def cores() -> int:
    """The cores that this process may use, and keep busy within any quota."""
    return _counted_cores or int(max(1, min(_visible_cores(), cpu_quota())))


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


def owning_cores(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """While `function` runs, the BLAS keeps to one thread. The user's setting then comes back.

    After each large product OpenBLAS's threads spin for a tenth of a second, on the cores that
    `parallel` needs next.
    """

    @wraps(function)
    def owning(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        try:
            _count_calls(1)
            return function(*arguments, **options)
        finally:
            _count_calls(-1)

    return owning


def factorise(work: Callable[[], Value], size: int) -> Value:
    """`work` on a matrix of this `size`, within such a function. It hears Ctrl-C meanwhile.

    For a large matrix the BLAS gets its threads back.
    """
    lent = int(size >= _LARGE_MATRIX)
    try:
        _count_calls(-lent)
        return parallel(lambda own: own(), [work])[0]
    finally:
        _count_calls(lent)


def _count_calls(change: int) -> None:
    global _calls, _counted_cores
    with _calls_lock:
        _calls += change
        _counted_cores = cores() if _calls > 0 else 0
        for blas in _blas_libraries("scipy.linalg" in sys.modules):
            if _calls > 0:
                _blas_threads.setdefault(blas.filepath, blas.num_threads)
                blas.set_num_threads(1)
            elif blas.filepath in _blas_threads:
                blas.set_num_threads(_blas_threads.pop(blas.filepath))


@cache
def _blas_libraries(with_scipy: bool) -> list[LibController]:
    """Finding them takes milliseconds, so it is done again only once SciPy has brought its own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers

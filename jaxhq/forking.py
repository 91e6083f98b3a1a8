"""JAX's threads do not survive a fork, so a child that ran JAX after its parent would hang."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from jaxhq.errors import InputError

_JAX_THREADS = ("tf_", "xla", "XLA", "llvm-worker")  # how their names begin
_started = False  # whether JAX has run in this process
_inherited = False  # whether it had run in the process that this one was forked from


def before_using_jax() -> None:
    """Refuse where JAX would hang."""
    global _started
    if _inherited:
        raise InputError(
            "This process was forked from one that had already run JAX, which would hang here. "
            'Start workers with multiprocessing.get_context("spawn"), or make a call that the '
            'native kernels support, with compute=hq.Compute(backend="native").'
        )
    _started = True


def _before_fork() -> None:
    """The user's own code may have started JAX. Linux shows that in the names of the threads."""
    global _started
    if "jax" in sys.modules and not _started:
        for name in Path("/proc/self/task").glob("*/comm"):
            with suppress(OSError, ValueError):  # a thread may end meanwhile
                _started |= name.read_text().startswith(_JAX_THREADS)


def _in_child() -> None:
    global _inherited
    _inherited = _started


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)

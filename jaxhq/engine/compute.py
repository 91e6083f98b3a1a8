"""How a job may use the machine."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from jaxhq.errors import InputError, check_choice
from jaxhq.io.writing import FilePath

if TYPE_CHECKING:  # that module imports JAX, which a Compute does not need
    from jaxhq.engine.precision import Device

_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


@dataclass(frozen=True, kw_only=True)
class Compute:
    """How a job may use the machine. No setting changes a result beyond rounding.

    JAX's own `jax_default_device` also sends a small job to its card. In float32, a nearly singular
    resample is drawn again sooner, and the deterministic bootstrap's rank can move by one.

    Parameters
    ----------
    memory : int or str, optional
        The working memory, in bytes or as text such as ``"2GB"``. By default 1 GB on
        a CPU (less where little is free, and more where one draw needs it), and most of the
        device's memory on a GPU.
    dtype : {"float32", "float64"}, optional
        The precision of least-squares refits. Estimates are always float64. By default float32
        on a GPU whose float64 is slow, and float64 elsewhere.
    devices : {"cpu", "gpu", "all"}, int or list of JAX devices, optional
        Where to run. By default on one GPU, if there is one and the job would take the CPU longer
        than compiling for it does. Units and draws are split among several cards of one model;
        ``"all"`` includes those of other processes under ``jax.distributed``.
    checkpoint : path, optional
        A file that keeps the draws made so far. The same call then resumes from it.
    progress : bool, optional
        Whether to show a progress bar. By default one appears in a terminal or a notebook once a
        stage has taken two seconds.
    backend : {"native", "jax"}, optional
        Whose kernels run. The native ones are faster on a CPU and compile nothing, but need a C++
        compiler when jaxhq is installed. By default they run wherever they can.

    Examples
    --------
    >>> import jaxhq as hq
    >>> compute = hq.Compute(memory="512MB", progress=False)
    """

    memory: int | float | str | None = None
    dtype: DTypeLike | None = None
    devices: "str | int | Device | Sequence[Device] | None" = None
    checkpoint: FilePath | None = None
    progress: bool | None = None
    backend: str | None = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_bytes(self.memory)
        if self.dtype is not None and _dtype_name(self.dtype) not in ("float32", "float64"):
            raise InputError(f'dtype must be "float32" or "float64", not {self.dtype!r}.')
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        if self.progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}.")
        if self.backend is not None:
            check_choice("backend", self.backend, ("native", "jax"))


def _dtype_name(dtype: DTypeLike) -> str | None:
    try:
        return np.dtype(dtype).name
    except (TypeError, ValueError):
        return None


def parse_bytes(memory: object) -> int:
    """Bytes from a number, or from text such as "2GB" (powers of 1000) or "2GiB" (of 1024)."""
    size = 0.0
    if isinstance(memory, str):
        if match := re.fullmatch(
            r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", memory.strip().lower()
        ):
            size = float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2] or ""]
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        size = float(memory)
    if not 1 <= size < float("inf"):
        raise InputError(f'memory must be a number of bytes or text such as "2GB", not {memory!r}.')
    return int(size)

"""Find the compiled kernels, pick the instructions that this processor has, and call them."""

import ctypes
import hashlib
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

_INSTRUCTIONS = ("portable", "avx2", "avx512")  # each needs more of the processor than the last

Argument = np.ndarray | ctypes.Array | ctypes.Structure | int | float


@dataclass(frozen=True)
class Library:
    instructions: str
    width: int  # doubles a vector
    functions: ctypes.CDLL

    def call(self, name: str, *arguments: Argument) -> None:
        """Call a kernel, which releases the GIL. Arrays must come from `packed` or be new."""
        if getattr(self.functions, name)(*map(_for_c, arguments)):
            raise MemoryError(f"The native kernel {name} ran out of memory.")


def packed(array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """`array` as C reads it. It is copied only if it must be."""
    return np.asarray(array, dtype, order="C")


def struct_fields(sizes: str, arrays: str) -> list[tuple[str, type]]:
    """For a C struct that holds these sizes, and then the addresses of these arrays."""
    numbers = [(name, ctypes.c_int64) for name in sizes.split()]
    return [*numbers, *((name, ctypes.c_void_p) for name in arrays.split())]


def _for_c(argument: Argument) -> object:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, ctypes.Array | ctypes.Structure):
        return ctypes.byref(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)


@cache
def usable() -> tuple[Library, ...]:
    """The libraries that were built and that this processor can run, the fastest last."""
    portable = _load("portable")
    if portable is None:
        return ()
    wider = map(_load, _INSTRUCTIONS[1 : portable.functions.instruction_level() + 1])
    return (portable, *(library for library in wider if library is not None))


def _load(instructions: str) -> Library | None:
    """A checkout has no libraries of its own, and takes those installed from the same source."""
    here = Path(__file__).parent
    installed = (Path(entry, "jaxhq", "native") for entry in sys.path if Path(entry).is_absolute())
    for folder in (here, *installed):
        path = folder / "lib" / f"{instructions}-{_source_digest()}.so"
        try:
            functions = ctypes.CDLL(str(path))
        except OSError:  # it is not there, or was built for another system
            continue
        return Library(instructions, functions.vector_width(), functions)
    return None


@cache
def _source_digest() -> str:
    """As CMakeLists.txt finds it."""
    files = sorted(Path(__file__).with_name("cpp").glob("*.[ch]pp"))
    digests = "".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(digests.encode()).hexdigest()[:12]

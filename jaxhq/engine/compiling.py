"""Compile a JAX function for one CPU thread."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax

# The threads are ours, so XLA should not split an operation among its own.
_OPTIONS: dict[str, bool | str | int] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

Value = TypeVar("Value")


@cache
def compiled(function: Callable[..., Value], statics: int = 0) -> Callable[..., Value]:
    """The first so many arguments of `function` are fixed when it compiles."""
    return jax.jit(function, static_argnums=tuple(range(statics)), compiler_options=_OPTIONS)

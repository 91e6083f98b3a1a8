"""What an estimator hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxhq.kernels.order import AnyArray
from jaxhq.kernels.refit import Arrays, Refit


class Block(NamedTuple):
    """Some draws, as a second step sees them: NumPy arrays on a CPU, traced arrays on a GPU."""

    key: AnyArray  # (3,)
    draws: AnyArray  # (B,) the draws' numbers
    live: AnyArray  # (B,) False for the filler that keeps a block's shape fixed
    values: AnyArray  # (B, M, N) the refitted estimates; None where the task refits nothing
    totals: Arrays  # sums over the live draws so far, those of this block's earlier steps included


class Output(NamedTuple):
    """What a second step keeps of a block."""

    each: Arrays  # a row a draw
    totals: Arrays = {}  # noqa: RUF012  summed over the live draws
    values: AnyArray | None = None  # replaces the block's values for later steps


class Step(NamedTuple):
    """`function(block, inputs, *static)`, compiled once for each `function` and `static`."""

    function: Callable[..., Output]
    inputs: Any = None  # arrays, in tuples or dicts
    static: tuple[Any, ...] = ()


class Draw(NamedTuple):
    """One draw, as a `DrawStep` sees it."""

    key: AnyArray  # (3,)
    number: AnyArray  # ()
    values: AnyArray  # (M, N), as in a block


class DrawStep(NamedTuple):
    """A JAX `function(draw, inputs, *static)` that returns the arrays to keep of one draw."""

    function: Callable[..., Arrays]
    inputs: Any = None
    static: tuple[Any, ...] = ()


class UnitGroup(NamedTuple):
    """Units of about the same length."""

    each: Arrays  # a row a unit
    shared: Arrays  # the same for all of them


@dataclass(frozen=True)
class Refitting:
    """A first step to redo in every draw."""

    kernel: Refit
    groups: list[UnitGroup]
    block: int = 1  # periods a block

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N) of one draw's values."""
        outputs = self.groups[0].each["estimate"].shape[1] * (3 if self.kernel.halves else 1)
        return outputs, sum(len(group.each["unit"]) for group in self.groups)

    def bytes_a_fit(self, group: UnitGroup) -> int:
        """An upper estimate of the scratch that one unit needs in one draw."""
        arrays, kernel = group.each | group.shared, self.kernel
        fits = 3 if kernel.halves else 1
        if kernel.function is None:
            width, terms = arrays["residuals"].shape[-1], arrays["scale"].shape[-1]
            return 8 * fits * (3 * width + 2 * (terms + 2) ** 2)
        width, terms = arrays["x"].shape[-2:]
        return 8 * fits * (width * (2 * terms + 6) + 3 * terms**2 + 4 * self.shape[0])

    def bytes_a_unit(self, group: UnitGroup) -> int:
        """The scratch that one unit needs whatever the number of draws: its moments."""
        arrays = group.each | group.shared
        if self.kernel.function is not None:
            return 16 * int(np.prod(arrays["x"].shape[-2:]))
        terms, width = arrays["basis"].shape[-2:]
        return 8 * width * (terms + 2) ** 2


@dataclass(frozen=True)
class Task:
    """A bootstrap: refit the units if need be, then reduce each draw by `steps` in turn."""

    steps: Sequence[Step | DrawStep]
    scratch: int  # bytes that the steps need for one draw
    kept: int  # bytes that they keep of one draw
    refitting: Refitting | None = None
    totals: Arrays = field(default_factory=dict)  # where the steps' sums start


class Outcome(NamedTuple):
    each: dict[str, np.ndarray]  # a row a draw
    totals: dict[str, np.ndarray]  # with "redrawn" and "failed" where units were refitted


# Takes rows of what is kept, and the place in the block of the first. Any thread may call it.
Keep = Callable[[int, Arrays], None]


class Runner(Protocol):
    """A plan for one task on some hardware."""

    size: int  # draws a block

    def run(self, block: Block, keep: Keep, tick: Callable[[float], None]) -> Arrays:
        """Reduce one block, and return its totals. `tick` hears what share is done."""


def add_totals(totals: Arrays, more: Arrays) -> Arrays:
    return totals | {name: totals.get(name, 0) + value for name, value in more.items()}


def tiles_of(group: UnitGroup, size: int) -> list[tuple[int, Arrays]]:
    """A group in tiles of `size` units, each with its number of real units before the filler."""
    units = len(group.each["unit"])
    tiles = []
    for start in range(0, units, size):
        real = min(size, units - start)
        tile = {name: array[start : start + size] for name, array in group.each.items()}
        if real < size:
            tile = {name: a.take(np.arange(size), axis=0, mode="clip") for name, a in tile.items()}
            tile["live"][real:] = False
        tiles.append((real, tile))
    return tiles


def even_split(total: int, most: int, multiple: int = 1) -> int:
    """The size, up to `most`, of the fewest equal parts that cover `total`.

    It is a multiple of `multiple` unless `most` is smaller than that.
    """
    if most < multiple:
        multiple = 1
    parts = -(-total // (most // multiple * multiple))
    return -(-total // (parts * multiple)) * multiple

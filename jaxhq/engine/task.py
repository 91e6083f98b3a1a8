"""What an estimator hands to the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.backend import JAX, Backend
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Basis, UnitBucket

# What steps keep and sum goes by name, since a checkpoint stores it under those names.
Named: TypeAlias = Mapping[str, AnyArray]

# For a field of a step that is fixed when the step compiles: `field(metadata=STATIC)`.
STATIC = {"static": True}


class Batch(NamedTuple):
    """Some draws, as a step sees them: NumPy arrays on a CPU, traced arrays on a GPU."""

    key: AnyArray  # (3,) of the draws of units
    draws: AnyArray  # (B,) the draws' numbers
    live: AnyArray  # (B,) False for the filler that keeps a batch's shape fixed
    values: AnyArray | None  # (B, M, N) the refitted estimates; None where nothing is refitted
    totals: Named  # sums over the live draws so far, those of this batch's earlier steps included
    backend: Backend = JAX  # whose kernels the step calls

    @property
    def refitted(self) -> AnyArray:
        """`values`, for a step whose task refits the units."""
        assert self.values is not None
        return self.values


class Output(NamedTuple):
    """What a step keeps of a batch."""

    each: Named  # a row a draw
    totals: Named = {}  # noqa: RUF012  summed over the live draws
    values: AnyArray | None = None  # replaces the batch's values for later steps


class Draw(NamedTuple):
    """One draw, as a `DrawStep` sees it."""

    key: AnyArray  # (3,)
    number: AnyArray  # ()
    values: AnyArray | None  # (M, N), as in a batch
    backend: Backend = JAX


class BatchStep(ABC):
    """Reduces a batch of draws, in code that runs on NumPy and JAX arrays alike.

    A step is a frozen dataclass that is registered with JAX, so that its arrays can go to a device.
    """

    @abstractmethod
    def __call__(self, batch: Batch) -> Output: ...


class DrawStep(ABC):
    """Reduces one draw, and returns the arrays to keep. It is registered likewise.

    Its arrays are traced on every device, unless the back end is the native one.
    """

    @abstractmethod
    def __call__(self, draw: Draw) -> Named: ...


Step: TypeAlias = BatchStep | DrawStep


@dataclass(frozen=True)
class Refitting:
    """A first step to redo in every draw."""

    kernel: Refit
    buckets: list[UnitBucket]
    block_length: int = 1  # periods
    key: np.ndarray | None = None  # (3,) of the draws of periods, which the engine fills in
    pooling: np.ndarray | None = None  # as in a `Stream`
    # A step that turns each draw's refits into so many other terms, which later steps see.
    derive: tuple[BatchStep, int] | None = None

    def stream(self, draws: AnyArray) -> Stream:
        assert self.key is not None
        return Stream.start(self.key, draws, self.block_length)._replace(pooling=self.pooling)

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N) of one draw's values."""
        outputs = self.buckets[0].units.estimate.shape[1] * self.kernel.fits
        return outputs, sum(bucket.size for bucket in self.buckets)

    @property
    def derived_rows(self) -> int:
        """The M of one draw's values after `derive`, or 0."""
        return self.derive[1] * self.kernel.fits if self.derive else 0

    @property
    def least_scratch(self) -> int:
        """The bytes that one unit needs in one draw, in the widest bucket."""
        return max(self.bytes_a_unit(own) + self.bytes_a_fit(own) for own in self.buckets)

    def bytes_a_fit(self, bucket: UnitBucket) -> int:
        """An upper estimate of the scratch that one unit needs in one draw."""
        if isinstance(bucket.regressors, Basis):
            terms, width = bucket.regressors.rows.shape[-2:]
            cells = 3 * width + 2 * (terms + 2) ** 2
        else:
            width, terms = bucket.regressors.shape[-2:]
            cells = width * (2 * terms + 6) + 3 * terms**2 + 4 * self.shape[0]
        return int(8 * self.kernel.fits * cells)

    def bytes_a_unit(self, bucket: UnitBucket) -> int:
        """The scratch that one unit needs whatever the number of draws: its moments."""
        if isinstance(bucket.regressors, Basis):
            terms, width = bucket.regressors.rows.shape[-2:]
            return int(8 * self.kernel.moment_copies * width * (terms + 2) ** 2)
        return 16 * int(np.prod(bucket.regressors.shape[-2:]))


@dataclass(frozen=True, kw_only=True)
class Task:
    """A bootstrap: refit the units if need be, then reduce each draw by `steps` in turn."""

    steps: Sequence[Step]
    scratch: int  # bytes that the steps need for one draw
    kept: int  # bytes that they keep of one draw
    surplus: int = 0  # those of them that are no replicates, and count against the budget
    copied: bool = True  # False where what is kept goes into the result as it is
    refitting: Refitting | None = None
    totals: Named = field(default_factory=dict)  # where the steps' sums start


class Outcome(NamedTuple):
    each: dict[str, np.ndarray]  # a row a draw
    totals: dict[str, np.ndarray]  # with "redrawn" and "failed" where units were refitted


# Takes the place in the batch of the first row, and rows to keep. Any thread may call it.
Keep: TypeAlias = Callable[[int, Named], None]


class Runner(Protocol):
    """A plan for one task on some hardware."""

    size: int  # draws a batch

    def run(self, batch: Batch, keep: Keep, tick: Callable[[float], None]) -> Named:
        """Reduce one batch, and return its totals. `tick` hears what share is done."""


def add_totals(totals: Named, more: Named) -> Named:
    return {**totals, **{name: totals.get(name, 0) + value for name, value in more.items()}}

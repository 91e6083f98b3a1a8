"""Run a task's blocks on the CPU: tiles that stay in cache, from one thread a core."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhq.engine import threads
from jaxhq.engine.precision import own_settings
from jaxhq.engine.task import (
    Block,
    Draw,
    DrawStep,
    Keep,
    Output,
    Refitting,
    Step,
    Task,
    UnitGroup,
    add_totals,
    even_split,
    tiles_of,
)
from jaxhq.errors import InputError
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Arrays, Refit, Refitted
from jaxhq.limits import in_bytes

LANES = 256  # draws a block, at most
CACHE = 1_500_000  # bytes of scratch, by `bytes_a_fit`, for the units that are fitted together
CALL = 100_000_000  # the same, summed over one call: some milliseconds of work
CHUNK = 12_000_000  # bytes of scratch for the draws that a second step takes together
SCRATCH = 32_000_000  # bytes a thread, unless one draw needs more

# The threads are ours, so XLA should not split an operation among its own.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


@cache
def compiled(function: Callable[..., Any], statics: int = 0) -> Callable[..., Any]:
    """`function` for one CPU thread. Its first so many arguments are fixed when it compiles."""
    return jax.jit(function, static_argnums=tuple(range(statics)), compiler_options=_OPTIONS)


def _refit(kernel: Refit, batch: int, tile: Arrays, shared: Arrays, stream: Stream) -> Refitted:
    return kernel(tile, shared, stream, batch)


def _draw_by_draw(function: Callable[..., Arrays], static: Any, draws: Draw, inputs: Any) -> Arrays:
    def one(own: Any) -> Arrays:
        return function(Draw(draws.key, *own), inputs, *static)

    return jax.lax.map(one, (draws.number, draws.values))


class _Call(NamedTuple):
    """One call of the first step."""

    tile: Arrays
    shared: Arrays
    batch: int
    real: int  # units before the filler
    units: slice | np.ndarray  # their columns in the block
    draws: slice  # its rows in the block


class HostRunner:
    """Plans a task within `budget` bytes, and runs it a block of `size` draws at a time."""

    def __init__(self, task: Task, draws: int, budget: int, device: Any, cores: int) -> None:
        self.task, self.device = task, device
        refitting = task.refitting
        outputs, units = refitting.shape if refitting else (0, 0)
        held = 8 * outputs * units + task.kept  # of each draw in a block
        least = task.scratch
        if refitting:
            needs = (refitting.bytes_a_unit(g) + refitting.bytes_a_fit(g) for g in refitting.groups)
            least = max(least, *needs)
        if held + least > budget:
            raise InputError(
                f"One draw needs more than the memory budget allows. Raise memory= to "
                f"{in_bytes(1.5 * (held + least))} or more."
            )
        # The threads' scratch gets a share of the budget, and the block gets the rest. Without
        # refits a block holds next to nothing.
        room = min(budget // 4 if refitting else 7 * budget // 8, budget - held)
        self.threads = max(1, min(cores, room // least))
        scratch = max(least, min(room // self.threads, SCRATCH))
        most = min(LANES, (budget - scratch * self.threads) // held)
        if not refitting:  # a block is then only a unit of progress, so a costly one is kept short
            most = min(most, self.threads * max(8, SCRATCH // task.scratch))
        self.size = even_split(draws, most, 32 if refitting else 1)
        chunk = max(1, min(min(scratch, CHUNK) // task.scratch, -(-self.size // self.threads)))
        self.chunk = _divisor(self.size, chunk)
        self.values = np.empty((self.size, outputs, units))
        self.calls = []
        if refitting:
            for group in refitting.groups:
                self.calls += self._plan(refitting, group, scratch)

    def _plan(self, refitting: Refitting, group: UnitGroup, scratch: int) -> list[_Call]:
        units = len(group.each["unit"])
        a_fit, a_unit = refitting.bytes_a_fit(group), refitting.bytes_a_unit(group)
        lanes = _divisor(self.size, max(1, (scratch - a_unit) // a_fit))
        each = a_unit + lanes * a_fit
        # Common draws are made once a batch, so a larger batch pays for its cache misses.
        cache = scratch if refitting.kernel.pooled(group.shared) else CACHE
        cache = max(cache, 8 * CACHE * bool(refitting.kernel.calendar))
        batch = max(1, min(min(cache, scratch) // each, -(-units // self.threads)))
        most = min(CALL // each, scratch // (32 * lanes * self.values.shape[1]))
        size = even_split(-(-units // self.threads), max(most, batch), batch)
        calls = []
        for real, tile in tiles_of(group, size):
            columns = tile["unit"][:real]
            if columns[-1] - columns[0] == real - 1:
                columns = slice(columns[0], columns[-1] + 1)
            for start in range(0, self.size, lanes):
                rows = slice(start, start + lanes)
                calls.append(_Call(tile, group.shared, batch, real, columns, rows))
        return calls

    def run(self, block: Block, keep: Keep, tick: Callable[[float], None]) -> Arrays:
        totals = block.totals
        if self.task.refitting:
            totals = add_totals(totals, self._refit(self.task.refitting, block, tick))
        for step in self.task.steps:
            for added in self._reduce(step, block._replace(totals=totals), keep):
                totals = add_totals(totals, added)
        return totals

    def _refit(self, refitting: Refitting, block: Block, tick: Callable[[float], None]) -> Arrays:
        length = np.int32(refitting.block) if refitting.block > 1 else None

        def refit(call: _Call) -> np.ndarray:
            live = block.live[call.draws]
            stream: Any = (block.key, block.draws[call.draws], np.int32(0), length)
            with own_settings(self.device):
                values, redrawn, failed = compiled(_refit, 2)(
                    refitting.kernel, call.batch, call.tile, call.shared, Stream(*stream)
                )
                self.values[call.draws, :, call.units] = np.asarray(values)[: call.real].T
                return np.array([np.asarray(redrawn) @ live, np.asarray(failed) @ live])

        # XLA can deadlock when two calls to LAPACK overlap.
        workers = 1 if refitting.kernel.serial else self.threads
        redrawn, failed = np.sum(threads.parallel(refit, self.calls, workers, tick), axis=0)
        return {"redrawn": redrawn, "failed": failed}

    def _reduce(self, step: Step | DrawStep, block: Block, keep: Keep) -> list[Arrays]:
        def reduce(start: int) -> Arrays:
            rows = slice(start, start + self.chunk)
            values = self.values[rows] if self.task.refitting else None
            part = block._replace(draws=block.draws[rows], live=block.live[rows], values=values)
            with own_settings(self.device):
                if isinstance(step, DrawStep):
                    draws = Draw(part.key, part.draws, values)
                    output = Output(
                        compiled(_draw_by_draw, 2)(step.function, step.static, draws, step.inputs)
                    )
                else:
                    output = step.function(part, step.inputs, *step.static)
                if output.values is not None and output.values is not values:
                    self.values[rows] = output.values
                keep(start, jax.tree.map(np.asarray, output.each))
                return jax.tree.map(np.asarray, output.totals)

        return threads.parallel(reduce, range(0, int(block.live.sum()), self.chunk), self.threads)


def _divisor(size: int, most: int) -> int:
    """The largest divisor of `size` up to `most`."""
    return next(part for part in range(min(size, most), 0, -1) if size % part == 0)

"""Run a task's batches on the CPU: pieces that stay in cache, from one thread a core.

A batch's refits are cut into calls for the threads, on either back end.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol, TypeAlias, TypeVar

import jax
import numpy as np

from jaxhq import threads
from jaxhq.advice import argument
from jaxhq.engine.precision import Device, own_settings
from jaxhq.engine.task import (
    Batch,
    Draw,
    DrawStep,
    Keep,
    Named,
    Output,
    Refitting,
    Step,
    Task,
    add_totals,
)
from jaxhq.engine.tiles import Tile, ceiling, divisor, even_split, tiles_of
from jaxhq.errors import InputError
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit, Refitted
from jaxhq.kernels.signs import SignFlips
from jaxhq.kernels.units import UnitBucket
from jaxhq.limits import in_bytes, memory_at_hand
from jaxhq.native.library import Library
from jaxhq.native.native_backend import NativeBackend
from jaxhq.native.refitter import STAGED, Refitter, SignFlipper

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


_CACHE = 1_500_000  # bytes of scratch, by `bytes_a_fit`, for the units that are fitted together
_CALL = 100_000_000  # the same, summed over one call: some milliseconds of work

# Writes some of a batch's values (B, M, N), and returns the resamples redrawn and failed (2,).
Call: TypeAlias = Callable[[Batch, np.ndarray], np.ndarray]


class _HostRefits(Protocol):
    least: int  # bytes of scratch that a thread needs
    a_draw: int  # and those that it needs for each draw of a batch

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        """For batches of `size` draws, where a thread may use `scratch` bytes."""


class _NativeRefits:
    def __init__(self, refitting: Refitting, library: Library) -> None:
        self.refitting = refitting
        kind = SignFlipper if isinstance(refitting.kernel, SignFlips) else Refitter
        self.refitters = [kind(library, refitting.kernel, g) for g in refitting.buckets]
        self.least = max(refitter.bytes_a_call for refitter in self.refitters)
        self.a_draw = max(refitter.bytes_a_draw for refitter in self.refitters)

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        calls: list[Call] = []
        for bucket, refitter in zip(self.refitting.buckets, self.refitters, strict=True):
            most = max(1, _CALL // (size * self.refitting.bytes_a_fit(bucket)))
            units = even_split(ceiling(bucket.size, threads), most, STAGED)
            for start in range(0, bucket.size, units):
                some = range(start, min(start + units, bucket.size))
                calls.append(partial(self._refit, refitter, some))
        return calls

    def _refit(
        self, refitter: Refitter | SignFlipper, units: range, batch: Batch, values: np.ndarray
    ) -> np.ndarray:
        return refitter.refit(units, self.refitting.stream(batch.draws), values)


class _JaxRefits:
    """Tiles of one shape, whose units XLA fits a cache-sized slab at a time."""

    a_draw = 0

    def __init__(self, refitting: Refitting, device: Device) -> None:
        self.refitting, self.device = refitting, device
        self.least = refitting.least_scratch

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        buckets = self.refitting.buckets
        return [call for bucket in buckets for call in self._plan(bucket, size, threads, scratch)]

    def _plan(self, bucket: UnitBucket, size: int, threads: int, scratch: int) -> list[Call]:
        refitting = self.refitting
        a_fit, a_unit = refitting.bytes_a_fit(bucket), refitting.bytes_a_unit(bucket)
        lanes = divisor(size, max(1, (scratch - a_unit) // a_fit))
        each = a_unit + lanes * a_fit
        cache = scratch if refitting.kernel.pooled(bucket.shared) else _CACHE
        if refitting.kernel.calendar:
            # Common draws are made once a slab, so a larger slab pays for its cache misses.
            cache = max(cache, 8 * _CACHE)
        units_a_thread = ceiling(bucket.size, threads)
        slab = max(1, min(min(cache, scratch) // each, units_a_thread))
        most = min(_CALL // each, scratch // (32 * lanes * refitting.shape[0]))
        calls: list[Call] = []
        for tile in tiles_of(bucket, even_split(units_a_thread, max(most, slab), slab)):
            columns = _as_slice(np.asarray(tile.bucket.units.place[: tile.real]))
            for start in range(0, size, lanes):
                calls.append(partial(self._refit, tile, slab, slice(start, start + lanes), columns))
        return calls

    def _refit(
        self,
        tile: Tile,
        slab: int,
        rows: slice,
        columns: slice | np.ndarray,
        batch: Batch,
        values: np.ndarray,
    ) -> np.ndarray:
        stream = self.refitting.stream(batch.draws[rows])
        with own_settings(self.device):
            fitted = compiled(_refit_tile, 2)(self.refitting.kernel, slab, tile.bucket, stream)
            values[rows, :, columns] = np.asarray(fitted.values)[: tile.real].T
            singular = np.asarray([fitted.redrawn, fitted.failed])
            return singular @ np.asarray(batch.live[rows])


def _refit_tile(kernel: Refit, slab: int, tile: UnitBucket, stream: Stream) -> Refitted:
    return kernel(tile, stream, slab)


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    """Rising `places` as a slice where they have no gap, which NumPy writes to faster."""
    if places[-1] - places[0] == len(places) - 1:
        return slice(places[0], places[-1] + 1)
    return places


LANES = 256  # draws a batch, at most
_NATIVE_LANES = 64  # enough to pay for finding a unit's moments again
_CHUNK = 12_000_000  # bytes of scratch for the draws that a step takes together
_SCRATCH = 32_000_000  # bytes a thread, unless one draw needs more


def _draw_by_draw(step: DrawStep, batch: Batch) -> Output:
    backend, rows = batch.backend, (batch.draws, batch.values)
    return Output(backend.map(lambda own: step(Draw(batch.key, *own, backend)), rows))


class HostRunner:
    """Plans a task within `budget` bytes, and runs it a batch of `size` draws at a time.

    A budget that the user has not `stated` grows to what one draw needs, if that much is free.
    """

    def __init__(
        self,
        task: Task,
        draws: int,
        budget: int,
        device: Device,
        backend: Backend,
        cores: int,
        stated: bool = True,
    ) -> None:
        self.task, self.device, self.native = task, device, isinstance(backend, NativeBackend)
        refits: _HostRefits | None = None
        if task.refitting and isinstance(backend, NativeBackend):
            refits = _NativeRefits(task.refitting, backend.library)
        elif task.refitting:
            refits = _JaxRefits(task.refitting, device)
        outputs, units = task.refitting.shape if task.refitting else (0, 0)
        derived = task.refitting.derived_rows if task.refitting else 0
        held = 8 * (outputs + derived) * units + task.kept  # of each draw in a batch
        least = task.scratch
        if refits:
            held, least = held + cores * refits.a_draw, max(least, refits.least)
        if held + least > budget:
            budget = int(1.5 * (held + least))
            if stated or budget > memory_at_hand():
                raise InputError(
                    f"One draw needs more than the memory budget allows. Raise "
                    f"{argument('memory', '{}=')} to {in_bytes(budget)} or more."
                )
        # The threads' scratch gets a share of the budget, and the batch gets the rest. Without
        # refits a batch holds next to nothing.
        room = min(budget // 4 if refits else 7 * budget // 8, budget - held)
        self.threads = max(1, min(cores, room // least))
        scratch = max(least, min(room // self.threads, _SCRATCH))
        most = min(LANES, (budget - scratch * self.threads) // held)
        if refits and self.native:  # its kernel needs few draws, and small batches stay in cache
            most = min(most, max(_NATIVE_LANES, _CHUNK // held))
        if not refits:  # a batch is then only a unit of progress, so a costly one is kept short
            most = min(most, self.threads * max(8, _SCRATCH // task.scratch))
        self.size = even_split(draws, most, 32 if refits else 1)
        chunk = min(min(scratch, _CHUNK) // task.scratch, ceiling(self.size, self.threads))
        self.chunk = divisor(self.size, max(1, chunk))
        self.refits = np.empty((self.size, outputs, units))
        self.values = np.empty((self.size, derived, units)) if derived else self.refits
        self.calls = refits.calls(self.size, self.threads, scratch) if refits else []

    def run(self, batch: Batch, keep: Keep, tick: Callable[[float], None]) -> Named:
        if self.native:  # nothing is compiled for a shape, so the filler can go
            batch = batch._replace(draws=batch.draws[batch.live], live=batch.live[batch.live])
        totals = batch.totals
        if refitting := self.task.refitting:
            batch = batch._replace(values=self.refits[: len(batch.draws)])
            # XLA can deadlock when two calls to LAPACK overlap.
            workers = 1 if refitting.kernel.serial else self.threads
            totals = add_totals(totals, self._refit(batch, workers, tick))
        for step in self.task.steps:
            for added in self._reduce(step, batch._replace(totals=totals), keep):
                totals = add_totals(totals, added)
            if refitting:
                batch = batch._replace(values=self.values[: len(batch.draws)])
        return totals

    def _refit(self, batch: Batch, workers: int, tick: Callable[[float], None]) -> Named:
        values = np.asarray(batch.refitted)
        singular = threads.parallel(lambda call: call(batch, values), self.calls, workers, tick)
        redrawn, failed = np.sum(singular, axis=0)
        return {"redrawn": redrawn, "failed": failed}

    def _reduce(self, step: Step, batch: Batch, keep: Keep) -> list[Named]:
        def reduce(start: int) -> Named:
            rows = slice(start, min(start + self.chunk, len(batch.draws)))
            values = None if batch.values is None else batch.values[rows]
            part = batch._replace(draws=batch.draws[rows], live=batch.live[rows], values=values)
            with own_settings(self.device):
                if isinstance(step, DrawStep):
                    each_draw = _draw_by_draw if self.native else compiled(_draw_by_draw)
                    output = each_draw(step, part._replace(totals={}))
                else:
                    output = step(part)
                if output.values is not None and output.values is not values:
                    self.values[rows] = output.values
                keep(start, {name: np.asarray(kept) for name, kept in output.each.items()})
                return {name: np.asarray(total) for name, total in output.totals.items()}

        return threads.parallel(reduce, range(0, int(batch.live.sum()), self.chunk), self.threads)

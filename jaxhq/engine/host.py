"""Run a task's batches on the CPU: pieces that stay in cache, from one thread a core."""

from collections.abc import Callable

import numpy as np

from jaxhq.engine import threads
from jaxhq.engine.compiling import compiled
from jaxhq.engine.host_refits import HostRefits, JaxRefits, NativeRefits
from jaxhq.engine.precision import Device, own_settings
from jaxhq.engine.task import Batch, Draw, DrawStep, Keep, Named, Output, Step, Task, add_totals
from jaxhq.engine.tiles import ceiling, divisor, even_split
from jaxhq.errors import InputError
from jaxhq.kernels.backend import Backend
from jaxhq.limits import in_bytes
from jaxhq.native.native_backend import NativeBackend

LANES = 256  # draws a batch, at most
NATIVE_LANES = 64  # enough to pay for finding a unit's moments again
CHUNK = 12_000_000  # bytes of scratch for the draws that a step takes together
SCRATCH = 32_000_000  # bytes a thread, unless one draw needs more


def _draw_by_draw(step: DrawStep, batch: Batch) -> Output:
    backend, rows = batch.backend, (batch.draws, batch.values)
    return Output(backend.map(lambda own: step(Draw(batch.key, *own, backend)), rows))


class HostRunner:
    """Plans a task within `budget` bytes, and runs it a batch of `size` draws at a time."""

    def __init__(
        self, task: Task, draws: int, budget: int, device: Device, backend: Backend, cores: int
    ) -> None:
        self.task, self.device, self.native = task, device, isinstance(backend, NativeBackend)
        refits: HostRefits | None = None
        if task.refitting and isinstance(backend, NativeBackend):
            refits = NativeRefits(task.refitting, backend.library)
        elif task.refitting:
            refits = JaxRefits(task.refitting, device)
        outputs, units = task.refitting.shape if task.refitting else (0, 0)
        held = 8 * outputs * units + task.kept  # of each draw in a batch
        least = task.scratch
        if refits:
            held, least = held + cores * refits.a_draw, max(least, refits.least)
        if held + least > budget:
            raise InputError(
                f"One draw needs more than the memory budget allows. Raise memory= to "
                f"{in_bytes(1.5 * (held + least))} or more."
            )
        # The threads' scratch gets a share of the budget, and the batch gets the rest. Without
        # refits a batch holds next to nothing.
        room = min(budget // 4 if refits else 7 * budget // 8, budget - held)
        self.threads = max(1, min(cores, room // least))
        scratch = max(least, min(room // self.threads, SCRATCH))
        most = min(LANES, (budget - scratch * self.threads) // held)
        if refits and self.native:  # its kernel needs few draws, and small batches stay in cache
            most = min(most, max(NATIVE_LANES, CHUNK // held))
        if not refits:  # a batch is then only a unit of progress, so a costly one is kept short
            most = min(most, self.threads * max(8, SCRATCH // task.scratch))
        self.size = even_split(draws, most, 32 if refits else 1)
        chunk = min(min(scratch, CHUNK) // task.scratch, ceiling(self.size, self.threads))
        self.chunk = divisor(self.size, max(1, chunk))
        self.values = np.empty((self.size, outputs, units))
        self.calls = refits.calls(self.size, self.threads, scratch) if refits else []

    def run(self, batch: Batch, keep: Keep, tick: Callable[[float], None]) -> Named:
        if self.native:  # nothing is compiled for a shape, so the filler can go
            batch = batch._replace(draws=batch.draws[batch.live], live=batch.live[batch.live])
        totals = batch.totals
        if refitting := self.task.refitting:
            batch = batch._replace(values=self.values[: len(batch.draws)])
            # XLA can deadlock when two calls to LAPACK overlap.
            workers = 1 if refitting.kernel.serial else self.threads
            totals = add_totals(totals, self._refit(batch, workers, tick))
        for step in self.task.steps:
            for added in self._reduce(step, batch._replace(totals=totals), keep):
                totals = add_totals(totals, added)
        return totals

    def _refit(self, batch: Batch, workers: int, tick: Callable[[float], None]) -> Named:
        values = np.asarray(batch.refitted)
        singular = threads.parallel(lambda call: call(batch, values), self.calls, workers, tick)
        redrawn, failed = np.sum(singular, axis=0)
        return {"redrawn": redrawn, "failed": failed}

    def _reduce(self, step: Step, batch: Batch, keep: Keep) -> list[Named]:
        def reduce(start: int) -> Named:
            rows = slice(start, min(start + self.chunk, len(batch.draws)))
            values = self.values[rows] if self.task.refitting else None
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

"""Give each CPU thread whole batches of draws, where a batch is quick.

Threads that share a batch wait for each other after every step, which then costs a third of the
time.
"""

from collections.abc import Callable

from jaxhq import threads
from jaxhq.engine.host import LANES, HostRunner
from jaxhq.engine.precision import Device
from jaxhq.engine.task import Batch, DrawStep, Keep, Named, Task, add_totals
from jaxhq.engine.tiles import ceiling
from jaxhq.kernels.backend import Backend

LEAST_LANES = 96  # fewer draws a thread would slow the matrix product
QUICK = 4_000_000_000  # bytes of scratch, summed over a batch's fits: about a second of work


def suits(task: Task, draws: int, budget: int) -> bool:
    refitting, cores = task.refitting, threads.cores()
    if not refitting or refitting.kernel.function or cores == 1 or draws < LEAST_LANES * cores:
        return False
    work = sum(bucket.size * refitting.bytes_a_fit(bucket) for bucket in refitting.buckets)
    held = 8 * (refitting.shape[0] + refitting.derived_rows) * refitting.shape[1] + task.kept
    room = 2 * LANES * held + 8 * task.scratch + 20_000_000 <= budget // cores
    return room and LANES * work <= QUICK and not any(isinstance(s, DrawStep) for s in task.steps)


class HostTeam:
    """One single-threaded runner a core."""

    def __init__(
        self, task: Task, draws: int, budget: int, device: Device, backend: Backend
    ) -> None:
        cores = threads.cores()
        self.runners = [
            HostRunner(task, ceiling(draws, cores), budget // cores, device, backend, cores=1)
            for _ in range(cores)
        ]
        self.size = sum(runner.size for runner in self.runners)

    def run(self, batch: Batch, keep: Keep, tick: Callable[[float], None]) -> Named:
        lanes = self.runners[0].size

        def run_part(part: int) -> Named:
            rows = slice(part * lanes, (part + 1) * lanes)
            own = batch._replace(draws=batch.draws[rows], live=batch.live[rows])
            return self.runners[part].run(
                own, lambda start, each: keep(rows.start + start, each), lambda share: None
            )

        parts = threads.parallel(run_part, range(ceiling(int(batch.live.sum()), lanes)), tick=tick)
        totals = batch.totals
        for part in parts:
            added = {name: sum_ - batch.totals.get(name, 0) for name, sum_ in part.items()}
            totals = add_totals(totals, added)
        return totals

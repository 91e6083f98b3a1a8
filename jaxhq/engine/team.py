"""Give each CPU thread whole blocks of draws, where a block is quick.

Threads that share a block wait for each other after every step, which then costs a third of the
time.
"""

from collections.abc import Callable
from typing import Any

from jaxhq.engine import threads
from jaxhq.engine.host import LANES, HostRunner
from jaxhq.engine.task import Block, DrawStep, Keep, Task, add_totals
from jaxhq.kernels.refit import Arrays

LEAST_LANES = 96  # fewer draws a thread would slow the matrix product
QUICK = 4_000_000_000  # bytes of scratch, summed over a block's fits: about a second of work


def suits(task: Task, draws: int, budget: int) -> bool:
    refitting, cores = task.refitting, threads.cores()
    if not refitting or refitting.kernel.function or cores == 1 or draws < LEAST_LANES * cores:
        return False
    work = sum(len(group.each["unit"]) * refitting.bytes_a_fit(group) for group in refitting.groups)
    held = 8 * refitting.shape[0] * refitting.shape[1] + task.kept
    room = 2 * LANES * held + 8 * task.scratch + 20_000_000 <= budget // cores
    return room and LANES * work <= QUICK and not any(isinstance(s, DrawStep) for s in task.steps)


class HostTeam:
    """One single-threaded runner a core."""

    def __init__(self, task: Task, draws: int, budget: int, device: Any) -> None:
        cores = threads.cores()
        share = (task, -(-draws // cores), budget // cores, device)
        self.runners = [HostRunner(*share, cores=1) for _ in range(cores)]
        self.size = sum(runner.size for runner in self.runners)

    def run(self, block: Block, keep: Keep, tick: Callable[[float], None]) -> Arrays:
        lanes = self.runners[0].size

        def run_part(part: int) -> Arrays:
            rows = slice(part * lanes, (part + 1) * lanes)
            own = block._replace(draws=block.draws[rows], live=block.live[rows])
            return self.runners[part].run(
                own, lambda start, each: keep(rows.start + start, each), lambda share: None
            )

        parts = threads.parallel(run_part, range(-(-int(block.live.sum()) // lanes)), tick=tick)
        totals = block.totals
        for part in parts:
            added = {name: sum_ - block.totals.get(name, 0) for name, sum_ in part.items()}
            totals = add_totals(totals, added)
        return totals

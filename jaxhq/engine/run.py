"""The engine: stream a task's draws in blocks, within a memory budget."""

import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from jaxhq.engine import devices, team, threads
from jaxhq.engine.accelerator import AcceleratorRunner
from jaxhq.engine.checkpoint import Checkpoint, Stage, as_json
from jaxhq.engine.compute import Compute, parse_bytes
from jaxhq.engine.host import HostRunner, compiled
from jaxhq.engine.precision import own_settings
from jaxhq.engine.progress import progress_bar
from jaxhq.engine.task import Block, Outcome, Runner, Task
from jaxhq.errors import InputError, check_count
from jaxhq.kernels.random import seed_key
from jaxhq.kernels.refit import Arrays
from jaxhq.limits import require_memory

MOST_SPARE = 250_000_000


class Engine:
    """Runs the tasks of one estimator's call.

    `digest()` of the data and the `settings` tell that call from all others. Only with `float32`
    can its refits run in that precision.
    """

    def __init__(
        self,
        compute: Compute | None,
        seed: int,
        digest: Callable[[], str],
        settings: dict[str, Any],
        float32: bool = False,
    ) -> None:
        if not isinstance(compute, Compute | None):
            raise InputError(f"compute must be hq.Compute(...), not {compute!r}.")
        self.compute = compute = compute or Compute()
        self.seed = check_count("seed", seed, 0)
        self.key = seed_key(self.seed)
        self.singular = {"redrawn_resamples": 0, "failed_resamples": 0}
        self.resumed = self.retries = 0

        self.devices = devices.choose(compute.devices)
        local = [d for d in self.devices if d.process_index == jax.process_index()]
        self.device, self.distributed = local[0], len(local) < len(self.devices)
        self.on_host = devices.on_host(self.devices)
        self.budget = parse_bytes(compute.memory) if compute.memory else devices.free_memory(local)

        asked = None if compute.dtype is None else np.dtype(compute.dtype).name
        dtype = (asked or devices.quick_dtype(self.device)) if float32 else "float64"
        self.notes = ["This method runs in float64 only."] * (asked not in (None, dtype))
        self.checkpoint = None
        if compute.checkpoint is not None or self.distributed:
            identity = {"data": digest(), "seed": self.seed} | settings
        if compute.checkpoint is not None:
            writer = not self.distributed or jax.process_index() == 0
            self.checkpoint = Checkpoint(compute.checkpoint, identity, writer)
            if (first := self.checkpoint.keep("dtype", dtype)) != dtype and asked:
                raise self.checkpoint.refusal("dtype", first)
            dtype = first  # so that a run begun on a GPU can end on a CPU
        if self.distributed:
            self._agree(identity | {"dtype": dtype})
        self.dtype = np.dtype(dtype)
        # The share of the budget that a task may fill with more than its final replicates.
        self.spare = self.keep("spare", min(self.budget // 8, MOST_SPARE))

    def _agree(self, identity: dict[str, Any]) -> None:
        """Processes must run the same programs on the same numbers."""
        done = sum(stage.done for stage in self.checkpoint.stages) if self.checkpoint else 0
        with self.settings():
            own = [zlib.crc32(as_json(identity).encode()), done, self.budget]
            calls, progress, budgets = devices.from_each_process(own).T
        if np.ptp(calls):
            raise InputError(
                "The processes have different data or settings. Give each the whole panel and "
                "the same arguments; where their devices differ in kind, state a dtype."
            )
        if np.ptp(progress):
            raise InputError("The processes see different checkpoints. Put it on a shared disk.")
        self.budget = int(budgets.min())

    def keep(self, name: str, size: int) -> int:
        """A size that shapes the tasks, and so must stay as it was when the run began."""
        if self.distributed:
            with self.settings():
                size = int(devices.from_each_process([size]).min())
        return self.checkpoint.keep(name, size) if self.checkpoint else size

    def confirm(self, name: str, value: np.ndarray) -> None:
        """Refuse a checkpoint, or another process, that found another value for this setting."""
        if self.checkpoint and not _close(self.checkpoint.keep(name, value), value):
            raise self.checkpoint.refusal(name)
        if self.distributed:
            with self.settings():
                sizes = devices.from_each_process([value.size])
                if np.ptp(sizes) or not all(
                    _close(v, value) for v in devices.from_each_process(value)
                ):
                    raise InputError(f"The processes differ in `{name}`. Give each the same.")

    def describe(self) -> dict[str, Any]:
        """Facts for the diagnostics."""
        return self.singular | {
            "device": self.device.device_kind,
            "device_count": len(self.devices),
            "precision": self.dtype.name,
            "seed": self.seed,
            "resumed_draws": self.resumed,
            "out_of_memory_retries": self.retries,
        }

    def settings(self) -> AbstractContextManager[None]:
        """For JAX calls outside a task: float64, on this engine's device."""
        return own_settings(self.device)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compile and call a JAX function on the device, and return NumPy arrays."""
        with self.settings():
            program = compiled(function) if self.on_host else jax.jit(function)
            try:
                return jax.tree.map(np.asarray, program(*arguments))
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if self.on_host or not devices.is_out_of_memory(error):
                    raise
                raise InputError(
                    "This fit needs the whole panel on the device, which is too small. Use "
                    'devices="cpu".'
                ) from error

    def run(self, task: Task, draws: int, only: np.ndarray | None = None) -> Outcome:
        """Run draws 0 to `draws` - 1, or `only` some of them on the same compiled programs."""
        numbers = np.arange(draws, dtype=np.uint32) if only is None else only.astype(np.uint32)
        require_memory(
            3 * task.kept * len(numbers),
            f"The replicates of {len(numbers):,} draws",
            "Ask for fewer draws, quantiles or terms.",
        )
        tallies = {name: np.zeros((), np.int64) for name in ("redrawn", "failed") if task.refitting}
        stage = Stage(task.totals | tallies)
        if self.checkpoint:
            stage = self.checkpoint.next_stage(stage)
            self.resumed += stage.done
            stage.each = {name: _with_rows(a, len(numbers)) for name, a in stage.each.items()}
        with self.settings(), progress_bar(len(numbers), stage.done, self.compute.progress) as show:
            while stage.done < len(numbers):
                try:
                    self._advance(stage, self._runner(task, draws), numbers, show)
                except (jax.errors.JaxRuntimeError, ValueError) as error:
                    if isinstance(error, InputError) or not devices.is_out_of_memory(error):
                        raise
                    if self.distributed:  # one process cannot change the plan by itself
                        raise InputError("A device ran out of memory. Lower memory=.") from error
                    self.budget, self.retries = self.budget // 2, self.retries + 1
        if task.refitting and only is None:
            self.singular = {f"{name}_resamples": int(stage.totals[name]) for name in tallies}
        outcome = Outcome(stage.each, stage.totals)
        # The caller may change what it gets, and later writes still hold this stage.
        return jax.tree.map(np.copy, outcome) if self.checkpoint else outcome

    def require_room(self, task: Task, draws: int) -> None:
        """Refuse now a task that may be needed later, if the budget cannot hold it."""
        with self.settings():
            self._runner(task, draws)

    def _runner(self, task: Task, draws: int) -> Runner:
        if self.on_host:
            working = self.budget - min(self.spare, self.budget // 8)
            if team.suits(task, draws, working):
                return team.HostTeam(task, draws, working, self.device)
            return HostRunner(task, draws, working, self.device, threads.cores())
        return AcceleratorRunner(task, draws, self.budget, self.devices)

    def _advance(
        self,
        stage: Stage,
        runner: Runner,
        numbers: np.ndarray,
        show: Callable[[float], None],
    ) -> None:
        def keep(start: int, each: Arrays) -> None:
            for name, rows in each.items():
                if name not in stage.each:  # of two threads that get here, one array stays
                    stage.each.setdefault(name, _with_rows(rows[:0], len(numbers)))
                target = stage.each[name][stage.done + start :][: len(rows)]
                target[:] = rows[: len(target)]

        def tick(share: float) -> None:
            show(stage.done + share * min(runner.size, len(numbers) - stage.done))

        while stage.done < len(numbers):
            place = np.arange(stage.done, stage.done + runner.size)
            draws, live = numbers.take(place, mode="clip"), place < len(numbers)
            stage.totals = runner.run(Block(self.key, draws, live, None, stage.totals), keep, tick)
            stage.done += int(live.sum())
            if self.checkpoint:
                self.checkpoint.write(at_once=stage.done == len(numbers))
            show(stage.done)


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    """The same but for the rounding of another machine."""
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0, equal_nan=True)


def _with_rows(first: np.ndarray, rows: int) -> np.ndarray:
    """An array of so many `rows`, which starts with `first`."""
    array = np.empty((rows, *first.shape[1:]), first.dtype)
    array[: len(first)] = first
    return array

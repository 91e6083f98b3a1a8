"""The engine: stream a task's draws in blocks, within a memory budget."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from jaxhq.engine.accelerator import AcceleratorRunner
from jaxhq.engine.compute import Compute, parse_bytes
from jaxhq.engine.host import HostRunner, compiled
from jaxhq.engine.precision import own_settings
from jaxhq.engine.progress import progress_bar
from jaxhq.engine.task import Block, Outcome, Task
from jaxhq.errors import InputError, check_count
from jaxhq.kernels.random import seed_key
from jaxhq.limits import memory_at_hand, require_memory

HOST_BUDGET = 1_000_000_000


class Engine:
    """Runs the tasks of one estimator's call."""

    def __init__(self, compute: Compute | None, seed: int, float64_only: bool = False) -> None:
        if not isinstance(compute, Compute | None):
            raise InputError(f"compute must be hq.Compute(...), not {compute!r}.")
        self.compute = compute or Compute()
        self.seed = check_count("seed", seed, 0)
        self.key = seed_key(self.seed)
        self.singular = {"redrawn_resamples": 0, "failed_resamples": 0}
        self.devices = jax.local_devices()[:1]
        self.device = self.devices[0]
        self.on_host = self.device.platform == "cpu"
        self.dtype = np.dtype("float64")
        self.budget = self._budget()

    def _budget(self) -> int:
        if self.compute.memory is not None:
            return parse_bytes(self.compute.memory)
        if stats := self.device.memory_stats():
            # The limit is the share of the GPU that JAX has reserved.
            return int(0.8 * (stats["bytes_limit"] - stats["bytes_in_use"]))
        return min(HOST_BUDGET, memory_at_hand() // 2)

    @property
    def spare(self) -> int:
        """The share of the budget that a task may fill with more than its final replicates."""
        return min(self.budget, 2 * HOST_BUDGET) // 8

    def describe(self) -> dict[str, Any]:
        """Facts for the diagnostics."""
        facts = {"device": self.device.device_kind, "precision": self.dtype.name, "seed": self.seed}
        return self.singular | facts

    def settings(self) -> AbstractContextManager[None]:
        """For JAX calls outside a task: float64, on this engine's device."""
        return own_settings(self.device)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compile and call a JAX function on the device, and return NumPy arrays."""
        with self.settings():
            program = compiled(function) if self.on_host else jax.jit(function)
            return jax.tree.map(np.asarray, program(*arguments))

    def run(self, task: Task, draws: int, only: np.ndarray | None = None) -> Outcome:
        """Run draws 0 to `draws` - 1, or `only` some of them on the same compiled programs."""
        numbers = np.arange(draws, dtype=np.uint32) if only is None else only.astype(np.uint32)
        require_memory(
            3 * task.kept * len(numbers),
            f"The replicates of {len(numbers):,} draws",
            "Ask for fewer draws, quantiles or terms.",
        )
        each: dict[str, np.ndarray] = {}
        totals: dict[str, Any] = task.totals | (
            {"redrawn": 0, "failed": 0} if task.refitting else {}
        )
        done = 0
        with (
            own_settings(self.device),
            progress_bar(len(numbers), done, self.compute.progress) as show,
        ):
            runner = self._runner(task, draws)
            while done < len(numbers):
                place = np.arange(done, done + runner.size)
                live = place < len(numbers)
                real = int(live.sum())
                block = Block(self.key, numbers.take(place, mode="clip"), live, None, totals)
                kept, totals = runner.run(block, lambda share: show(done + share * real))  # noqa: B023
                for name, rows in kept.items():
                    if name not in each:
                        each[name] = np.empty((len(numbers), *rows.shape[1:]), rows.dtype)
                    each[name][done : done + real] = rows[:real]
                done += real
                show(done)
        if task.refitting and only is None:
            self.singular = {f"{n}_resamples": int(totals[n]) for n in ("redrawn", "failed")}
        return Outcome(each, totals)

    def _runner(self, task: Task, draws: int) -> HostRunner | AcceleratorRunner:
        if self.on_host:
            return HostRunner(task, draws, self.budget - self.spare, self.device)
        return AcceleratorRunner(task, draws, self.budget, self.devices)

"""The engine: stream a task's draws in batches, within a memory budget."""

import copy
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import TypeVar

import jax
import numpy as np

from jaxhq import forking, threads
from jaxhq.advice import argument, spell
from jaxhq.engine import devices, team, workload
from jaxhq.engine.accelerator import AcceleratorRunner
from jaxhq.engine.checkpoint import Checkpoint, Stage, as_json
from jaxhq.engine.compute import Compute, parse_bytes
from jaxhq.engine.host import HostRunner, compiled
from jaxhq.engine.passes import Passes
from jaxhq.engine.precision import HOST, Device, own_settings
from jaxhq.engine.progress import progress_bar
from jaxhq.engine.task import Batch, Named, Outcome, Runner, Task
from jaxhq.errors import InputError, check_count, some, warn
from jaxhq.kernels.random import seed_key
from jaxhq.limits import require_memory
from jaxhq.native.native_backend import HOW_TO_BUILD, NativeBackend, choose_backend, native_obstacle

MOST_SPARE = 250_000_000

Value = TypeVar("Value")


class Engine:
    """Runs the tasks of one estimator's call.

    `digest()` of the data and the `settings` tell that call from all others. Only with `float32`
    can its refits run in that precision, and only with `least_squares` on the native back end.
    `work` is the call's cost by `workload.py`, where that is known.
    """

    def __init__(
        self,
        compute: Compute | None,
        seed: int,
        digest: Callable[[], str],
        settings: Mapping[str, object],
        float32: bool = False,
        least_squares: bool = True,
        work: float | None = None,
    ) -> None:
        if not isinstance(compute, Compute | None):
            raise InputError(f"compute must be hq.Compute(...), not {compute!r}.")
        self.compute = compute = compute or Compute()
        self.seed = check_count("seed", seed, 0)
        self.key = self.period_key = seed_key(self.seed)  # of the draws of units, and of periods
        self.group = 0
        self.singular = {"redrawn_resamples": 0, "failed_resamples": 0}
        self.resumed = self.retries = 0
        self.refitted = False  # whether anything ran in `dtype`, and not in float64

        seconds = None if work is None else workload.seconds(work)
        self.devices, self.notes = _place(compute, seconds)
        local = self.devices
        if local != [HOST]:
            local = [d for d in self.devices if d.process_index == jax.process_index()]
        self.device, self.distributed = local[0], len(local) < len(self.devices)
        self.on_host = devices.on_host(self.devices)
        self.budget = parse_bytes(compute.memory) if compute.memory else devices.free_memory(local)

        asked = None if compute.dtype is None else np.dtype(compute.dtype).name
        dtype = (asked or devices.quick_dtype(self.device)) if float32 else "float64"
        if asked not in (None, dtype):
            self.notes.append("This method runs in float64 only.")
        self.checkpoint = None
        if compute.checkpoint is not None or self.distributed:
            identity = {"data": digest(), "seed": self.seed, **settings}
        if compute.checkpoint is not None:
            writer = not self.distributed or jax.process_index() == 0
            self.checkpoint = Checkpoint(compute.checkpoint, identity, writer)
            if (first := self.checkpoint.keep("dtype", dtype)) != dtype and asked:
                raise self.checkpoint.refusal("dtype", first)
            dtype = first  # so that a run begun on a GPU can end on a CPU
        # A copy, since this run adds to what is kept.
        kept = self.checkpoint.kept if self.checkpoint else {}
        self._began = {name: own for name, own in kept.items() if isinstance(own, np.ndarray)}
        if self.distributed:
            self._agree(identity | {"dtype": dtype})
        self.dtype = np.dtype(dtype)
        obstacle = native_obstacle(on_host=self.on_host, dtype=dtype, least_squares=least_squares)
        self.backend = choose_backend(compute.backend, obstacle)
        if not isinstance(self.backend, NativeBackend):
            forking.before_using_jax()
        self._misses_kernels = (
            obstacle is None
            and compute.backend is None
            and self.backend.name == "jax"
            and (seconds or 0) >= workload.NOTICEABLE_SECONDS
        )
        self.passes = Passes(None if self.on_host else local, self.budget, compute.progress)
        # The share of the budget that a task may fill with more than its final replicates.
        self.spare = self.keep("spare", min(self.budget // 8, MOST_SPARE))

    def for_group(self, group: int, *, same_units: bool, same_periods: bool) -> "Engine":
        """For the group at that place, which may draw the same units or periods as the others.

        Groups run one after another, and share the checkpoint.
        """
        if group == 0:
            return self
        engine, own_key = copy.copy(self), seed_key(f"{self.seed} group {group}")
        engine.group, engine.singular = group, dict.fromkeys(self.singular, 0)
        engine.resumed = engine.retries = 0
        engine.key = self.key if same_units else own_key
        engine.period_key = self.period_key if same_periods else own_key
        return engine

    def _own(self, name: str) -> str:
        """The name under which the checkpoint keeps this group's setting."""
        return f"{name} of group {self.group}" if self.group else name

    def _agree(self, identity: Mapping[str, object]) -> None:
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
        return self.checkpoint.keep(self._own(name), size) if self.checkpoint else size

    def follows(self, rule: str) -> bool:
        """False only where the run that is resumed began in a release that lacked this `rule`."""
        return bool(self.keep(rule, int(not self._began)))

    def began_with(self, name: str) -> np.ndarray | None:
        """What was confirmed under this `name` by the run that is resumed, if there is one."""
        return self._began.get(name)

    def confirm(self, name: str, value: np.ndarray) -> None:
        """Refuse a checkpoint, or another process, that found another value for this setting."""
        if self.checkpoint and not _close(self.checkpoint.keep(self._own(name), value), value):
            raise self.checkpoint.refusal(name)
        if self.distributed:
            with self.settings():
                sizes = devices.from_each_process([value.size])
                if np.ptp(sizes) or not all(
                    _close(v, value) for v in devices.from_each_process(value)
                ):
                    raise InputError(f"The processes differ in `{name}`. Give each the same.")

    def remark(self, note: str) -> None:
        """Have the summary say this of the run, once."""
        if note not in self.notes:
            self.notes.append(note)

    def describe(self) -> dict[str, object]:
        """Facts for the diagnostics. A card is named only if some stage ran on it."""
        kind = self.device.device_kind
        used = any(place.startswith(kind) for place in self.passes.ran.values())
        return {
            **self.singular,
            "backend": self.backend.name,
            "device": kind if used else "cpu",
            "device_count": len(self.devices) if used else 1,
            "precision": self._precision,
            "stages": dict(self.passes.ran),
            "seed": self.seed,
            "resumed_draws": self.resumed,
            "out_of_memory_retries": self.retries,
        }

    @property
    def _precision(self) -> str:
        return self.dtype.name if self.refitted else "float64"

    def _note(self, stage: str) -> None:
        """Record where a `stage` of the back end's kernels is about to run."""
        if self._misses_kernels:
            _say_how_to_build()
        library = "C++" if isinstance(self.backend, NativeBackend) else "JAX"
        self.passes.ran[stage] = f"{self.device.device_kind}, {library}, {self._precision}"

    def settings(self) -> AbstractContextManager[None]:
        """For JAX calls outside a task: float64, on this engine's device."""
        return own_settings(self.device)

    def call(self, function: Callable[..., Value], *arguments: object) -> Value:
        """Call a function of arrays, compiled for the device if need be. It returns NumPy's."""
        self._note("quantile regression")
        if isinstance(self.backend, NativeBackend):
            # On a worker, since Ctrl-C cannot reach a thread that is in native code.
            return threads.parallel(lambda given: function(*given), [arguments])[0]
        with self.settings():
            program = compiled(function) if self.on_host else jax.jit(function)
            try:
                value: Value = jax.tree.map(np.asarray, program(*arguments))
                return value
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if self.on_host or not devices.is_out_of_memory(error):
                    raise
                raise InputError(
                    "This fit needs the whole panel on the device, which is too small. Use "
                    f"{spell({'devices': 'cpu'})}."
                ) from error

    def run(self, task: Task, draws: int, only: np.ndarray | None = None) -> Outcome:
        """Run draws 0 to `draws` - 1, or `only` some of them on the same compiled programs."""
        self.passes.release()
        self.refitted |= task.refitting is not None
        self._note("draws")
        numbers = np.arange(draws, dtype=np.uint32) if only is None else only.astype(np.uint32)
        _require_memory_for(task, len(numbers), copied=self.checkpoint is not None)
        tallies = {name: np.zeros((), np.int64) for name in ("redrawn", "failed") if task.refitting}
        stage = Stage(_on_host(task.totals) | tallies)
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
                        raise InputError(
                            f"A device ran out of memory. Lower {argument('memory', '{}=')}."
                        ) from error
                    self.budget, self.retries = self.budget // 2, self.retries + 1
        if task.refitting and only is None:
            self.singular = {f"{name}_resamples": int(stage.totals[name]) for name in tallies}
        outcome = Outcome(stage.each, stage.totals)
        if self.checkpoint:  # the caller may change what it gets, and later writes hold this stage
            outcome = jax.tree.map(np.copy, outcome)
        return outcome

    def require_room(self, task: Task, draws: int) -> None:
        """Refuse now a task that may be needed later, if the budget cannot hold it."""
        _require_memory_for(task, draws, copied=self.checkpoint is not None)
        with self.settings():
            self._runner(task, draws)

    def _runner(self, task: Task, draws: int) -> Runner:
        if task.refitting:
            task = replace(task, refitting=replace(task.refitting, key=self.period_key))
        if task.refitting and task.refitting.derive:
            scratch = task.scratch + 32 * task.refitting.derived_rows * task.refitting.shape[1]
            task = replace(task, steps=[task.refitting.derive[0], *task.steps], scratch=scratch)
        if self.on_host:
            kept = max(min(self.spare, self.budget // 8), task.surplus * draws)
            working = self.budget - min(kept, self.budget // 2)
            if team.suits(task, draws, working):
                return team.HostTeam(task, draws, working, self.device, self.backend)
            cores, stated = threads.cores(), self.compute.memory is not None
            return HostRunner(task, draws, working, self.device, self.backend, cores, stated)
        return AcceleratorRunner(task, draws, self.budget, self.devices)

    def _advance(
        self,
        stage: Stage,
        runner: Runner,
        numbers: np.ndarray,
        show: Callable[[float], None],
    ) -> None:
        def keep(start: int, each: Named) -> None:
            for name, rows in _on_host(each).items():
                if name not in stage.each:  # of two threads that get here, one array stays
                    stage.each.setdefault(name, _with_rows(rows[:0], len(numbers)))
                target = stage.each[name][stage.done + start :][: len(rows)]
                target[:] = rows[: len(target)]

        def tick(share: float) -> None:
            show(stage.done + share * min(runner.size, len(numbers) - stage.done))

        while stage.done < len(numbers):
            place = np.arange(stage.done, stage.done + runner.size)
            draws, live = numbers.take(place, mode="clip"), place < len(numbers)
            batch = Batch(self.key, draws, live, None, stage.totals, self.backend)
            stage.totals = _on_host(runner.run(batch, keep, tick))
            stage.done += int(live.sum())
            if self.checkpoint:
                self.checkpoint.write(at_once=stage.done == len(numbers))
            show(stage.done)


def _place(compute: Compute, seconds: float | None) -> tuple[list[Device], list[str]]:
    """The devices for a job that would take the CPU so many `seconds`, and notes on that choice."""
    if compute.devices is None and (compute.backend == "native" or devices.only_cpu_installed()):
        return [HOST], []
    chosen = devices.choose(compute.devices)
    kind, small = chosen[0].device_kind, (seconds or np.inf) < workload.COMPILING_SECONDS
    if compute.devices is None and small and (cpu := devices.in_place_of(chosen[0])):
        return cpu, [
            f"This job ran on the CPU, since it is too small to repay compiling for the {kind}. "
            f"To run it there, use {spell({'devices': 'gpu'})}."
        ]
    if compute.devices == "all" and len(chosen) < len(every := jax.devices()):
        others = some(sorted({own.device_kind for own in every} - {kind}))
        return chosen, [f"One job runs on cards of one model, so this one left out {others}."]
    return chosen, []


@cache  # so once in a process
def _say_how_to_build() -> None:
    warn(
        "The native kernels are not installed, so this job runs on JAX, which gives the same "
        f"answers and takes up to several times as long. {HOW_TO_BUILD} "
        f"{spell({'backend': 'jax'})} silences this.",
        UserWarning,
    )


def _require_memory_for(task: Task, draws: int, *, copied: bool) -> None:
    require_memory(
        (3 if task.copied or copied else 1) * task.kept * draws,
        f"The replicates of {draws:,} draws",
        "Ask for fewer draws, quantiles or terms.",
    )


def _on_host(arrays: Named) -> dict[str, np.ndarray]:
    return {name: np.asarray(array) for name, array in arrays.items()}


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    """The same but for the rounding of another machine."""
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0, equal_nan=True)


def _with_rows(first: np.ndarray, rows: int) -> np.ndarray:
    """An array of so many `rows`, which starts with `first`."""
    array = np.empty((rows, *first.shape[1:]), first.dtype)
    array[: len(first)] = first
    return array

"""Compile a job's GPU programs for cards that are not here. Nothing is run on them.

It needs JAX's CUDA plugin and NVIDIA's compiler: see `.ci/run`.
"""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding

from jaxhq.engine import accelerator, devices, passes, run

# From NVIDIA's data sheets.
CARDS = {
    "T4": """cuda_compute_capability { major: 7 minor: 5 } core_count: 40 clock_rate_ghz: 1.59
        device_memory_size: 16000000000 memory_bandwidth: 320000000000 l2_cache_size: 4194304
        threads_per_core_limit: 1024 shared_memory_per_block_optin: 65536
        shared_memory_per_core: 65536""",
    "A100": """cuda_compute_capability { major: 8 minor: 0 } core_count: 108 clock_rate_ghz: 1.41
        device_memory_size: 40000000000 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
        threads_per_core_limit: 2048 shared_memory_per_block_optin: 166912
        shared_memory_per_core: 167936""",
}
CHIPS = {"T4": "sm_75", "A100": "sm_80"}
EITHER = """fpus_per_core: 64 threads_per_warp: 32 threads_per_block_limit: 1024
    shared_memory_per_block: 49152 registers_per_core_limit: 65536 registers_per_block_limit: 65536
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535"""


class Program(NamedTuple):
    name: str  # of the function in `accelerator` that builds it
    compiled: Any
    calls: int  # in the whole job


class Rehearsal(NamedTuple):
    programs: list[Program]
    runner: Any


@dataclass
class _Absent:
    """Stands for an array on the card. Whoever downloads it finds `value` everywhere."""

    struct: jax.ShapeDtypeStruct
    value: int = 0

    @property
    def nbytes(self) -> int:
        return int(self.struct.size * self.struct.dtype.itemsize)

    def addressable_data(self, index: int) -> np.ndarray:
        return np.broadcast_to(np.array(self.value, self.struct.dtype), self.struct.shape)


class _Caught(Exception):
    pass


@cache
def cards(card: str) -> Any:
    target = f'platform_name: "CUDA" device_description_str: "{card}"'
    target += f" gpu_device_info {{ {CARDS[card]} {EITHER} }}"
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices


def passes_of(call: Callable[[], Any]) -> list[tuple[Any, Any]]:
    """Run a `call` here. Each compiled program of its passes, with the shapes that it was given."""
    found, run_program = {}, passes._run

    def noting(program: Any, *arguments: Any) -> Any:
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(np.shape(a), np.asarray(a).dtype), arguments
        )
        found[program, *jax.tree.leaves(shapes)] = program, shapes
        return run_program(program, *arguments)

    with as_on_a_card(), mock.patch.object(passes, "_run", noting):
        call()
    return list(found.values())


def compile_pass(program: Any, shapes: Any, card: str) -> Any:
    sharding = SingleDeviceSharding(cards(card)[0])
    there = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes
    )
    with passes._settings(None):
        return program.lower(*there).compile()


@contextmanager
def as_on_a_card() -> Iterator[None]:
    """Within this block a call takes a card's path, on whatever device JAX has."""
    with mock.patch.multiple(devices, on_host=lambda _: False, only_cpu_installed=lambda: False):
        yield


def first_task(call: Callable[[], Any]) -> tuple[Any, Any]:
    """The engine of an estimator's `call`, and the task that it gets for the draws."""

    def catch(engine: Any, task: Any, draws: int, only: Any = None) -> None:
        raise _Caught(engine, task)

    try:
        with mock.patch.object(run.Engine, "run", catch):
            call()
    except _Caught as caught:
        return caught.args
    raise ValueError("The call makes no draws.")


def rehearse(engine: Any, task: Any, draws: int, card: str, singular: bool = False) -> Rehearsal:
    """Drive the real engine with shapes for arrays, and compile whatever it would run.

    With `singular`, every tile reports a singular resample.
    """
    compiled: dict[Any, Any] = {}
    calls: Counter[Any] = Counter()
    runners = []

    def put(runner: Any, arrays: Any, spec: PartitionSpec = PartitionSpec()) -> Any:  # noqa: B008
        runners.append(runner)
        sharding = NamedSharding(runner.mesh, spec)

        def absent(a: Any) -> _Absent:
            return _Absent(jax.ShapeDtypeStruct(np.shape(a), np.result_type(a), sharding=sharding))

        return jax.tree.map(absent, arrays)

    def compiling(name: str) -> Any:
        build = getattr(accelerator, name)

        def call(program: Any, *arguments: Any) -> Any:
            shapes = jax.tree.map(lambda a: a.struct, arguments)
            key = (name, program, *((s.shape, s.dtype) for s in jax.tree.leaves(shapes)))
            if key not in compiled:
                compiled[key] = program.lower(*shapes).compile()
            calls[key] += 1
            return jax.tree.map(lambda s: _Absent(s, int(singular)), compiled[key].out_info)

        return mock.patch.object(accelerator, name, lambda *a: lambda *b: call(build(*a), *b))

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(accelerator.AcceleratorRunner, "_put", put))
        patches.enter_context(mock.patch.multiple(engine, devices=cards(card), on_host=False))
        for name in dir(accelerator):
            if name.endswith("_program"):
                patches.enter_context(compiling(name))
        engine.run(task, draws)
    return Rehearsal([Program(key[0], compiled[key], calls[key]) for key in compiled], runners[0])


@cache
def _ptxas() -> Path:
    folders = (Path(entry, "nvidia") for entry in sys.path)
    return next(path for folder in folders for path in folder.glob("*/bin/ptxas"))


@contextmanager
def counting_spills(card: str) -> Iterator[dict[str, int]]:
    """For each kernel that is compiled within this block, the bytes of its spilled registers.

    They are what `ptxas -v` reports as stored, by one thread.
    """
    spills: dict[str, int] = {}
    compile_program = jax.stages.Lowered.compile
    with tempfile.TemporaryDirectory() as folder:

        def dumping(lowered: Any) -> Any:
            options = {"xla_dump_to": tempfile.mkdtemp(dir=folder), "xla_dump_hlo_as_text": True}
            return compile_program(lowered, options)

        with mock.patch.object(jax.stages.Lowered, "compile", dumping):
            yield spills
        for ptx in (own for own in Path(folder).glob("*/*.ptx") if own.stat().st_size):
            command = [_ptxas(), "-v", f"-arch={CHIPS[card]}", "-o", ptx.with_suffix(".cubin"), ptx]
            log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
            for name, size in re.findall(r"properties for (\S+)\n.* (\d+) bytes spill stores", log):
                spills[name] = max(spills.get(name, 0), int(size))

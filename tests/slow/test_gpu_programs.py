"""Compile each estimator's GPU programs for cards that are not here. Nothing is run on them.

It needs JAX's CUDA plugin and NVIDIA's compiler, and XLA's log of its sorts: see `.ci/run`.
"""

import math
import re
from functools import cache
from unittest import mock

import jax
import jobs
import numpy as np
import pytest
import reference
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding

import jaxhq as hq
from jaxhq.engine import accelerator, run
from jaxhq.engine.task import Block

UNITS, DRAWS, BUDGET = 50_000, 999, 2_000_000_000  # the budget binds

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
EITHER = """fpus_per_core: 64 threads_per_warp: 32 threads_per_block_limit: 1024
    shared_memory_per_block: 49152 registers_per_core_limit: 65536 registers_per_block_limit: 65536
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535"""


class Caught(Exception):
    pass


@cache
def task_of(name):
    """What the estimator hands to the engine for its draws, with float32 asked for."""

    def catch(engine, task, draws, only=None):
        raise Caught(task, engine.key)

    y, x = reference.regression(5000 if "fixed_effects" in name else UNITS, 40, 3)
    compute = hq.Compute(dtype="float32", memory=BUDGET)
    with mock.patch.object(run.Engine, "run", catch), pytest.raises(Caught) as caught:
        jobs.calls(y, x)[name](draws=DRAWS, compute=compute)
    return caught.value.args


def cards(card):
    target = f'platform_name: "CUDA" device_description_str: "{card}"'
    target += f" gpu_device_info {{ {CARDS[card]} {EITHER} }}"
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices


def programs(name, card):
    """Drive the real runner with shapes for arrays, and compile whatever it would run."""
    (task, key), found = task_of(name), {}

    def shapes(runner, arrays, spec=PartitionSpec()):  # noqa: B008
        sharding = NamedSharding(runner.mesh, spec)
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(np.shape(a), np.result_type(a), sharding=sharding),
            arrays,
        )

    def compiling(name):
        build = getattr(accelerator, name)

        def call(program, *arguments):
            if name not in found:
                found[name] = program.lower(*arguments).compile()
            if name == "reduce_program":
                raise Caught
            return found[name].out_info

        return mock.patch.object(accelerator, name, lambda *a: lambda *b: call(build(*a), *b))

    with (
        run.own_settings(None),
        mock.patch.object(accelerator.AcceleratorRunner, "_put", shapes),
        compiling("empty_program"),
        compiling("fill_program"),
        compiling("reduce_program"),
        pytest.raises(Caught),
    ):
        runner = accelerator.AcceleratorRunner(task, DRAWS, BUDGET, cards(card))
        numbers = np.arange(runner.size, dtype=np.uint32)
        runner.run(
            Block(key, numbers, numbers < DRAWS, None, task.totals), None, lambda share: None
        )

    resident = [runner.tiles] * runner.plan.resident + [runner.inputs]
    return found.values(), sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(resident))


def faults(program, log, float32):
    """What would make a compiled `program` slow or wrong; `log` is XLA's while it compiled."""
    text = program.as_text()
    products = [line for line in text.splitlines() if re.search(r" dot\(|__cublas", line)]
    found = {
        "host": re.search(r'target="[^"]*callback| (infeed|outfeed|conditional)\(', text),
        "float64": float32 and any(re.search(r"= \(?f64", line) for line in products),
        "rounded": any(line.lower().count("highest") < 2 for line in products),
        "sort": log.count("Sort operation is compatible") < text.count(" sort("),
    }
    return {name for name, fault in found.items() if fault}


def peak_bytes(program):
    use = program.memory_analysis()
    own = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    # With no card at hand XLA leaves the radix sort out, so its keys and copies are added here.
    sorts = re.findall(r"= f64\[([\d,]+)\]\S* sort\(", program.as_text())
    radix = 4 * 8 * max((math.prod(map(int, shape.split(","))) for shape in sorts), default=0)
    return own + use.temp_size_in_bytes + radix


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("name", jobs.JOBS)
def test_an_estimators_programs_suit_the_card(name, card, capfd):
    compiled, resident = programs(name, card)
    log = capfd.readouterr().err
    float32 = not name.startswith(("function", "conditional", "fixed_effects"))
    assert compiled
    for program in compiled:
        assert not faults(program, log, float32)
        assert resident + peak_bytes(program) <= BUDGET


def test_the_faults_are_seen_where_they_exist(capfd):
    def careless(a):
        return jax.numpy.sort(a @ a, axis=0), jax.numpy.argsort(a)

    def calling_back(a):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(a.shape, a.dtype), a)

    with run.own_settings(None):
        sharding = SingleDeviceSharding(cards("A100")[0])
        given = jax.ShapeDtypeStruct((512, 512), np.float64, sharding=sharding)
        program = jax.jit(careless).lower(given).compile()
    assert faults(program, capfd.readouterr().err, True) == {"float64", "rounded", "sort"}
    # For a card that is not here a callback does not even compile, so this one is for the CPU.
    assert faults(jax.jit(calling_back).lower(np.ones(2)).compile(), "", True) == {"host"}

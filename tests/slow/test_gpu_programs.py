"""Compile each estimator's GPU programs for cards that are not here. Nothing is run on them.

It needs JAX's CUDA plugin and NVIDIA's compiler, and XLA's log of its sorts: see `.ci/run`.
"""

import itertools
import math
import re
from functools import cache, partial

import jax
import jobs
import numpy as np
import pytest
import reference
from jax.sharding import SingleDeviceSharding

import jaxhq as hq
from benchmarks import device_share, gpu_traffic
from benchmarks.absent_cards import (
    CARDS,
    cards,
    compile_pass,
    counting_spills,
    first_task,
    passes_of,
    rehearse,
)
from benchmarks.hlo_bytes import Module
from benchmarks.speed import SHAPES
from jaxhq.engine import run
from jaxhq.kernels import order
from jaxhq.kernels.fence import Fence
from jaxhq.kernels.solve import solve

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")

UNITS, DRAWS, BUDGET = 50_000, 999, 2_000_000_000  # the budget binds
RADIX = "Sort operation is compatible"

# Bytes a fit at SHAPES, from `benchmarks.gpu_traffic` in a checkout of commit e0b2744.
BEFORE = {"T4": [5_458, 3_562, 871], "A100": [7_838, 4_919, 1_034]}


@cache
def task_of(name):
    """The engine and the task of the estimator's draws, with float32 asked for."""
    y, x = reference.regression(5000 if "fixed_effects" in name else UNITS, 40, 3)
    compute = hq.Compute(dtype="float32", memory=BUDGET)
    return first_task(partial(jobs.calls(y, x)[name], draws=DRAWS, compute=compute))


def resident_bytes(runner):
    tiles = [work.tile for work in runner.work] if runner.plan.resident else []
    return sum(array.nbytes for array in jax.tree.leaves([runner.steps, runner.layout, tiles]))


def sort_verdicts(log):
    """XLA's first word on each sort: whether the radix sort takes it, or why not."""
    found = re.findall(r"Sort instruction: (\S+)\n.*\] (.*)", log)
    return list(dict(reversed(found)).values())


def faults(program, log, float32):
    """What would make a compiled `program` slow or wrong; `log` is XLA's while it compiled."""
    text = program.as_text()
    products = [line for line in text.splitlines() if re.search(r" dot\(|__cublas", line)]
    found = {
        "host": re.search(r'target="[^"]*callback| (infeed|outfeed|conditional)\(', text),
        "float64": float32 and any(re.search(r"= \(?f64", line) for line in products),
        "rounded": any(line.lower().count("highest") < 2 for line in products),
        "sort": sort_verdicts(log).count(RADIX) < text.count(" sort("),
    }
    return {name for name, fault in found.items() if fault}


def peak_bytes(program):
    use = program.memory_analysis()
    own = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    # With no card at hand XLA leaves the radix sort out, so its keys and copies are added here.
    sorts = re.findall(r"= [fs]64\[([\d,]+)\]\S* sort\(", program.as_text())
    radix = 4 * 8 * max((math.prod(map(int, shape.split(","))) for shape in sorts), default=0)
    return own + use.temp_size_in_bytes + radix


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("name", jobs.JOBS)
def test_an_estimators_programs_suit_the_card(name, card, capfd):
    # Each kind of first step compiles its redraws, for one card.
    singular = card == "T4" and name in ("quantiles", "function")
    programs, runner = rehearse(*task_of(name), DRAWS, card, singular)
    log = capfd.readouterr().err
    float32 = not name.startswith(("function", "conditional", "fixed_effects"))
    assert ("redraw_program" in [program.name for program in programs]) == singular
    assert programs
    for program in programs:
        assert not faults(program.compiled, log, float32)
        assert resident_bytes(runner) + peak_bytes(program.compiled) <= BUDGET


def test_the_automatic_calls_passes_suit_both_cards_within_a_budget(capfd):
    budget, panel = 30_000_000, device_share.panel_of(4000)  # more units than bins
    options = {"auto": True, "terms": "x1", "compute": hq.Compute(memory=budget)}
    programs = passes_of(lambda: (hq.quantiles(panel, **options), hq.shrink(panel, **options)))
    assert len(programs) > 10
    for card, program in itertools.product(CARDS, programs):
        compiled = compile_pass(*program, card)
        # XLA keeps its own sort for arrays as short as these.
        assert faults(compiled, capfd.readouterr().err, float32=False) <= {"sort"}
        assert peak_bytes(compiled) <= budget / 2


def test_the_passes_of_pooled_terms_and_instruments_compile(capfd):
    programs = passes_of(lambda: jobs.JOBS["applied"](correction="deconvolution", terms="twice"))
    assert len(programs) > 10
    for program in programs:
        assert faults(compile_pass(*program, "T4"), capfd.readouterr().err, False) <= {"sort"}


@pytest.mark.parametrize(("card", "shape"), [("A100", 0), ("T4", 2)])
def test_the_bytes_that_a_fit_moves_do_not_rise(card, shape):
    """A case with a matrix product, and one with its sums written out."""
    assert gpu_traffic.bytes_a_fit(card, *SHAPES[shape])["total"] <= BEFORE[card][shape]


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("terms", [3, 14])
def test_no_register_spills(card, terms):
    """With the sums written out, and in the largest solve. `gpu_traffic spills` has every K."""
    spills = gpu_traffic.spilled(card, terms)
    assert len(spills) > 10 and not any(spills.values())


def test_spills_are_seen_where_a_tile_has_an_even_number_of_fits():
    with run.own_settings(None), counting_spills("A100") as spills:
        sharding = SingleDeviceSharding(cards("A100")[0])
        given = jax.ShapeDtypeStruct((65, 500_000), np.float64, sharding=sharding)
        jax.jit(lambda packed: solve(packed, 10, Fence())).lower(given).compile()
    assert max(spills.values()) > 500


@pytest.mark.parametrize(
    ("card", "rows", "units", "radix"),
    [
        ("T4", 3000, 30, True),
        ("T4", 500, 30, False),
        ("A100", 3000, 16_384, False),
        ("A100", 3000, 16_385, True),
    ],
)
def test_a_sort_misses_the_radix_sort_only_where_xla_thinks_it_slower(
    card, rows, units, radix, capfd
):
    with run.own_settings(None):
        sharding = SingleDeviceSharding(cards(card)[0])
        given = jax.ShapeDtypeStruct((rows, units), np.float64, sharding=sharding)
        jax.jit(order.sort).lower(given).compile()
    (verdict,) = sort_verdicts(capfd.readouterr().err)
    assert verdict == RADIX if radix else "will not see an improvement" in verdict


def test_bytes_are_counted_as_xla_counts_them_and_with_what_it_leaves_out():
    def straight(a):
        return jax.numpy.sort(jax.numpy.sin(a[:100]) + a[0], stable=False), a.sum(1)

    def looping(a):
        return jax.lax.fori_loop(0, 50, lambda _, b: jax.numpy.dot(b, b, precision="highest"), a)

    # On a CPU the compiler gives its own figure.
    given = np.ones((512, 512), np.float32)
    program = jax.jit(straight).lower(given).compile()
    expected = program.cost_analysis()["bytes accessed"]
    assert Module(program.as_text()).accessed() == pytest.approx(expected, rel=0.01)

    absent = jax.ShapeDtypeStruct(
        given.shape, given.dtype, sharding=SingleDeviceSharding(cards("T4")[0])
    )
    kernels = Module(jax.jit(looping).lower(absent).compile().as_text()).kernels()
    in_cublas = sum(size for kernel, size in kernels if kernel.kind == "custom-call")
    assert in_cublas == 50 * 3 * given.nbytes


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

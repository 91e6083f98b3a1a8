"""How the GPU's code refits, holds and reduces a batch. It runs on the CPU here."""

import re
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import pytest
import reference
from jax.tree_util import register_dataclass
from numpy.testing import assert_allclose, assert_array_equal

import jaxhq as hq
from benchmarks.absent_cards import first_task
from jaxhq.engine import accelerator, devices
from jaxhq.engine.precision import own_settings
from jaxhq.engine.task import BatchStep, Output
from jaxhq.kernels import order, periods, random, whole_tile
from jaxhq.kernels.fence import Fence

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.fixture(autouse=True)
def gpu_path(monkeypatch):
    monkeypatch.setattr(devices, "on_host", lambda chosen: False)
    monkeypatch.setattr(devices, "only_cpu_installed", lambda: False)


@register_dataclass
@dataclass(frozen=True)
class KeepAll(BatchStep):
    def __call__(self, batch):
        return Output({"values": batch.refitted})


def refitting_only(y, x, **options):
    """An engine, and a task that returns every refit (B, M, N)."""
    engine, task = first_task(lambda: hq.quantiles(hq.Panel.from_arrays(y, x), **options))
    return engine, replace(task, steps=[KeepAll()], totals={})


def cut(monkeypatch, **sizes):
    plan = accelerator.plan
    monkeypatch.setattr(accelerator, "plan", lambda *job: plan(*job)._replace(**sizes))


@pytest.mark.slow
def test_interleaved_groups_in_tiles_and_parts_agree_with_the_slow_version(monkeypatch):
    y, x = reference.regression(13, 1030, 2)  # long units never share a group with short ones
    y[::2, 9:] = np.nan
    x[::2, :, 1] = np.arange(1030) < 2  # so that some resamples are singular
    cut(monkeypatch, lanes=12, part=4, tiles=[4, 4], redraws=[3, 3], resident=False)
    engine, task = refitting_only(y, x)
    assert len(task.refitting.buckets) == 2
    each, totals = engine.run(task, 17)
    expected, redrawn = reference.refits(y, x, 17)
    assert_allclose(each["values"], expected.swapaxes(1, 2), atol=1e-10)
    assert totals["redrawn"] == redrawn > 6 and totals["failed"] == 0


@pytest.mark.slow
def test_halves_under_common_blocks_are_drawn_again_like_the_slow_versions():
    y, x = reference.regression(5, 16, 2)
    x[:2, :, 1] = np.arange(16) % 7 == 1
    scheme = hq.Resampling(block=2, common=True)
    engine, task = refitting_only(y, x, correction="jackknife", resampling=scheme)
    each, totals = engine.run(task, 16)
    expected, redrawn = reference.refits(y, x, 16, block=2, common=True, halves=True)
    assert_allclose(each["values"], expected.reshape(16, 5, -1).swapaxes(1, 2), atol=1e-10)
    assert totals["redrawn"] == redrawn > 0


def test_a_fit_that_stays_singular_keeps_its_estimate():
    def mean_or_nothing(y, x, weights):  # the first unit has a mean in its own sample alone
        refused = (y[0] > 50) & (weights != 1).any()
        return jax.numpy.where(refused, np.nan, weights @ y / weights.sum())[None]

    y, x = reference.regression(4, 12, 1)
    y[0, 0] = 99
    engine, task = refitting_only(y, x, first_step=mean_or_nothing)
    each, totals = engine.run(task, 8)
    expected = reference.refits(y, x, 8)[0].swapaxes(1, 2)
    expected[..., 0] = y[0].mean()
    assert_allclose(each["values"], expected, atol=1e-10)
    assert (totals["failed"], totals["redrawn"]) == (8, 8 * (random.ATTEMPTS - 1))


@pytest.mark.slow
def test_the_work_of_redrawing_grows_with_the_singular_resamples(monkeypatch):
    gathered, refit_at = [], whole_tile._refit_at

    def spy(*arguments):
        jax.debug.callback(lambda rows: gathered.append(len(rows)), arguments[-1])
        return refit_at(*arguments)

    monkeypatch.setattr(whole_tile, "_refit_at", spy)
    monkeypatch.setattr(accelerator, "redraw_program", accelerator.redraw_program.__wrapped__)
    (y, x), draws = reference.regression(100, 12, 2), 64
    for units in (0, 1, 100):
        x[:units, :, 1] = np.arange(12) == 0
        gathered.clear()
        engine, task = refitting_only(y, x)
        redrawn = engine.run(task, draws).totals["redrawn"]
        jax.effects_barrier()
        # Refitting the whole tile for each attempt would take several times its fits.
        assert redrawn <= sum(gathered) <= redrawn + len(y) * draws // 4
        assert bool(gathered) == bool(units)


def test_a_tile_is_written_without_a_copy_of_the_batch(monkeypatch):
    class Caught(Exception):
        pass

    def catch(program, *arguments):
        raise Caught(program.lower(*arguments).compile())

    build = accelerator.fill_program
    cut(monkeypatch, tiles=[10])
    monkeypatch.setattr(accelerator, "fill_program", lambda *fixed: partial(catch, build(*fixed)))
    engine, task = refitting_only(*reference.regression(5000, 8, 2))
    with pytest.raises(Caught) as caught:
        engine.run(task, 63)
    (program,) = caught.value.args
    text, held = program.as_text(), 8 * 5000 * 2 * 63
    moves = re.findall(r"= f64\[[\d,]*5000[\d,]*\]\S* ([\w-]+)", text[text.index("\nENTRY") :])
    assert len([move for move in moves if move not in ("parameter", "bitcast")]) == 1
    use = program.memory_analysis()
    assert use.alias_size_in_bytes == held and use.temp_size_in_bytes < held / 10


@pytest.mark.slow
def test_the_notebooks_job_in_miniature_refits_128_draws_a_batch():
    """A hundredth of its units in a hundredth of a T4's memory. `gpu_traffic` has it in full."""
    panel, single = reference.panel(10_000, 40, 3), hq.Compute(dtype="float32")
    _, task = first_task(lambda: hq.quantiles(panel, correction="jackknife", compute=single))
    plan = accelerator.plan(task, 999, 94_000_000)
    assert plan.lanes >= 128 and plan.lanes % plan.part == 0 and plan.resident
    assert 4 * 9 * 10_000 * plan.lanes + 3 * task.scratch * plan.part < 94_000_000


@pytest.mark.parametrize(
    ("length", "width", "halves"), [(2, 2, False), (43, 47, True), (1100, 1101, False)]
)
def test_counts_in_bytes_are_those_of_the_indices(length, width, halves):
    def count(key):
        stream = periods.Stream.start(key, np.arange(16, dtype=np.uint32), 1)
        return periods.period_counts(stream, 4, length, width, halves, Fence())

    with own_settings(None):
        counts = np.asarray(jax.jit(count)(random.seed_key(9)))
    drawn = reference.period_draws(9, 4, length, 16)
    parts = np.split(drawn, [length // 2], axis=1) if halves else [drawn]
    expected = [[np.bincount(row, minlength=length) for row in part] for part in parts]
    assert_array_equal(counts[:, :length].swapaxes(1, 2), expected)


def test_a_matrix_product_and_a_solve_of_several_terms_agree_with_the_slow_version():
    y, x = reference.regression(4, 30, 6)
    engine, task = refitting_only(y, x)
    expected = reference.refits(y, x, 8)[0].swapaxes(1, 2)
    assert_allclose(engine.run(task, 8).each["values"], expected, atol=1e-10)


def test_sorting_by_integer_keys_and_searching_agree_with_numpy():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 2, 37)).round(1) * 10.0 ** rng.choice([-300, 0, 300], 37)
    values[0, 0, :6] = np.inf, -np.inf, 0.0, -0.0, np.nan, -np.nan
    points = np.sort(np.append(values[1, :, :9], [[0.0, -1e305, 1e305]] * 2, axis=1))
    with own_settings(None):
        ordered = jax.jit(order.sort)(values)
        counts = jax.jit(order.count_each)(ordered, points)
    assert_array_equal(ordered, np.sort(values))
    assert_array_equal(counts, (values[:, :, None] <= points[..., None]).sum(-1))

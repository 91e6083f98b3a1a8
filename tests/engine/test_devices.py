from functools import partial
from types import SimpleNamespace

import jax
import jobs
import numpy as np
import pytest
import reference
from jax.sharding import AxisType
from released.stored.make import FOLDER

import jaxhq as hq
from jaxhq.engine import accelerator, devices, run, workload

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.fixture
def plans(monkeypatch):
    """Run the GPU's code on the CPU, and list its plans."""
    made, plan = [], accelerator.plan
    monkeypatch.setattr(devices, "on_host", lambda chosen: False)
    monkeypatch.setattr(devices, "only_cpu_installed", lambda: False)
    monkeypatch.setattr(accelerator, "plan", lambda *job: made.append(plan(*job)) or made[-1])
    return made


def on_the_cpu(name):
    return hq.load(FOLDER / f"{name}.v1.result")


QUICK = ("quantiles", "jackknife", "luck_with_effects", "rank", "fixed_effects")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in jobs.JOBS]
)
def test_the_gpu_path_gives_the_cpu_paths_answers(name, plans):
    jobs.assert_same(jobs.run(name), on_the_cpu(name))
    assert plans


def test_a_panel_larger_than_the_device_streams_in_tiles(plans):
    jobs.assert_same(jobs.run("quantiles", memory=30_000), on_the_cpu("quantiles"))
    assert not plans[0].resident and plans[0].tiles[0] < 40 and plans[0].lanes < 43


@pytest.mark.slow
def test_a_pilot_serves_the_gpu_path_too(plans):
    panel = hq.Panel.from_arrays(*reference.regression(60, 10, 2))
    call = partial(hq.quantiles, panel, tau=[0.2, 0.5], draws=1500, method="hazen")
    tight = call(compute=hq.Compute(memory="1MB"))
    assert len(plans) > 1
    jobs.assert_same(tight, call(compute=hq.Compute(memory="1GB")))


def test_running_out_of_memory_shrinks_the_plan(plans, monkeypatch):
    run = accelerator.AcceleratorRunner.run

    def failing(self, *work):
        if self.plan.lanes > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")
        return run(self, *work)

    monkeypatch.setattr(accelerator.AcceleratorRunner, "run", failing)
    room = 20
    fit = jobs.run("quantiles")
    assert fit.diagnostics["out_of_memory_retries"] > 0
    jobs.assert_same(fit, on_the_cpu("quantiles"))
    room = 0
    with pytest.raises(hq.InputError, match='devices="cpu"'):
        jobs.run("quantiles")


@pytest.mark.parametrize("name", ["quantiles", "jackknife", "moments"])
@pytest.mark.slow
def test_float32_with_a_year_trend_is_within_a_thousandth_of_a_standard_error(name, plans):
    fit, expected = jobs.run(name, dtype="float32"), on_the_cpu(name)
    assert fit.diagnostics["precision"] == "float32"
    assert np.abs(fit.replicates / expected.replicates - 1).max(axis=None) > 1e-9
    jobs.assert_same(fit, expected, within=1e-3)
    assert fit.params.equals(jobs.JOBS[name](draws=2, design="sqb").params)


@pytest.mark.parametrize("discrete", [False, True])
def test_float32_finds_cdqbs_rank_among_many_units(discrete):
    y = reference.regression(20_000, 12, 1)[0]
    panel = hq.Panel.from_arrays(y.round() if discrete else y)
    options = {"tau": np.arange(1, 100) / 100, "draws": 32, "design": "cdqb"}
    single, double = (
        hq.quantiles(panel, **options, compute=hq.Compute(dtype=dtype))
        for dtype in (np.float32, np.float64)
    )
    np.testing.assert_allclose(single.replicates, double.replicates, rtol=0, atol=2e-6)


def test_a_method_without_float32_says_so():
    fit = jobs.run("rank", dtype="float32")
    assert fit.diagnostics["precision"] == "float64" and "float64 only" in str(fit)


@pytest.mark.parametrize(
    ("platform", "capability", "dtype"),
    [
        ("gpu", "7.5", "float32"),
        ("gpu", "8.9", "float32"),
        ("gpu", "8.0", "float64"),
        ("gpu", "gfx90a", "float64"),
        ("cpu", None, "float64"),
    ],
)
def test_float32_is_the_default_where_float64_is_slow(platform, capability, dtype):
    device = SimpleNamespace(platform=platform, compute_capability=capability)
    assert devices.quick_dtype(device) == dtype


@pytest.mark.parametrize(
    ("name", "capability", "dtype"),
    [
        ("Tesla V100-SXM2-16GB", "7.0", "float64"),
        ("NVIDIA A100-SXM4-40GB MIG 1g.5gb", "8.0", "float64"),
        ("NVIDIA H100 80GB HBM3", "9.0", "float64"),
        ("NVIDIA GH200 480GB", "9.0", "float64"),
        ("NVIDIA B200", "10.0", "float64"),
        ("AMD Instinct MI300X", "gfx942:sramecc+:xnack-", "float64"),
        ("NVIDIA H800", "9.0", "float32"),
        ("NVIDIA H20", "9.0", "float32"),
        ("NVIDIA CMP 170HX", "8.0", "float32"),
        ("NVIDIA RTX A1000", "8.6", "float32"),
        ("NVIDIA B300", "10.3", "float32"),
        ("AMD Radeon RX 7900 XTX", "gfx1100", "float32"),
        ("a card of next year", None, "float32"),
    ],
)
def test_only_a_card_known_for_fast_float64_keeps_it(name, capability, dtype):
    device = SimpleNamespace(platform="gpu", device_kind=name, compute_capability=capability)
    assert devices.quick_dtype(device) == dtype


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_other_accelerators_are_passed_over_or_refused(platform, monkeypatch):
    cpu, other = jax.local_devices(backend="cpu"), [SimpleNamespace(platform=platform)]
    for listing in ("local_devices", "devices"):
        monkeypatch.setattr(jax, listing, lambda backend=None: cpu if backend == "cpu" else other)
    assert devices.choose(None) == devices.choose("cpu") == cpu[:1]
    for wanted in ("all", 1):
        with pytest.raises(hq.InputError, match=platform.upper()):
            devices.choose(wanted)


def card(kind, process=0):
    return SimpleNamespace(platform="gpu", device_kind=kind, process_index=process)


@pytest.fixture
def cards(monkeypatch):
    """What JAX lists as its default devices. No job can run on them."""
    cpu, listed = jax.local_devices(backend="cpu"), [card("A100"), card("T1000"), card("A100")]
    for listing in ("local_devices", "devices"):
        monkeypatch.setattr(jax, listing, lambda backend=None: cpu if backend == "cpu" else listed)
    monkeypatch.setattr(jax, "local_device_count", lambda: len(listed))
    monkeypatch.setattr(devices, "only_cpu_installed", lambda: False)
    return listed


def test_one_job_keeps_to_cards_of_one_model(cards):
    chosen, (note,) = run._place(hq.Compute(devices="all"), 100)
    assert chosen == cards[::2] and "left out 'T1000'" in note
    with pytest.raises(hq.InputError, match="CUDA_VISIBLE_DEVICES"):
        devices.choose(2)
    cards[1].process_index = 1  # each process compiles for its own
    assert devices.choose("all") == cards
    cards.append(card("T4", process=1))
    with pytest.raises(hq.InputError, match="one model"):
        devices.choose("all")


@pytest.mark.parametrize("name", ["quantiles", "rank", "fixed_effects", "conditional"])
def test_a_small_job_stays_on_the_cpu_and_says_so(name, cards):
    fit = jobs.run(name)
    assert fit.diagnostics["device"] == "cpu" and "too small to repay" in str(fit)
    jobs.assert_same(fit, on_the_cpu(name))


def test_a_large_job_or_the_users_word_takes_the_card(cards, monkeypatch):
    monkeypatch.setattr(workload.threads, "cores", lambda: 2)
    paper, large = workload.Workload(188, 188 * 228, 8), workload.Workload(200_000, 8_000_000, 3)
    for size, draws, kind in [(paper, 999, "cpu"), (paper, 10**6, "A100"), (large, 999, "A100")]:
        seconds = workload.seconds(size.refits(draws, linear=True))
        assert run._place(hq.Compute(), seconds)[0][0].device_kind == kind
    assert run._place(hq.Compute(devices="gpu"), 0.01) == (cards[:1], [])


def test_a_card_that_ran_nothing_is_not_named():
    engine = run.Engine(None, 0, str, {})
    engine.device = card("A100")
    engine.passes.on_cpu.note("prior")
    assert engine.describe()["device"] == "cpu"
    engine._note("draws")
    assert engine.describe()["device"] == "A100"


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_users_mesh_neither_reaches_the_engine_nor_is_lost(kind, plans):
    mesh = jax.make_mesh((1,), ("data",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        jobs.assert_same(jobs.run("quantiles"), on_the_cpu("quantiles"))
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


def test_the_budget_comes_from_the_fullest_device():
    stats = [{"bytes_limit": 1000, "bytes_in_use": used} for used in (0, 500)]
    assert devices.free_memory([SimpleNamespace(memory_stats=each.copy) for each in stats]) == 400


@pytest.mark.parametrize(
    "bad",
    [{"devices": d} for d in ("tpu", 0, 999, True, [], [0], jax.devices() * 2)]
    + [{"dtype": "float16"}, {"dtype": "single file"}, {"checkpoint": 3}],
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(hq.InputError, match=next(iter(bad))):
        jobs.run("rank", **bad)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_points_to_the_check():
    with pytest.raises(hq.InputError, match="jaxhq check"):
        jobs.run("rank", devices="gpu")

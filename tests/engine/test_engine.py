import io
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq import threads
from jaxhq.engine import progress
from jaxhq.engine import team as teamwork
from jaxhq.engine.compute import parse_bytes
from jaxhq.engine.host import HostRunner
from jaxhq.engine.task import Task
from jaxhq.kernels.backend import JAX

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def replicates(model=None, **options):
    options = {"tau": [0.1, 0.5, 0.7], "draws": 60} | options
    return hq.quantiles(model or reference.panel(), **options).replicates


def test_row_order_changes_nothing():
    y, x = reference.regression()
    unit, period = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"i": unit, "t": period, "y": y.ravel()})
    data[["a", "b"]] = x[..., 1:].reshape(-1, 2)
    shuffled = data.sample(frac=1, random_state=0)
    assert_allclose(replicates("y ~ a + b", data=shuffled, unit="i", time="t"), replicates())


@pytest.mark.parametrize(("cores", "memory"), [(1, None), (5, "100kB")])
def test_threads_and_budget_change_nothing(cores, memory, backend, monkeypatch):
    expected = replicates()
    monkeypatch.setattr(threads, "cores", lambda: cores)
    assert_allclose(replicates(compute=hq.Compute(memory=memory)), expected, atol=1e-12)


@pytest.mark.parametrize(("scratch", "busy"), [(0.1, 4), (0.3, 2), (0.6, 1), (0.95, 1)])
def test_large_solves_get_the_threads_that_the_budget_holds(scratch, busy):
    budget = 10**9
    task = Task(steps=[], scratch=int(scratch * budget), kept=100)
    assert HostRunner(task, 999, budget, None, JAX, cores=4).threads == busy


def test_more_draws_extend_the_same_stream_and_seeds_differ():
    few, many = (replicates(design="sqb", draws=draws) for draws in (60, 300))
    assert_allclose(many[:60], few, atol=1e-12)
    assert not np.allclose(replicates(design="sqb", seed=1), few)


def test_the_users_jax_settings_are_untouched_and_do_not_matter():
    before = dict(jax.config.values)
    expected = replicates()
    assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        assert_allclose(replicates(), expected)


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_a_second_call_of_the_same_shapes_compiles_nothing(backend):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    replicates(reference.panel(37, 11, 2), draws=50)
    assert any("compile" in name for name in events)
    events.clear()
    replicates(reference.panel(37, 11, 2, seed=1), draws=50, seed=8, tau=[0.2, 0.3, 0.95])
    assert not any("compile" in name for name in events)


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("1.5 MiB", 1.5 * 2**20), (4096, 4096)])
def test_memory_as_text(text, size):
    assert parse_bytes(text) == size


@pytest.mark.parametrize("memory", ["lots", "-1GB", 0, True, float("nan")])
def test_bad_memory_is_refused(memory):
    with pytest.raises(hq.InputError, match="2GB"):
        hq.Compute(memory=memory)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "wanted", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 1e6, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 1e6, True, True),
    ],
)
def test_the_bar_shows_on_long_runs_that_someone_watches(stream, delay, wanted, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "DELAY", delay)
    replicates(compute=hq.Compute(progress=wanted))
    assert ("draws" in sys.stderr.getvalue()) == shown


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_run_that_would_take_an_hour():
    script = (
        "import signal, numpy as np, jaxhq as hq\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "y = np.random.default_rng(0).normal(size=(20_000, 50))\n"
        "hq.quantiles(hq.Panel.from_arrays(y), tau=0.5, draws=3_000_000, design='sqb',\n"
        "             compute=hq.Compute(progress=True))\n"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stderr=subprocess.PIPE,
    ) as child:
        try:
            child.stderr.read(10)  # the bar has appeared
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


@pytest.mark.slow_on_jax
def test_threads_with_blocks_of_their_own_change_nothing(backend, monkeypatch):
    options, teams, team = {"model": reference.panel(1200, 6), "draws": 801}, [], teamwork.HostTeam
    monkeypatch.setattr(teamwork, "HostTeam", lambda *plan: teams.append(1) or team(*plan))
    monkeypatch.setattr(threads, "cores", lambda: 1)
    expected, sqb = replicates(**options), replicates(**options, design="sqb")
    assert not teams
    monkeypatch.setattr(threads, "cores", lambda: 3)
    assert_allclose(replicates(**options), expected, atol=1e-12)
    assert teams
    assert_allclose(expected[sqb.columns], sqb, atol=1e-12)

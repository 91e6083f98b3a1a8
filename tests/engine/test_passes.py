"""Formulas over the units, by NumPy and on a device, against the same sums taken whole."""

import _thread
import signal
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhq.engine import passes as module
from jaxhq.engine.passes import COPIES, Passes
from jaxhq.errors import InputError
from jaxhq.kernels.arrays import Entries

VALUES = np.random.default_rng(0).normal(size=(101, 8))
COMMON = np.arange(8.0)[None]
CELLS = np.arange(101) % 5
SMALL = 2 * 8 * COPIES * 8 * 20  # a budget that holds twenty units a tile at most


@pytest.fixture(params=["NumPy", "JAX"])
def passes(request):
    return Passes(None if request.param == "NumPy" else jax.devices()[:1], SMALL)


def scaled(part, factor):
    values, common = part
    assert len(values) <= 40
    return factor * values * common, 2 * common


def sums(part):
    values, cells = part
    return values.sum(0), Entries(cells, values[:, 0])


def test_each_unit_gets_its_own_and_what_all_share_stays_shared(passes):
    parts = [(VALUES, COMMON), (VALUES[:1], COMMON)]
    for (values, _), (own, shared) in zip(parts, passes.each("", scaled, parts, 3.0), strict=True):
        assert_allclose(own, 3 * values * COMMON)
        assert_allclose(shared, 2 * COMMON, strict=True)


def test_totals_count_every_unit_once(passes):
    dense, by_cell = passes.total("", sums, [(VALUES, CELLS)] * 2, shapes=[(8,), (5,)])
    assert_allclose(dense, 2 * VALUES.sum(0))
    assert_allclose(by_cell, 2 * np.bincount(CELLS, VALUES[:, 0]))


def test_what_does_not_fit_on_the_device_goes_to_the_host_and_so_does_the_rest_on_release():
    passes, values = Passes(jax.devices()[:1], SMALL), np.tile(VALUES, (6, 1))
    held, _ = passes.hold("", scaled, passes.cut((values, COMMON)), 1.0)
    on_device = [own.nbytes for own in held if isinstance(own, jax.Array)]
    assert 0 < len(on_device) < len(held) and sum(on_device) <= SMALL / 2
    assert_allclose(passes.take(held[0], np.array([1, 4, 5])), (values * COMMON)[[1, 4, 5]])
    passes.release()
    assert all(isinstance(own, np.ndarray) for own in held)
    assert_allclose(np.concatenate(held)[: len(values)], values * COMMON)


@pytest.mark.parametrize("most", [2**16, 0])
def test_tiles_are_halved_while_the_device_runs_out_of_memory(most, monkeypatch):
    run, values = module._run, np.ones((2**17, 8))

    def small_device(program, part, *shared):
        if len(part) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return run(program, part, *shared)

    monkeypatch.setattr(module, "_run", small_device)
    passes = Passes(jax.devices()[:1])
    if most:
        assert_allclose(passes.each("", abs, [-values])[0], values)
    else:
        with pytest.raises(InputError, match="ran out of memory"):
            passes.each("", abs, [values])


def test_ctrl_c_stops_a_pass_before_its_last_tiles(request):
    # A shell's background job starts with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    done = []

    def slow(values):
        if not done:
            _thread.interrupt_main()
        done.append(1)
        time.sleep(0.05)
        return values

    with pytest.raises(KeyboardInterrupt):
        Passes(budget=1).each("", slow, [np.ones((2000, 1))])
    assert len(done) < 500  # of a thousand


def test_a_pass_shows_its_stage_and_records_where_it_ran(passes, capsys):
    passes.progress = True
    passes.each("scaling", scaled, [(VALUES, COMMON)], 1.0)
    assert "scaling" in capsys.readouterr().err
    assert passes.ran == {"scaling": f"cpu, {'JAX' if passes.devices else 'NumPy'}, float64"}

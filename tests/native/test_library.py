"""Which back end runs, and what is said when the one asked for cannot."""

import jax
import jobs
import numpy as np
import pytest
import reference

import jaxhq as hq
from jaxhq.engine import devices
from jaxhq.native import library

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
built = pytest.mark.skipif(not library.usable(), reason="the native kernels are not built")


def test_the_default_is_native_where_it_is_built(backend):
    assert jobs.run("distribution").diagnostics["backend"] == backend


def test_absent_kernels_are_an_error_that_says_how_to_get_them(monkeypatch):
    monkeypatch.setattr(library, "usable", lambda: ())
    with pytest.raises(hq.InputError, match=r"not installed.*C\+\+ compiler.*backend=.jax"):
        jobs.run("quantiles", backend="native")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [("function", {}, "least squares only"), ("quantiles", {"dtype": "float32"}, "float64 only")],
)
def test_a_call_that_they_cannot_serve_runs_on_jax_unless_they_were_asked_for(name, options, cause):
    assert jobs.run(name, **options).diagnostics["backend"] == "jax"
    with pytest.raises(hq.InputError, match=cause):
        jobs.run(name, backend="native", **options)


def test_an_unknown_back_end_is_refused():
    with pytest.raises(hq.InputError, match="native"):
        hq.Compute(backend="numba")


@built
def test_a_library_built_from_other_source_is_not_loaded(monkeypatch):
    monkeypatch.setattr(library, "_source_digest", lambda: "0" * 12)
    assert library.usable.__wrapped__() == ()


@built
def test_nothing_compiles_on_the_native_path():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    y, x = jobs.arrays(53, 29)  # shapes that no other test has compiled for
    calls, panel = jobs.calls(y, x), hq.Panel.from_arrays(y, x)
    for name in sorted(set(calls) - {"function"}):
        calls[name](draws=21)
    for scheme in ("auto", hq.Resampling(common=True), hq.Resampling(block="auto"), None):
        for correction in (None, "jackknife", "deconvolution", "auto"):
            hq.quantiles(panel, terms="x1", correction=correction, resampling=scheme, draws=21)
    given = hq.Estimates(y[:, 9], np.full(53, 0.2))
    for estimator in (hq.quantiles, hq.distribution, hq.moments):
        for model in (panel, given):
            estimator(model, correction="analytic", draws=21).tidy()
    hq.fe_quantreg(hq.Panel.from_arrays(y, x[..., 1:2]), tau=0.5, bootstrap="time", draws=9)
    assert not [name for name in events if "compile" in name]
    hq.quantiles(reference.panel(53, 29), draws=21, compute=hq.Compute(backend="jax"))
    assert [name for name in events if "compile" in name]


@pytest.mark.parametrize("plugin", [True, False])
def test_jax_is_asked_for_its_devices_only_where_it_has_a_plugin(plugin, monkeypatch):
    asked, choose = [], devices.choose
    monkeypatch.setattr(devices, "choose", lambda wanted: asked.append(wanted) or choose(wanted))
    monkeypatch.setattr(devices, "find_spec", lambda name: name if plugin else None)
    assert jobs.run("distribution").diagnostics["device"] == "cpu"
    assert asked == ([None] if plugin else [])

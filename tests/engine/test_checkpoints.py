import os
import shutil

import jobs
import numpy as np
import pytest
import reference
from released.stored.make import FOLDER, stopping_after

import jaxhq as hq
from jaxhq.corrections import auto
from jaxhq.data import layout
from jaxhq.data.digest import digest
from jaxhq.data.panel import panel_data
from jaxhq.engine import checkpoint, devices

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")

Y, X = reference.regression()


def fit(path, y=Y, estimator=hq.quantiles, compute=(), **options):
    compute = hq.Compute(checkpoint=path, **dict(compute))
    return estimator(hq.Panel.from_arrays(y, X), **{"draws": 48} | options, compute=compute)


@pytest.fixture
def path(tmp_path):
    """A checkpoint with 16 of its 48 draws."""
    with stopping_after(1):
        fit(tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize("stored", sorted(FOLDER.glob("*.checkpoint")), ids=lambda p: p.name)
@pytest.mark.slow_on_jax
@pytest.mark.filterwarnings("ignore:Left out 66 of 200")  # the units that are never treated
def test_a_stored_checkpoint_resumes_to_the_stored_result(stored, backend, tmp_path):
    """So one seed also gives the same draws under every version of JAX that runs this."""
    name = stored.name.split(".")[0]
    resumed = jobs.run(name, checkpoint=shutil.copy(stored, tmp_path))
    assert 0 < resumed.diagnostics["resumed_draws"] % 256 < 43
    jobs.assert_same(resumed, hq.load(FOLDER / f"{name}.v1.result"))


def test_a_stored_run_keeps_a_correction_that_would_now_be_another(tmp_path, monkeypatch):
    monkeypatch.setattr(auto, "NEGLIGIBLE", 0)
    assert jobs.run("auto_plain").diagnostics["correction"] == "deconvolution"
    stored = shutil.copy(FOLDER / "auto_plain.v1.checkpoint", tmp_path)
    resumed = jobs.run("auto_plain", checkpoint=stored)
    jobs.assert_same(resumed, hq.load(FOLDER / "auto_plain.v1.result"))


def test_a_run_resumes_under_another_budget_and_then_has_nothing_left_to_do(path):
    resumed = fit(path, compute={"memory": "200kB"})
    assert resumed.diagnostics["resumed_draws"] == 16
    jobs.assert_same(resumed, fit(None))
    again = fit(path)
    assert again.diagnostics["resumed_draws"] == 48
    jobs.assert_same(again, resumed)


@pytest.mark.slow_on_jax
def test_a_stop_at_any_point_of_a_pilot_and_its_draws(backend, tmp_path):
    small = {"compute": {"memory": "60kB"}, "tau": [0.1, 0.3, 0.5], "draws": 200}
    expected = fit(None, **small)
    fit(tmp_path / "whole", **small)
    assert fit(tmp_path / "whole", **small).diagnostics["resumed_draws"] > 200  # with the pilot's
    for _ in range(200):
        resumed = None
        with stopping_after(1):
            resumed = fit(tmp_path / "cut", **small)
        if resumed:
            break
    jobs.assert_same(resumed, expected)


def test_a_run_keeps_the_precision_that_it_began_in(tmp_path, monkeypatch):
    with stopping_after(1), monkeypatch.context() as patch:
        patch.setattr(devices, "quick_dtype", lambda device: "float32")
        fit(tmp_path / "run")
    assert fit(tmp_path / "run").diagnostics["precision"] == "float32"


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": np.where(Y[7, 3] == Y, np.nextafter(Y, 9), Y)}, "other data"),
        ({"y": Y[::-1]}, "other data"),
        ({"seed": 1}, "seed"),
        ({"draws": 49}, "draws"),
        ({"tau": 0.5}, "tau"),
        ({"method": "hazen"}, "method"),
        ({"design": "sqb"}, "design"),
        ({"correction": "jackknife"}, "correction"),
        ({"estimator": hq.moments}, "estimator"),
        ({"resampling": hq.Resampling(block=2)}, "block"),
        ({"resampling": hq.Resampling(common=True)}, "common"),
        ({"first_step": jobs.weighted_mean}, "first_step"),
        ({"compute": {"dtype": "float32"}}, "dtype"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(path, change, named):
    before = path.read_bytes()
    with pytest.raises(hq.InputError, match=f"of a run with .*{named}"):
        fit(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("function", {"first_step": lambda *unit: 2 * jobs.weighted_mean(*unit)}),
        ("function", {"first_step": lambda *unit: -jobs.weighted_mean(*unit)}),
        ("function", {"first_step": lambda y, x, w: jobs.weighted_mean(y, x, w**2)}),
        ("distribution", {"at": [0, 0.3]}),
        ("rank", {"x_star": {"slope": 5}}),
        ("rank", {"m": 20}),
        ("conditional", {"given": "I(size**2)"}),
        ("fixed_effects", {"bootstrap": "time"}),
    ],
)
def test_each_estimators_own_settings_count(name, change, tmp_path):
    compute = hq.Compute(checkpoint=shutil.copy(FOLDER / f"{name}.v1.checkpoint", tmp_path))
    with pytest.raises(hq.InputError, match=f"another `{next(iter(change))}`"):
        jobs.JOBS[name](draws=43, seed=5, compute=compute, **change)


def test_points_by_term_follow_the_terms_names(tmp_path):
    options = {"at": {"a": 1}, "draws": 48, "compute": hq.Compute(checkpoint=tmp_path / "run")}
    hq.distribution(hq.Estimates(Y[:, :2], Y[:, :2] ** 2, names=["a", "b"]), **options)
    with pytest.raises(hq.InputError, match="another `at`"):
        hq.distribution(hq.Estimates(Y[:, :2], Y[:, :2] ** 2, names=["b", "a"]), **options)


def test_the_fingerprint_does_not_depend_on_how_rows_are_grouped(monkeypatch):
    y, x = jobs.arrays()
    expected = digest(panel_data(hq.Panel.from_arrays(y, x)))
    spans = [layout._Span(24, 24), layout._Span(20, 20)]
    monkeypatch.setattr(layout, "_spans", lambda lengths: spans)
    assert digest(panel_data(hq.Panel.from_arrays(y, x))) == expected


def test_damage_is_detected_or_harmless(path):
    whole, expected, rng = path.read_bytes(), fit(None), np.random.default_rng(0)
    places = [*rng.integers(len(whole), size=40), *rng.integers(1, 600, size=40) * -1]
    flipped = [whole[:p] + bytes([whole[p] ^ 4]) + whole[p:][1:] for p in places]
    refused = 0
    for damaged in (*flipped, whole[:-9], whole[: len(whole) // 2], b"", b"a,b\n1,2\n"):
        path.write_bytes(damaged)
        try:
            jobs.assert_same(fit(path), expected)
        except hq.InputError as error:
            assert "damaged" in str(error) and path.read_bytes() == damaged
            refused += 1
    assert refused > 44


def test_a_result_or_a_newer_format_is_no_checkpoint(tmp_path, monkeypatch):
    fit(None).save(tmp_path / "result")
    with pytest.raises(hq.InputError, match="is a jaxhq result, not"):
        fit(tmp_path / "result")
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
        fit(tmp_path / "newer")
    with pytest.raises(hq.InputError, match="Upgrade"):
        fit(tmp_path / "newer")


def test_a_disk_with_no_room_keeps_the_last_good_checkpoint(path):
    resource, before = pytest.importorskip("resource"), path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
    try:
        with pytest.raises(hq.InputError, match=r"earlier file is unchanged\. Free some space"):
            fit(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and os.listdir(path.parent) == ["run"]
    jobs.assert_same(fit(path), fit(None))

import math
import shutil
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from released.stored.make import FOLDER

import jaxhq as hq
from jaxhq.bootstrap import sqb_cdqb
from jaxhq.data import layout
from jaxhq.data.panel import panel_data
from jaxhq.engine.run import Engine

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU = [0.1, 0.5, 0.7]


def assert_same_as_reference(y, x, method="inverted_cdf", draws=60, **options):
    fit = hq.quantiles(
        hq.Panel.from_arrays(y, x), tau=TAU, draws=draws, seed=3, method=method, **options
    )
    estimate, replicates = reference.quantile_job(y, x, TAU, draws, 3, method)
    assert_allclose(fit.params.T, estimate, atol=1e-10)
    assert_allclose(fit.replicates, replicates.reshape(draws, -1), atol=1e-9)
    sizes = np.sort(np.abs(replicates - estimate[..., None]), axis=0)
    half = sizes[math.ceil(0.95 * draws) - 1]
    assert_allclose(fit.tidy()["conf_high"], (estimate[..., None] + half).ravel(), atol=1e-9)
    assert_allclose(fit.tidy()["conf_low"], (estimate[..., None] - half).ravel(), atol=1e-9)
    return fit


@pytest.mark.parametrize("method", ["inverted_cdf", "hazen", "linear"])
def test_replicates_and_intervals_are_those_of_the_slow_version(backend, method):
    assert_same_as_reference(*reference.regression(), method)


@pytest.fixture
def stages(monkeypatch):
    """The last step of each task that the engine runs, with its number of draws."""
    ran, run = [], Engine.run

    def spy(self, task, draws, only=None):
        ran.append((type(task.steps[-1]).__name__, draws if only is None else len(only)))
        return run(self, task, draws, only)

    monkeypatch.setattr(Engine, "run", spy)
    return ran


@pytest.mark.parametrize("method", ["inverted_cdf", "hazen"])
def test_narrow_windows_and_replayed_draws_change_nothing(backend, method, stages, monkeypatch):
    monkeypatch.setattr(Engine, "follows", lambda self, rule: False)
    y, x = reference.regression(120, 6, 1)
    assert_same_as_reference(y, x, method, compute=hq.Compute(memory=12_000))
    assert [step for step, _ in stages] == ["_KeepWindow"] * 2


@pytest.mark.parametrize(("version", "step"), [(1, "_KeepWindow"), (2, "_KeepRanks")])
def test_a_stored_run_under_a_small_budget_ends_as_it_began(version, step, stages, tmp_path):
    stored = shutil.copy(FOLDER / f"small_budget.v{version}.run", tmp_path)
    compute = hq.Compute(checkpoint=stored)
    fit = assert_same_as_reference(*reference.regression(120, 6, 1), compute=compute)
    assert fit.diagnostics["resumed_draws"] > 0 and stages[-1][0] == step


@pytest.mark.parametrize("method", ["inverted_cdf", "hazen", "linear"])
@pytest.mark.parametrize(
    ("plan", "draws"),
    [((2, 40), [2, 60]), ((1, 1), [1, 60, 60]), ((60, 0), [60, 60])],
    ids=["the other ranks serve", "they miss", "two passes"],
)
def test_a_pilot_changes_nothing(method, plan, draws, stages, monkeypatch):
    monkeypatch.setattr(sqb_cdqb, "_plan_pilot", lambda *job: plan)
    y, x = reference.regression(120, 6, 2)
    assert_same_as_reference(y, x, method, compute=hq.Compute(memory=60_000))
    assert [count for _, count in stages] == draws


@pytest.mark.parametrize("design", [None, "cdqb"])
def test_many_draws_are_made_once_after_a_short_pilot(backend, design, stages):
    panel = hq.Panel.from_arrays(*reference.regression(60, 10, 2))
    call = partial(hq.quantiles, panel, tau=TAU, draws=3000, design=design)
    tight = call(compute=hq.Compute(memory="2MB"))
    (_, pilot), main = stages
    assert pilot < 300 and main == ("_KeepRanks", 3000)
    assert_allclose(tight.replicates, call().replicates, rtol=1e-13)


def test_many_draws_take_the_budget_beside_one_copy_of_the_replicates():
    panel, budget = hq.Panel.from_arrays(*reference.regression(30, 10, 2)), 3_000_000
    call = partial(hq.quantiles, panel, compute=hq.Compute(memory=budget))
    call(draws=50)  # which imports what it needs
    tracemalloc.start()
    fit = call(draws=20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert budget < fit.replicates.to_numpy().nbytes > peak - budget


def test_an_unbalanced_panel_is_resampled_on_each_units_own_rows(backend):
    y, x = reference.regression()
    y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan
    assert_same_as_reference(y, x)


def test_groups_of_very_different_lengths(backend):
    y, x = reference.regression(24, 1100, 2)
    y[1:, 20:] = np.nan
    assert len(panel_data(hq.Panel.from_arrays(y, x)).buckets) == 2
    assert_same_as_reference(y, x, draws=40)


def test_common_regressors(backend):
    y, x = reference.regression()
    assert_same_as_reference(y, x[0])


def test_many_terms_take_the_looped_solve(backend):
    assert_same_as_reference(*reference.regression(6, 60, 16), draws=40)


def test_replicates_that_tie_with_the_estimate_count_as_at_most_it(backend):
    y = (np.random.default_rng(0).random((30, 12)) < 0.4).astype(float)
    assert_same_as_reference(y, np.ones((12, 1)))


def test_singular_resamples_are_drawn_again_and_counted(backend):
    y, x = reference.regression()
    x[:, :, 2] = np.arange(24) == 5
    fit = assert_same_as_reference(y, x)
    assert fit.diagnostics["redrawn_resamples"] == reference.refits(y, x, 60, 3)[1] > 500
    assert fit.diagnostics["failed_resamples"] == 0


def test_the_rank_survives_floating_point():
    y = np.arange(1.0, 101)[:, None] + [-1, 1]
    for tau in (0.07, np.float32(0.07)):
        assert hq.quantiles(hq.Panel.from_arrays(y), tau=tau, draws=2).params.iloc[
            0, 0
        ] == pytest.approx(7)


def test_one_design_gives_its_half_of_both():
    both = hq.quantiles(reference.panel(), tau=TAU, draws=60).replicates
    for alias, design in (("sqb", "stochastic"), ("CDQB", "deterministic")):
        one = hq.quantiles(reference.panel(), tau=TAU, draws=60, design=alias).replicates
        pd.testing.assert_frame_equal(one, both.xs(design, axis=1, level=2, drop_level=False))


def test_unsorted_and_repeated_levels_work():
    fit = hq.quantiles(reference.panel(), tau=[0.7, 0.1, 0.5, 0.7], draws=60)
    assert list(fit.params.index) == TAU


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tau": 50}, "between 0 and 1, not at 50"),
        ({"tau": [0.5, 0]}, "between 0 and 1"),
        ({"tau": np.nan}, "finite"),
        ({"tau": []}, "tau must be a number"),
        ({"tau": "median"}, "tau must be a number"),
        ({"tau": np.linspace(0.1, 0.9, 200_000)}, "100,000 at most"),
        ({"draws": -1}, "draws must be a whole number"),
        ({"draws": 10**9}, "10,000,000"),
        ({"draws": 10**7, "tau": np.linspace(0.1, 0.9, 50_000)}, "fewer draws"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"design": "random"}, "'stochastic'"),
        ({"method": "nearest"}, "'hazen'"),
        ({"compute": "2GB"}, "hq.Compute"),
        ({"compute": hq.Compute(memory=100)}, "Raise memory="),
        ({"unit": "firm"}, "Leave out data"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(hq.InputError, match=words):
        hq.quantiles(reference.panel(), **arguments)


def test_growth_gives_the_values_from_r(shared_data):
    fit = hq.quantiles(
        "dlog_gdp ~ dlog_capital + dlog_employment",
        hq.read(shared_data / "pwt_growth.csv"),
        unit="countrycode",
        time="year",
        tau=[0.1, 0.5, 0.9],
    )
    from_r = [  # plm::pvcm, then quantile(type = 1)
        [-0.030376903151, 0.1477113156, -0.1849933569],
        [0.001508407682, 0.5996558647, 0.4696898374],
        [0.023028832233, 1.1017233015, 1.1846644082],
    ]
    assert_allclose(fit.params, from_r, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("regressor", "block"), [(np.full(24, 2.0), 1), (np.ones(24), 3), (np.arange(24) % 2, 1)]
)
def test_one_common_regressor_agrees_with_the_slow_version(backend, regressor, block):
    y, x = reference.regression()[0], regressor[:, None]
    y[::4, 3:9] = np.nan
    scheme = hq.Resampling(block=block)
    fit = hq.quantiles(hq.Panel.from_arrays(y, x), tau=[0.3, 0.8], draws=20, resampling=scheme)
    _, expected = reference.quantile_job(y, x, [0.3, 0.8], 20, block=block)
    assert_allclose(fit.replicates, expected.reshape(20, -1), atol=1e-10)


def test_common_regressors_under_common_draws_agree_with_the_slow_version(backend):
    y, x = reference.regression()
    x, scheme = x[0], hq.Resampling(common=True)
    x[:, 2] = np.arange(24) < 2  # some draws miss both rows, and are singular
    fit = hq.quantiles(hq.Panel.from_arrays(y, x), tau=[0.3, 0.8], draws=20, resampling=scheme)
    _, expected = reference.quantile_job(y, x, [0.3, 0.8], 20, common=True)
    assert_allclose(fit.replicates, expected.reshape(20, -1), atol=1e-10)
    assert fit.diagnostics["redrawn_resamples"] > 0


def test_the_jackknife_does_not_depend_on_whether_regressors_are_stored_once():
    y, x = reference.regression()
    nudged = np.repeat(x[:1], len(y), axis=0)
    nudged[0, 0, 1] += 1e-13
    options = {"correction": "jackknife", "draws": 20, "resampling": hq.Resampling(common=True)}
    once, each = (hq.quantiles(hq.Panel.from_arrays(y, own), **options) for own in (x[0], nudged))
    assert_allclose(once.replicates, each.replicates, atol=1e-10)


def test_many_units_without_noise_keep_their_exact_values(backend):
    panel = hq.Panel.from_arrays(np.repeat([[0.1], [0.3], [0.7]], 400, axis=0) * np.ones(4))
    table = hq.quantiles(panel, tau=0.5, draws=40).tidy(interval="percentile")
    assert table["conf_low"][0] == table["conf_high"][0] == table["estimate"][0]


def test_complete_units_share_their_regressors_beside_incomplete_ones(monkeypatch):
    y, x = reference.regression()
    y[0, 0] = np.nan
    expected = hq.quantiles(hq.Panel.from_arrays(y, x[0]), draws=40).replicates
    monkeypatch.setattr(layout, "SHARING", 0)
    panel = hq.Panel.from_arrays(y, x[0])
    assert [group.periods is None for group in panel_data(panel).buckets] == [True, False]
    assert_allclose(hq.quantiles(panel, draws=40).replicates, expected, atol=1e-12)


def test_min_periods_serves_arrays_and_wide_tables():
    y = reference.regression()[0]
    y[3, 5:] = np.nan
    wide = hq.Panel.from_wide(pd.DataFrame(y.T), min_periods=6)
    for panel in (hq.Panel.from_arrays(y, min_periods=6), wide):
        with pytest.warns(hq.DataWarning, match="fewer than 6"):
            assert hq.quantiles(panel, draws=0).dropped["unit"].tolist() == [3]

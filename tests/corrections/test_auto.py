import json
from functools import partial

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from samples import autoregressions, details, noisy_estimates, planted, serious

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
AUTO = {"correction": "auto", "resampling": "auto"}


def lagged(formula="y ~ lag(y)", rows=None):
    rows = autoregressions(200, 30) if rows is None else rows
    return hq.Panel.from_frame(formula, rows, unit="unit", time="time")


@pytest.mark.parametrize(
    ("panel", "correction", "common", "blocks"),
    [
        (lambda: planted(80, 80)[0], None, False, False),
        (lambda: planted(1000, 16, noise=3, trend=True)[0], "deconvolution", False, False),
        (lambda: planted(200, 40, noise=3, shock=1)[0], "deconvolution", True, False),
        (lambda: planted(200, 16, noise=2, trend=True, root=0.3)[0], "deconvolution", False, True),
        (lambda: planted(40, 80, noise=0.3, shock=0.3, root=0.5)[0], None, True, True),
        (lagged, "jackknife", False, False),
        (lambda: lagged("y ~ before"), "jackknife", False, False),
        (lambda: hq.Estimates(*noisy_estimates(300)), "deconvolution", False, False),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_the_choice_suits_the_panel_and_repeats_the_call(panel, correction, common, blocks):
    panel = panel()
    fit = hq.quantiles(panel, tau=[0.25, 0.75], draws=60, **AUTO)
    chosen = json.loads(json.dumps(fit.diagnostics["chosen"]))
    assert chosen["correction"] == fit.diagnostics["correction"] == correction
    assert chosen["resampling"]["common"] == common
    assert (chosen["resampling"]["block"] > 1) == blocks
    assert details(fit).count("Chosen from the data") == 2
    assert_frame_equal(fit.tidy(), hq.quantiles(panel, tau=[0.25, 0.75], draws=60, **chosen).tidy())


def test_a_common_factor_is_found_even_if_its_loadings_average_zero():
    rng = np.random.default_rng(0)
    loadings = np.resize([1.0, -1.0], (200, 1))
    y = (
        rng.normal(size=(200, 1))
        + 0.5 * loadings * rng.normal(size=40)
        + rng.normal(size=(200, 40))
    )
    fit = hq.moments(hq.Panel.from_arrays(y), **AUTO)
    assert fit.diagnostics["common"]


def test_skewed_errors_are_not_taken_for_dependence():
    for seed in range(5):
        y = np.random.default_rng(seed).lognormal(0, 2.5, (300, 30))
        chosen = hq.moments(hq.Panel.from_arrays(y), draws=0, **AUTO).diagnostics["chosen"]
        assert chosen["resampling"] == {"block": 1, "common": False}


@pytest.mark.parametrize("first_step", ["sd", "autocorrelation"])
@pytest.mark.slow
def test_a_biased_first_step_gets_the_jackknife(first_step):
    fit = hq.moments(lagged("y ~ 1"), first_step=first_step, draws=0, **AUTO)
    assert fit.diagnostics["correction"] == "jackknife"


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_the_jackknife_is_not_chosen_where_a_dummy_rules_it_out():
    panel = lagged("y ~ lag(y) + I(time > 20)")
    fit = hq.quantiles(panel, draws=0, **AUTO)
    assert fit.diagnostics["units"] == 200 and serious(fit)["lagged_outcome"]["remedy"] is None
    with pytest.raises(hq.InputError, match=r"jackknife.*deconvolution"):
        hq.quantiles(panel, correction="jackknife")


def test_units_left_out_are_announced_once():
    rows = autoregressions(200, 30)
    panel = lagged("y ~ before", rows[(rows["unit"] > 0) | (rows["time"] < 3)].dropna())
    with pytest.warns(hq.DataWarning) as caught:
        hq.moments(panel, draws=0, **AUTO)
    assert sum(warning.category is hq.DataWarning for warning in caught) == 1


@pytest.mark.parametrize("options", [{"draws": 0}, {"correction": "analytic", "draws": 60}])
def test_dependence_that_the_call_cannot_allow_for_is_said_and_warned_of(options):
    panel, _ = planted(200, 40, noise=3, trend=True, root=0.6)
    fit = hq.moments(panel, resampling="auto", **options)
    assert fit.diagnostics["block"] == 1 and "support no more" in details(fit)
    assert "correlation_over_time" in serious(fit)


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_an_automatic_run_resumes_from_its_checkpoint(tmp_path):
    options = {"draws": 40, "compute": hq.Compute(checkpoint=tmp_path / "run"), **AUTO}
    first, again = (hq.moments(lagged(), **options) for _ in range(2))
    assert again.diagnostics["resumed_draws"] == 40
    assert_frame_equal(first.tidy(), again.tidy())


def test_fixed_effects_say_what_to_use_instead():
    with pytest.raises(hq.InputError, match='bootstrap="units"'):
        hq.fe_quantreg(planted(20, 20)[0], resampling="auto")


@pytest.mark.parametrize(
    ("estimator", "stated", "meant"),
    [
        (hq.quantiles, {}, AUTO),
        (hq.moments, {"correction": "jackknife"}, {"resampling": "auto"}),
        (hq.distribution, {"resampling": hq.Resampling()}, {"correction": "auto"}),
        (hq.luck, {}, {"resampling": "auto"}),
        (hq.shrink, {}, {"resampling": "auto"}),
    ],
)
def test_auto_stands_for_whichever_choice_is_not_stated(estimator, stated, meant):
    call = partial(estimator, planted(100, 20, noise=2, root=0.5)[0], draws=40, **stated)
    assert str(call(auto=True)) == str(call(**meant)) != str(call())
    with pytest.raises(hq.InputError, match="True or False"):
        call(auto="yes")

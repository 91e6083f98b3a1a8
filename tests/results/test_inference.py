"""Deconvolution's intervals at other levels than 95%, and at a variance of zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
CALL = {"correction": "deconvolution", "resampling": {"common": True}}


def shocked(periods):
    """One common shock a period makes up all of the mean's error."""
    rng = np.random.default_rng(0)
    shocks = np.resize([3.0, -3.0], periods)
    return rng.normal(size=(3000, 1)) + shocks + 0.1 * rng.normal(size=(3000, periods))


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_the_mean_under_few_shocks_has_students_interval(level, tmp_path):
    hq.moments(hq.Panel.from_arrays(shocked(6)), design="deterministic", **CALL).save(
        tmp_path / "fit"
    )
    fit = hq.load(tmp_path / "fit")
    usual, mean = fit.tidy().iloc[0], fit.tidy(level, null=2).iloc[0]
    assert usual["conf_high"] == pytest.approx(usual["estimate"] + 1.96 * usual["std_error"], 1e-4)
    # Six shocks leave five degrees of freedom.
    errors = stats.t(5, usual["estimate"], 1.96 * usual["std_error"] / stats.t.ppf(0.975, 5))
    assert_allclose([mean["conf_low"], mean["conf_high"]], errors.interval(level), 0.005)
    assert mean["p_value"] == pytest.approx(2 * errors.sf(2), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"uniform": True}, {"interval": "percentile"}])
def test_p_values_invert_the_intervals_of_contrasts_too(options):
    groups = pd.Series(np.arange(3000) % 2, name="half")
    fit = hq.quantiles(hq.Panel.from_arrays(shocked(6)), tau=[0.2, 0.8], by=groups, **CALL)
    for result in (fit, fit.differences(), fit.spread(0.2, 0.8)):
        end = result.tidy(0.8, **options)["conf_high"][0]
        assert result.tidy(null=end, **options)["p_value"][0] == pytest.approx(0.2, abs=0.005)


def test_the_joint_test_inverts_the_uniform_band():
    groups = pd.Series(np.arange(3000) % 2, name="half")
    y = shocked(6) + 4 * groups.to_numpy()[:, None]
    gap = hq.quantiles(hq.Panel.from_arrays(y), tau=[0.2, 0.8], by=groups, **CALL).differences()
    least = gap.tidy(uniform=True).groupby("design", sort=False)["p_value"].min()
    assert_allclose(gap.joint_p_value, least, atol=0.005)


def test_no_interval_for_a_variance_reaches_below_zero():
    panel = hq.Panel.from_arrays(np.random.default_rng(0).normal(size=(100, 10)))
    fit = hq.moments(panel, auto=True)
    for options in ({}, {"level": 0.999}, {"uniform": True}):
        table = fit.tidy(**options).set_index("moment")
        assert (table.loc["variance", "conf_low"] == 0).all()
        assert (table.loc["mean", "conf_low"] < 0).all()

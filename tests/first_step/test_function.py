import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def least_squares(y, x, weights):
    weighted = x.T * weights
    return jnp.linalg.solve(weighted @ x, weighted @ y)


@pytest.mark.parametrize(
    "options", [{}, {"correction": "jackknife", "resampling": hq.Resampling(common=True)}]
)
@pytest.mark.slow
def test_least_squares_as_a_function_gives_the_built_in_replicates(options):
    y, x = reference.regression(30, 40, 2)
    y[:9, 33:] = np.nan
    built_in, custom = (
        hq.quantiles(hq.Panel.from_arrays(y, x), draws=256, seed=2, first_step=step, **options)
        for step in ("ols", least_squares)
    )
    pd.testing.assert_frame_equal(custom.replicates, built_in.replicates, rtol=0, atol=1e-9)
    assert_allclose((custom.unit_std_errors / built_in.unit_std_errors).mean(), 1, atol=0.08)


def test_the_standard_deviation():
    y = reference.regression(12, 20, 1)[0]
    y[0, 15:], y[1] = np.nan, 0.1
    fit = hq.moments(hq.Panel.from_arrays(y), first_step="sd", draws=256, design="cdqb")
    assert_allclose(fit.unit_estimates["sd"], np.nanstd(y, axis=1, ddof=1), atol=1e-15)
    star, _ = reference.refits(y, np.ones((20, 1)), 256, fit=lambda y, x: [y.std(ddof=1)])
    assert_allclose(fit.unit_std_errors, star.std(0, ddof=1), atol=1e-12)
    assert_allclose(fit.replicates.iloc[:, 0].diff()[1:], np.diff(star.mean((1, 2))), atol=1e-12)


def test_the_autocorrelation_pairs_successive_periods_only():
    y = reference.regression(13, 30, 1)[0]
    y[0, 10], y[:, 20], y[12] = np.nan, np.nan, 0.1
    data = pd.DataFrame(y).stack().dropna().rename_axis(["i", "t"]).rename("y").reset_index()
    with pytest.warns(hq.DataWarning, match="not finite"):
        fit = hq.moments("y ~ 1", data, unit="i", time="t", first_step="autocorrelation", draws=256)
    assert_allclose(
        fit.unit_estimates["autocorrelation"], [pd.Series(row).autocorr() for row in y[:12]]
    )
    pairs = (y[:12, 1:] + 0 * y[:12, :-1], y[:12, :-1, None])
    star, _ = reference.refits(*pairs, 256, fit=lambda y, x: [np.corrcoef(y, x[:, 0])[0, 1]])
    assert_allclose(fit.unit_std_errors, star.std(0, ddof=1))


def test_a_function_names_its_values_and_never_sees_a_blank_row():
    def log_mean(y, x, weights):
        return weights @ jnp.log(y) / weights.sum()

    log_mean.names = ["log mean"]
    y = np.exp(reference.regression(12, 20, 1)[0])
    y[0, 15:] = np.nan
    fit = hq.moments(hq.Panel.from_arrays(y), first_step=log_mean, draws=0)
    assert_allclose(fit.unit_estimates["log mean"], np.nanmean(np.log(y), axis=1))


def test_a_function_that_jax_cannot_trace_is_refused():
    with pytest.raises(hq.InputError, match=r"written with jax\.numpy"):
        hq.quantiles(reference.panel(), first_step=lambda y, x, w: np.linalg.lstsq(x, y)[0])


def test_a_function_that_ignores_its_weights_is_refused():
    with pytest.raises(hq.InputError, match="ignores its weights"):
        hq.quantiles(reference.panel(), first_step=lambda y, x, weights: y.mean())

import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def fit(y, x, **options):
    return hq.quantiles(hq.Panel.from_arrays(y, x, **options), tau=[0.1, 0.5, 0.7], draws=60)


def qr_solve(y, x):
    q, r = scipy.linalg.qr(x, mode="economic")
    return scipy.linalg.solve_triangular(r, q.T @ y)


@pytest.mark.parametrize("powers", [1, 2])
def test_a_year_trend_has_the_accuracy_of_a_qr_solve(powers, backend):
    y, x = reference.regression()
    for power in range(1, powers + 1):
        x[..., power] = np.arange(1990.0, 2014) ** power
    expected = [qr_solve(*unit) for unit in zip(y, x, strict=True)]
    result = fit(y, x)
    assert_allclose(result.unit_estimates, expected, rtol=1e-8)
    assert result.diagnostics["redrawn_resamples"] == 0


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_rescaled_regressors_rescale_the_replicates(exponents):
    y, x = reference.regression()
    scales = 10.0 ** np.array(exponents)
    plain, scaled = (fit(y, x * s).replicates.to_numpy() for s in (1, scales))
    assert_allclose(scaled * np.repeat(scales, 6), plain, atol=1e-10)


def test_standard_errors_are_hc1():
    y, x = reference.regression()
    expected = []
    for outcome, regressors in zip(y, x, strict=True):
        bread = np.linalg.inv(regressors.T @ regressors)
        residuals = outcome - regressors @ reference.ols(outcome, regressors)
        meat = regressors.T @ np.diag(residuals**2) @ regressors
        expected.append(np.sqrt(np.diag(bread @ meat @ bread) * 24 / 21))
    assert_allclose(fit(y, x).unit_std_errors, expected, rtol=1e-10)


def test_units_that_cannot_be_fitted_are_listed_with_one_warning():
    y, x = reference.regression(34)
    y[0, 3:] = y[5] = np.nan
    x[7, :, 1] = 4
    x[9, :, 2] = 2 * x[9, :, 1] - 1
    with pytest.warns(hq.DataWarning, match="Left out 4 of 34 units") as caught:
        result = fit(y, x, names=["one", "price", "size"])
    assert [w.filename for w in caught if w.category is hq.DataWarning] == [__file__]
    reasons = result.dropped.set_index("unit")["reason"]
    assert list(reasons.index) == [0, 5, 7, 9]
    assert "fewer than 4" in reasons[0] and "'price'" in reasons[7] and "'size'" in reasons[9]
    rest = np.delete(np.arange(34), reasons.index)
    assert_allclose(result.replicates, fit(y[rest], x[rest]).replicates, atol=1e-12)


@pytest.mark.parametrize(("good", "words"), [(0, "None of the 30"), (1, "Only one of the 30")])
def test_too_few_units_is_an_error_with_the_commonest_reason(good, words):
    y, x = reference.regression()
    x[good:, :, 1] = 0
    with pytest.raises(hq.InputError, match=f"{words}.*'x1' is constant"):
        fit(y, x)


def test_a_constant_outcome_or_a_perfect_fit_has_no_noise():
    y, x = reference.regression()
    y[:] = x @ [1, 2, 3]
    y[:10] = 5
    result = fit(y, x)
    assert result.dropped.empty and (result.unit_std_errors == 0).all(axis=None)
    table = result.tidy()
    assert table.notna().all(axis=None)
    assert table.query("design == 'deterministic'")["std_error"].max() < 1e-14


def test_values_that_overflow_do_not_reach_the_result():
    y, x = reference.regression(31)
    y[3] *= 1e200
    with pytest.warns(hq.DataWarning, match="overflows"):
        assert np.isfinite(fit(y, x).replicates).all(axis=None)

"""Each unit's two-stage least squares, against the textbook's matrices."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def markets(units=40, periods=30, strength=1.5, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.indices((units, periods)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": year, "size": rng.uniform(0.5, 2, len(unit))})
    data[["w", "z", "z2", "z3", "e", "v", "v2"]] = rng.normal(size=(len(data), 7))
    data["x"] = strength * data["z"] + 0.6 * data["e"] + 0.8 * data["v"]
    data["x2"] = data.eval("z2 - z3 + e / 2 + v2")
    data["y"] = rng.normal(-1, 0.3, units)[unit] * data["x"] + data["w"] + data["e"]
    return data[rng.random(len(data)) > 0.1]


def fit(formula, data, estimator=hq.moments, **options):
    return estimator(formula, data, **{"unit": "unit", "time": "year", "draws": 0} | options)


def robust(y, x, fitted):
    """The estimates, and their HC1 covariance."""
    weights = np.linalg.solve(fitted.T @ x, fitted.T)
    scores = weights * (y - x @ weights @ y)
    return weights @ y, scores @ scores.T * len(y) / (len(y) - x.shape[1])


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize(
    ("endogenous", "instruments"),
    [(["x"], ["z"]), (["x"], ["z", "z2"]), (["x", "x2"], ["z", "z2", "z3"])],
)
def test_a_units_fit_and_its_f_are_the_textbooks(endogenous, instruments, weights):
    data = markets(8).assign(one=1.0)
    formula = f"y ~ w + [{' + '.join(endogenous)} ~ {' + '.join(instruments)}]"
    found, count = fit(formula, data, weights=weights), len(instruments)
    for unit, rows in data.groupby("unit"):
        rows = rows.mul(np.sqrt(rows[weights]) if weights else 1, axis=0)
        x, z = (rows[["one", "w", *own]].to_numpy() for own in (endogenous, instruments))
        estimates, covariance = robust(rows["y"].to_numpy(), x, z @ np.linalg.lstsq(z, x)[0])
        assert_allclose(found.unit_estimates.loc[unit], estimates)
        assert_allclose(found.unit_std_errors.loc[unit], np.sqrt(np.diag(covariance)))
        for term in endogenous:
            slopes, covariance = robust(rows[term].to_numpy(), z, z)
            wald = slopes[2:] @ np.linalg.solve(covariance[2:, 2:], slopes[2:])
            assert found.first_stage.loc[unit, term] == pytest.approx(wald / count)


@pytest.mark.parametrize(
    ("formula", "other"),
    [
        ("y ~ w + [x ~ z] | year", "y ~ w | year | x ~ z"),
        ("y ~ w + [x ~ z]", "y ~ w | x ~ z"),
        ("y ~ [x ~ z] + w", "y ~ w | 0 | x ~ z"),
        ("y ~ [x ~ z]", "y ~ 1 | x ~ z"),
        ("y ~ 0 + [x ~ z]", "y ~ [x ~ z] - 1"),
        ("y ~ [x ~ I(z > 0)]", "y ~ 1 + [x ~ C(z > 0)]"),
    ],
)
def test_both_spellings_give_one_model(formula, other):
    found, expected = fit(formula, markets()), fit(other, markets())
    assert_frame_equal(found.tidy(), expected.tidy())
    assert found.unit_estimates.columns[-1] == "x"
    assert ("Intercept" in found.unit_estimates) == ("0 +" not in formula)


def test_a_regressor_that_instruments_itself_gives_least_squares():
    data = markets().assign(same=lambda d: d["x"])
    found, expected = (fit(f, data, hq.quantiles, draws=49) for f in ("y ~ [x ~ same]", "y ~ x"))
    assert_frame_equal(found.tidy(), expected.tidy())
    assert np.isinf(found.first_stage["x"]).all()


def test_the_jackknifes_halves_are_two_stage_fits():
    data = markets(12)
    early = data.groupby("unit").cumcount() < data.groupby("unit")["y"].transform("size") // 2
    whole, first, second = (
        fit("y ~ [x ~ z + z2]", own) for own in (data, data[early], data[~early])
    )
    expected = 2 * whole.params - early.mean() * first.params - (1 - early.mean()) * second.params
    assert_allclose(fit("y ~ [x ~ z + z2]", data, correction="jackknife").params, expected)


@pytest.mark.parametrize("instruments", ["z", "z + z2 + z3 + v2"])
def test_the_bias_that_is_reported_is_that_of_the_estimates(instruments):
    data = markets(6000, 40, 0.8).assign(y=lambda d: d["e"])
    found = fit(f"y ~ [x ~ {instruments}]", data)
    estimates = found.unit_estimates["x"]
    assert abs(estimates.mean()) > 8 * estimates.sem()
    assert found.diagnostics["unit_bias"]["x"] == pytest.approx(estimates.mean(), rel=0.3)


def test_a_unit_whose_instrument_is_constant_is_left_out():
    data = markets().assign(z=lambda d: d["z"].mask(d["unit"] == 3, 2.0))
    with pytest.warns(hq.DataWarning, match="inform no pooled term either") as caught:
        found = fit("y ~ [x ~ z] | year", data)
    assert "still inform" not in str(caught[0].message)
    assert_frame_equal(found.tidy(), fit("y ~ [x ~ z] | year", data.query("unit != 3")).tidy())


def test_a_pooled_terms_standard_error_counts_the_bias_that_the_instruments_leave():
    data = markets(6000, 20, 2).assign(x=lambda d: d["x"] + d["w"])
    found = fit("y ~ [x ~ z]", data.assign(y=data["w"] + data["e"]), pooled="w")
    estimate, std_error = found.pooled.loc["w"]
    assert estimate - 1 > 2 / np.sqrt(len(data))  # which is about its sampling error
    assert estimate - 1 == pytest.approx(std_error, rel=0.5)
    assert "pooled_bias" in found.diagnostics["checks"]


@pytest.mark.parametrize(
    "estimator",
    [
        hq.quantiles,
        hq.distribution,
        hq.moments,
        hq.shrink,
        partial(hq.conditional_quantiles, given="I(unit % 2)"),
    ],
)
@pytest.mark.parametrize("strength", [0.3, 2])
def test_weak_instruments_are_warned_of(estimator, strength):
    checks = fit("y ~ w + [x ~ z]", markets(strength=strength), estimator).diagnostics["checks"]
    assert checks["weak_instruments"]["serious"] == (strength < 1)


def test_two_terms_that_lean_on_one_instrument_are_weak_although_each_f_is_large():
    data = markets().assign(x2=lambda d: 2 * d["z"] + d["v2"])
    found = fit("y ~ [x + x2 ~ z + z2]", data)
    assert found.first_stage.median().min() > 30
    assert found.diagnostics["checks"]["weak_instruments"]["serious"]


@pytest.mark.parametrize("own", [0, 0.5])
def test_an_instrument_whose_strength_the_time_effects_absorb_is_weak(own):
    data = markets()
    national = 3 * np.sin(data["year"])
    data["x"] = national + own * data["z"] + data["e"] + data["v"]
    data["z"] += national
    data["y"] = data["x"] + data["e"]
    checks = fit("y ~ [x ~ z] | year", data).diagnostics["checks"]
    assert not checks["weak_instruments"]["serious"]
    assert checks["weak_beside_pooled"]["serious"] == (own == 0)


def test_a_mean_that_rests_on_a_few_units_is_warned_of():
    weak, strong = markets(200, strength=0.3), markets(200)
    with pytest.warns(hq.InferenceWarning, match="far from the rest.*hq.quantiles"):
        fit("y ~ [x ~ z]", weak)
    assert "wild_units" not in fit("y ~ [x ~ z]", weak, hq.quantiles).diagnostics["checks"]
    assert "wild_units" not in fit("y ~ [x ~ z]", strong).diagnostics["checks"]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ [x + x2 ~ z]", {}, "2 endogenous terms and 1 instrument"),
        ("y ~ [x ~ ]", {}, "then their instruments"),
        ("y ~ [x ~ 1]", {}, "then their instruments"),
        ("y ~ x + [x ~ z]", {}, "as exogenous too"),
        ("y ~ [x ~ x]", {}, "as exogenous too"),
        ("y ~ z + [x ~ z]", {}, "its own instrument"),
        ("y ~ [x ~ z] + [x2 ~ z2]", {}, "in one place"),
        ("y ~ w + x | w + z", {}, "Instruments are written"),
        ("y ~ w (x = z)", {}, "write instruments as"),
        ("y ~ w", {"pooled": "[x ~ z]"}, "instruments belong in the formula"),
        ("y ~ [x ~ z]:w", {}, "add the brackets"),
        ("y ~ [x ~ np.sin(year)] | year", {}, "absorb 'x'"),
        ("y ~ [x ~ z]", {"estimator": hq.luck, "draws": 99}, "no instruments. Use hq.quantiles"),
        ("y ~ [x ~ z]", {"estimator": hq.rank_coefficients}, "no instruments"),
        ("y ~ [x ~ z]", {"estimator": hq.fe_quantreg}, "no instruments"),
        ("y ~ [x ~ z]", {"first_step": "sd"}, 'first_step="ols"'),
    ],
)
def test_instruments_that_cannot_be_used_are_refused(formula, options, words):
    with pytest.raises(hq.InputError, match=words):
        fit(formula, markets(), **options)

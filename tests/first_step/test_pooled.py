"""Pooled terms and fixed effects, against regressions on the whole matrix of dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhq as hq
from benchmarks.absent_cards import as_on_a_card
from jaxhq.kernels import pooled as pooled_kernels
from jaxhq.limits import MAX_POOLED

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning", "ignore:Left out")

KEYS = {"unit": "unit", "time": "year"}


def study(units=30, periods=14, seed=0):
    """Unbalanced, with a third of the units never treated."""
    rng = np.random.default_rng(seed)
    unit, year = np.indices((units, periods)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": year, "region": unit % 3, "town": unit // 2})
    data[["x", "a", "b", "z", "e"]] = rng.normal(size=(len(data), 5))
    data["treated"] = 1.0 * (year >= np.where(unit % 9 < 3, 99, 3 + unit % 7))
    data["grade"], data["w"] = rng.integers(0, 4, len(data)), rng.uniform(0.3, 3, len(data))
    data["a"] += 1000 + data["x"] + unit
    data["price"] = 2 * data["z"] + data["e"] + data["b"] + np.sin(year)
    data["y"] = data.eval("x * unit / 10 + treated + 2 * a - b + grade - price + e") + np.cos(year)
    return data[rng.random(len(data)) > 0.1].reset_index(drop=True)


def fit(formula, data, estimator=hq.moments, **options):
    return estimator(formula, data, **KEYS | {"draws": 0} | options)


def dummies(data, *columns):
    return pd.get_dummies(data.groupby(list(columns)).ngroup()).to_numpy(float)


def by_unit(data, columns):
    own = np.column_stack([np.ones(len(data)), data[columns]])
    return (dummies(data, "unit")[:, :, None] * own[:, None]).reshape(len(data), -1)


def on_all_dummies(data, own, shared, instruments=None, weights=None):
    """Slopes by unit, the `shared` columns' coefficients, and each row's influence on those."""
    roots = np.ones((len(data), 1)) if weights is None else np.sqrt(data[[weights]].to_numpy())
    x, z = (roots * np.hstack([by_unit(data, c), shared]) for c in (own, instruments or own))
    y = roots[:, 0] * data["y"].to_numpy()
    influence = np.linalg.pinv(z @ np.linalg.pinv(z, 1e-11) @ x, 1e-11)
    found, split = influence @ y, x.shape[1] - shared.shape[1]
    slopes = pd.DataFrame(found[:split].reshape(-1, len(own) + 1)[:, 1:], columns=own)
    return slopes, found[split:], influence[split:] * (y - x @ found)


@pytest.mark.parametrize(("sparse", "weights"), [(0, None), (100, "w")])
@pytest.mark.parametrize(
    ("bar", "sets"),
    [
        ("", []),
        ("| year", [["year"]]),
        ("| year + grade", [["year"], ["grade"]]),
        ("| region^year + C(grade)", [["region", "year"], ["grade"]]),
    ],
)
@pytest.mark.parametrize("instrumented", [False, True])
def test_estimates_are_those_of_all_the_dummies(
    instrumented, bar, sets, weights, sparse, monkeypatch
):
    monkeypatch.setattr(pooled_kernels, "SPARSE", sparse)
    data, own = study(), ["treated", "price"]
    controls = data[["a", "b"]] - data[["a", "b"]].mean()
    shared = np.hstack([controls, *(dummies(data, *columns) for columns in sets)])
    instruments = ["treated", "z"] if instrumented else None
    slopes, common, influence = on_all_dummies(data, own, shared, instruments, weights)
    price = "[price ~ z]" if instrumented else "price"
    found = fit(f"y ~ treated + {price} {bar}", data, pooled="a + b", weights=weights)
    assert len(found.unit_estimates) == 18
    assert_allclose(found.unit_estimates[own], slopes.loc[found.unit_estimates.index], atol=1e-8)
    assert_allclose(found.pooled["estimate"], common[:2], atol=1e-9)
    scores = influence[:2] @ dummies(data, "unit")
    ratios = found.pooled["std_error"] / np.sqrt((scores**2).sum(1) * 30 / 29)
    widened = "pooled_bias" in found.diagnostics["checks"]  # for one of the two terms
    assert_allclose(ratios.min() if widened and instrumented else ratios, 1, rtol=1e-6)


def test_the_pooled_errors_are_clustered_as_the_call_is():
    data = study(60)
    influence = on_all_dummies(data, ["x"], data[["b", "z"]].to_numpy())[2] @ dummies(data, "town")
    found = fit("y ~ x", data, pooled="b + z", cluster="town").pooled["std_error"]
    assert_allclose(found, np.sqrt((influence**2).sum(1) * 30 / 29))


@pytest.mark.parametrize("intercept", ["", "0 +"])
def test_a_pooled_categorical_is_its_dummies(intercept):
    data = study()
    for grade in range(4):
        data[f"g{grade}"] = 1.0 * (data["grade"] == grade)
    found = fit(f"y ~ {intercept} x", data, pooled="b + C(grade)")
    expected = fit(
        f"y ~ {intercept} x", data, pooled="b + " + "g0 + " * bool(intercept) + "g1 + g2 + g3"
    )
    assert found.pooled.index[-1] == ("C(grade)[3]" if intercept else "C(grade)[T.3]")
    assert_allclose(found.pooled, expected.pooled)
    assert_frame_equal(found.tidy(), expected.tidy())


def test_nearly_collinear_controls_keep_their_digits():
    data = study().assign(c=lambda d: d["b"] + 1e-4 * d["z"])
    found, apart = (fit("y ~ x | year", data, pooled=terms) for terms in ("b + c", "b + z"))
    assert_allclose(found.unit_estimates, apart.unit_estimates, rtol=0, atol=1e-9)


def test_a_controls_units_of_measure_change_nothing():
    data = study()
    found, scaled = (fit("y ~ x | year", data, pooled=f"z + I(b * {k})") for k in ("1", "1e12"))
    assert_frame_equal(found.tidy(), scaled.tidy())
    assert_allclose(found.pooled, scaled.pooled * np.array([[1], [1e12]]))


def test_each_treated_unit_gets_its_difference_in_differences():
    unit, year = np.indices((30, 20)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": year, "treated": 1 * ((unit < 15) & (year >= 10))})
    data["y"] = data["treated"] * unit + year + np.random.default_rng(0).normal(size=600)
    change = data.groupby(["unit", year >= 10])["y"].mean().unstack().diff(axis=1)[True]
    with pytest.warns(hq.DataWarning, match="still inform"):
        found = fit("y ~ treated | year", data, terms="treated")
    assert_allclose(found.unit_estimates["treated"], change[:15] - change[15:].mean())
    # The controls' own noise is in the mean's error: 1/10 + 1/10 for each of 15 and 15 units.
    assert found.tidy()["std_error"][1] == pytest.approx(np.sqrt(0.4 / 15), rel=0.2)


def test_a_unit_that_shares_its_effects_with_no_other_is_left_out():
    data = study().assign(region=lambda d: d["region"].mask(d["unit"] == 4, 9))
    found, without = (fit("y ~ x | region^year", own) for own in (data, data.query("unit != 4")))
    assert found.dropped["unit"].tolist() == [4] and "absorb" in found.dropped["reason"][0]
    assert_allclose(found.unit_estimates, without.unit_estimates)


def test_intercepts_that_no_effect_links_are_told_of():
    data = study()
    with pytest.warns(hq.InferenceWarning, match="3 sets of units"):
        fit("y ~ 1 | region^year", data)
    assert not fit("y ~ x | region^year", data).diagnostics["checks"]["unlinked_units"]["serious"]
    assert "unlinked_units" not in fit("y ~ 1 | year + grade", data).diagnostics["checks"]


def test_rows_that_repeat_a_year_need_no_column_of_periods():
    data = study().assign(year=lambda d: d["year"] // 4)
    slopes = on_all_dummies(data, ["x"], dummies(data, "year"))[0]
    assert_allclose(fit("y ~ x | year", data, time=None).unit_estimates[["x"]], slopes)


def test_a_panel_holds_its_pooled_terms_through_groups():
    data, formula = study(), "y ~ x + [price ~ z] | year + grade"
    panel = hq.Panel.from_frame(formula, data, **KEYS, pooled="a")
    found = hq.moments(panel, by=data.groupby("unit")["region"].first(), draws=0)
    alone = fit(formula, data.query("region == 1"), pooled="a")
    assert_allclose(found.unit_estimates.loc[1], alone.unit_estimates)
    assert_allclose(found.pooled.loc[1], alone.pooled)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_the_row_weights_changes_nothing(scale):
    data = study().assign(huge=lambda d: d["w"] * scale)
    found, expected = (fit("y ~ x | year", data, weights=w, auto=True) for w in ("huge", "w"))
    assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-4)


@pytest.mark.parametrize("bar", ["year", "year + grade"])
def test_a_period_that_one_unit_has_alone_carries_its_whole_error(bar):
    data = study(40, 20).query("year < 19 or unit == 0")
    data["y"] = data["x"] + data["e"]
    errors = fit(f"y ~ x | {bar}", data).time_effects["std_error"]
    assert 0.8 < errors[19] < 1.5 and errors[:19].max() < 0.3


def test_a_pooled_lag_of_the_outcome_is_warned_of_and_the_advice_ends_that():
    data = study(200).assign(y=lambda d: d["x"] + d["e"])
    with pytest.warns(hq.InferenceWarning, match="lagged outcome .'lag.y.'. is biased"):
        found = fit("y ~ x", data, pooled="lag(y) + b")
    assert found.pooled.loc["lag(y)", "estimate"] < -2 * found.pooled.loc["lag(y)", "std_error"]
    assert "pooled_lag" not in fit("y ~ x + lag(y)", data, pooled="b").diagnostics["checks"]


def thin(seed, units=200, periods=10):
    """Units enter one after another, so about five share each period."""
    rng = np.random.default_rng(seed)
    unit, age = np.indices((units, periods)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": age + 2 * unit})
    data[["x", "b", "y"]] = rng.normal(size=(len(data), 3))
    return data


@pytest.mark.parametrize("sparse", [0, 100])
def test_thin_periods_widen_each_units_error_as_the_dummies_imply(sparse, monkeypatch):
    monkeypatch.setattr(pooled_kernels, "SPARSE", sparse)
    data = thin(0, 40)
    own, shared = by_unit(data, ["x"]), np.column_stack([dummies(data, "year"), data["b"]])
    x = np.hstack([own, shared])
    influence, alone = np.linalg.pinv(x), np.linalg.pinv(own)[1::2]
    residuals = data["y"].to_numpy() - x @ influence @ data["y"].to_numpy()
    freedom = (1 - np.diag(x @ influence)).reshape(40, 10).sum(1)
    variances = (alone**2).sum(1)
    weights = 1 / (variances + np.median(variances))
    moves = influence[1:80:2] - alone
    added = ((moves - weights @ moves / weights.sum()) ** 2).sum(1)
    expected = (alone**2 @ residuals**2) * 10 / freedom * (1 + added / variances)
    assert_allclose(fit("y ~ x | year", data, pooled="b").unit_std_errors["x"] ** 2, expected)


def test_thin_periods_leave_no_false_spread():
    found = [fit("y ~ x | year", thin(seed), terms="x") for seed in range(6)]
    seen = np.mean([own.unit_estimates["x"].var() for own in found])
    reported = np.mean([(own.unit_std_errors["x"] ** 2).mean() for own in found])
    assert seen / reported == pytest.approx(1, abs=0.25)  # it is 1.9 by the residuals alone


@pytest.mark.parametrize(
    ("formula", "pooled", "words"),
    [
        ("y ~ x", "x", "'x' is pooled and in the formula"),
        ("y ~ x", "b + I(2 * x + region)", r"absorb 'I\(2"),
        ("y ~ x", "C(region)", r"absorb 'C\(region\)'"),
        ("y ~ x", "1", "absorb 'Intercept'"),
        ("y ~ x | region", None, "absorb 'region'"),
        ("y ~ x | year", "b + np.sin(year)", r"of 'np.sin\(year\)' is not identified"),
        ("y ~ x", "b + z + I(b - z)", "is not identified"),
        ("y ~ x + C(grade) | grade^year", None, "fixed effects absorb"),
        ("y ~ x", "y", "holds the outcome"),
        ("y ~ x", "y ~ b", "must list regressors"),
        ("y ~ x", "", "must list regressors"),
        ("y ~ x", ["b"], "must be text"),
        ("y ~ x", "bb", "no column"),
        ("y ~ x | year | grade", None, "must list columns"),
    ],
)
def test_what_cannot_be_pooled_is_refused(formula, pooled, words):
    with pytest.raises(hq.InputError, match=words):
        fit(formula, study(), pooled=pooled)


@pytest.mark.parametrize(
    ("formula", "pooled"), [("y ~ 1 | row", None), ("y ~ 1", "C(row)"), ("y ~ 1", "C(row):x")]
)
def test_too_many_pooled_columns_are_refused_before_any_is_made(formula, pooled):
    data = study(500).reset_index(names="row")
    with pytest.raises(hq.InputError, match=f"limit is {MAX_POOLED:,}"):
        fit(formula, data, pooled=pooled)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [0, 100])
def test_a_device_gives_the_cpus_answers(sparse, monkeypatch):
    monkeypatch.setattr(pooled_kernels, "SPARSE", sparse)
    options = {"pooled": "a + b", "weights": "w", "derived": {"r": "treated / price"}, "draws": 20}
    options |= {"resampling": {"common": True}, "correction": "jackknife" if sparse else None}
    formula = f"y ~ {'x' if sparse else 'treated'} + [price ~ z] | region^year + grade"
    options["derived"] = {"r": f"{'x' if sparse else 'treated'} / price"}
    expected = fit(formula, study(), **options)
    with as_on_a_card():
        found = fit(formula, study(), **options, compute=hq.Compute(memory="2MB", dtype="float64"))
    assert found.diagnostics["stages"]["pooled terms"] == "cpu, JAX, float64"
    for table in ("pooled", "first_stage", "unit_std_errors"):
        assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-8)
    assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-6)

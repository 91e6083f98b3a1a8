"""Weights, period means and time effects, against R and against slow and obvious versions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")

FROM_R = Path(__file__).parent / "from_r"
DATA = pd.read_csv(FROM_R / "models_data.csv")
KEYS = {"unit": "unit", "time": "year"}


def from_r(name):
    return pd.read_csv(FROM_R / f"models_{name}.csv")


def fit(formula, data=DATA, estimator=hq.moments, **options):
    return estimator(formula, data, **KEYS | {"draws": 0} | options)


def on_all_dummies(data, y, regressors, unit, time):
    """Each unit's coefficients, the effects, and the covariance that the effects' error has."""
    data = data.dropna(subset=[y, *regressors])
    units, periods = (pd.get_dummies(data[name]).to_numpy(float) for name in (unit, time))
    own = np.column_stack([np.ones(len(data)), data[regressors]])
    by_unit = (units[:, :, None] * own[:, None]).reshape(len(data), -1)
    contrasts = np.vstack([np.eye(periods.shape[1] - 1), -np.ones(periods.shape[1] - 1)])
    x = np.column_stack([by_unit, periods @ contrasts])
    influence = np.linalg.pinv(x)
    found, split = influence @ data[y].to_numpy(), by_unit.shape[1]
    errors = contrasts @ (influence[split:] * (data[y].to_numpy() - x @ found)) @ units
    covariance = errors @ errors.T * units.shape[1] / (units.shape[1] - 1)
    return found[:split].reshape(units.shape[1], -1), contrasts @ found[split:], covariance


def test_time_effects_are_those_of_all_the_dummies():
    coefficients, effects, covariance = on_all_dummies(DATA, "y", ["x"], "unit", "year")
    found = fit("y ~ x | year")
    assert_allclose(found.unit_estimates, coefficients, atol=1e-10)
    assert_allclose(found.time_effects["estimate"], effects, atol=1e-10)
    assert_allclose(found.time_effects["std_error"], np.sqrt(np.diag(covariance)))
    assert_allclose(fit("y ~ x | year", time=None).unit_estimates, coefficients, atol=1e-10)


@pytest.mark.parametrize("balanced", [True, False])
def test_time_effects_on_real_panels(shared_data, balanced):
    if balanced:  # regressors in levels, which trend together
        data, keys = pd.read_csv(shared_data / "plm_Produc.csv"), ("state", "year")
        y, regressors = "gsp", ["pcap", "emp"]
        data[[y, *regressors]] = np.log(data[[y, *regressors]])
    else:
        data, keys = hq.read(shared_data / "JSTdatasetR6.xlsx"), ("iso", "year")
        y, regressors = "ltrate", ["stir", "debtgdp"]
    formula = f"{y} ~ {' + '.join(regressors)} | year"
    found = hq.moments(formula, data, unit=keys[0], time="year", draws=0)
    assert (found.diagnostics["min_periods"] == found.diagnostics["periods"]) == balanced
    assert_allclose(found.unit_estimates, on_all_dummies(data, y, regressors, *keys)[0], 0, 1e-8)


def test_with_no_intercept_the_effects_keep_their_level():
    rows = DATA.dropna()
    units, periods = (pd.get_dummies(rows[name]).to_numpy(float) for name in ("unit", "year"))
    exact = np.linalg.lstsq(np.hstack([units * rows[["x"]].to_numpy(), periods]), rows["y"])[0]
    found = fit("y ~ 0 + x | year")
    assert_allclose(np.append(found.unit_estimates, found.time_effects["estimate"]), exact)


def test_a_unit_that_is_left_out_has_no_say_in_the_effects():
    short = DATA[(DATA["unit"] != 3) | (DATA["year"] < 2006)]
    with pytest.warns(hq.DataWarning, match="fewer than 8"):
        found = fit("y ~ x | year", short, min_periods=8)
    assert_allclose(
        found.unit_estimates, fit("y ~ x | year", DATA.query("unit != 3")).unit_estimates
    )


def trending(seed=0, units=150, periods=20):
    """The regressor is mostly one trend, so the effects' error is most of a mean slope's."""
    rng = np.random.default_rng(seed)
    unit, year = np.indices((units, periods)).reshape(2, -1)
    x = year / periods + 0.03 * rng.normal(size=len(unit))
    y = rng.normal(0, 0.3, units)[unit] * x + 0.05 * rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y, "size": unit % 2})


@pytest.mark.parametrize("draws", [0, 999])
@pytest.mark.parametrize("correction", [None, "deconvolution"])
def test_the_effects_error_is_in_the_standard_errors(correction, draws):
    data = trending()
    covariance = on_all_dummies(data, "y", ["x"], "unit", "year")[2]
    centred = data["x"].to_numpy().reshape(150, -1)
    centred = centred - centred.mean(1, keepdims=True)
    pull = (centred / (centred**2).sum(1, keepdims=True)).mean(0)
    options = {"terms": "x", "design": "deterministic", "correction": correction, "draws": draws}
    for estimator, more in ((hq.moments, {}), (hq.quantiles, {"tau": 0.5})):
        error, without = (
            fit(formula, data, estimator, **options, **more).tidy()["std_error"][0]
            for formula in ("y ~ x | year", "y ~ x")
        )
        assert error > 2 * without
        assert error == pytest.approx(np.sqrt(without**2 + pull @ covariance @ pull), rel=0.12)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (hq.quantiles, {"tau": 0.5, "correction": "analytic"}),
        (hq.quantiles, {"tau": 0.5, "correction": "jackknife"}),
        (hq.distribution, {"at": 0}),
        (hq.rank_coefficients, {"tau": 0.5, "x_star": {"x": 1}}),
        (hq.conditional_quantiles, {"tau": 0.5, "given": "size"}),
    ],
)
@pytest.mark.parametrize("draws", [0, 199])
def test_every_method_carries_that_error(estimator, options, draws):
    data = trending(units=600, periods=8)
    data["x"] = data["year"] / 8 + (data["x"] - data["year"] / 8) / 10
    with_effects, without = (
        fit(formula, data, estimator, terms="x", draws=draws, **options).tidy()["std_error"][0]
        for formula in ("y ~ x | year", "y ~ x")
    )
    assert with_effects > 2 * without


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + oil | year", {}, "absorb 'oil'"),
        ("y ~ x + age | year", {}, "absorb 'age'"),
        ("y ~ x + oil | year", {"weights": "w"}, "absorb 'oil'"),
        ("y ~ x | unit", {}, "own intercept"),
        ("y ~ x | unit + year", {}, "own intercept"),
        ("y ~ x | log(oil)", {}, "must list columns"),
        ("y ~ 1 | year", {"first_step": "sd"}, 'first_step="ols"'),
        ("y ~ x | year", {"estimator": hq.fe_quantreg}, r"C\(year\) in place of"),
    ],
)
def test_time_effects_that_cannot_be_had_are_refused(formula, options, words):
    data = DATA.assign(oil=np.sin(DATA["year"]), age=DATA["year"] - DATA["unit"])
    with pytest.raises(hq.InputError, match=words):
        fit(formula, data, **options)


@pytest.mark.parametrize("loadings", [0, 1])
def test_the_effects_own_error_is_not_taken_for_a_common_shock(loadings):
    rng, data = np.random.default_rng(0), trending(units=400, periods=30)
    noise = np.where(data["unit"] < 8, 30, 1) * rng.normal(size=len(data))
    shock = (data["unit"] % 2) * rng.normal(0, 3, 30)[data["year"]]
    data["y"] = 20 * data["y"] + noise + loadings * shock
    found = fit("y ~ x | year", data, resampling="auto", correction="deconvolution")
    assert found.diagnostics["common"] == bool(loadings)


def in_clusters(seed=0, units=120, periods=30):
    """Four clusters of units, each with its own shocks and its own part in the regressor."""
    rng = np.random.default_rng(seed)
    unit, year = np.indices((units, periods)).reshape(2, -1)
    own_x, shocks = rng.normal(size=(2, 4, periods))[:, unit % 4, year]
    x = 3 * rng.normal(size=periods)[year] + own_x + 0.2 * rng.normal(size=len(unit))
    y = shocks + 0.3 * rng.normal(size=len(unit))
    rows = pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})
    return rows.assign(w=rng.uniform(1, 2, len(unit))).sample(frac=0.9, random_state=0)


@pytest.mark.parametrize("weights", [None, "w"])
def test_under_common_shocks_the_mean_has_its_variance_clustered_by_period(weights):
    data = in_clusters()
    units, periods = (pd.get_dummies(data[name]).to_numpy(float) for name in ("unit", "year"))
    roots = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    x = roots[:, None] * np.hstack([units * data[["x"]].to_numpy(), units, periods[:, 1:]])
    y, influence = roots * data["y"].to_numpy(), np.linalg.pinv(x)
    by_period = (influence[:120].mean(0) * (y - x @ (influence @ y))) @ periods
    options = {"terms": "x", "design": "deterministic", "weights": weights, "draws": 1999}
    common, independent = (
        fit("y ~ x | year", data, resampling={"common": common}, **options).tidy()["std_error"][0]
        for common in (True, False)
    )
    assert common == pytest.approx(np.linalg.norm(by_period), rel=0.1)
    assert common > 3 * independent


@pytest.mark.parametrize("estimator", [hq.quantiles, hq.luck])
def test_under_common_shocks_a_term_alone_has_the_whole_calls_draws(estimator):
    options = {"tau": 0.5, "draws": 39, "resampling": {"common": True}}
    whole, alone = (
        fit("y ~ x | year", in_clusters(), estimator, terms=terms, **options).replicates
        for terms in (None, "x")
    )
    assert_allclose(alone.iloc[:, -1], whole.iloc[:, -1])


@pytest.mark.parametrize("backend", [None, "jax"])
def test_luck_allows_for_the_effects_error_spreading_the_t_statistics(backend):
    """The error moves all estimates alike, so it moves the precise units' t statistics most."""
    data = trending(units=200)
    rng = np.random.default_rng(1)
    data["x"] = data["year"] / 20 + 0.002 * rng.normal(size=len(data))
    data["y"] = np.where(data["size"], 3, 1) * rng.normal(size=len(data))
    options = {"tau": [0.1, 0.9], "terms": "x", "draws": 199}
    found = fit("y ~ x | year", data, hq.luck, compute=hq.Compute(backend=backend), **options)
    low, high = found.replicates.to_numpy().T
    assert np.corrcoef(high - low, np.abs(high + low))[0, 1] > 0.9


def test_periods_with_no_unit_in_common_are_refused():
    apart = DATA[(DATA["unit"] > 7) == (DATA["year"] > 2009)]
    with pytest.raises(hq.InputError, match="no unit in common"):
        fit("y ~ x | year", apart)


def test_period_means_give_the_mean_of_pmg():
    found = fit("y ~ x + period_mean(y) + period_mean(x)").unit_estimates.mean()
    assert_allclose(found, from_r("cmg").iloc[0], atol=1e-10)


def test_period_means_give_the_mean_of_pmg_on_the_states(shared_data):
    columns = ["log(gsp)", "log(pcap)", "log(emp)", "unemp"]
    right = [*columns[1:], *(f"period_mean({column})" for column in columns)]
    data = pd.read_csv(shared_data / "plm_Produc.csv")
    found = fit(f"log(gsp) ~ {' + '.join(right)}", data, unit="state").unit_estimates.mean()
    assert_allclose(found, from_r("cmg_states").iloc[0], atol=1e-6)


def test_a_lagged_period_mean_reaches_a_period_with_no_complete_row():
    data = trending(units=6)
    made = data.assign(mean=data.groupby("year")["x"].transform("mean"))
    found = fit("y ~ x + lag(period_mean(x))", data).unit_estimates
    assert_allclose(found, fit("y ~ x + lag(mean)", made).unit_estimates)


@pytest.mark.parametrize("correlated", [True, False])
def test_shocks_that_the_regressor_follows_are_named_and_period_means_cure_them(correlated):
    rng, data = np.random.default_rng(0), trending(units=100, periods=50)
    shock, other = rng.normal(size=(2, 50))[:, data["year"]]
    data["x"] = (shock if correlated else other) + rng.normal(size=5000)
    data["y"] = data["x"] + rng.uniform(0, 2, 100)[data["unit"]] * shock + rng.normal(size=5000)
    checks = fit("y ~ x", data).diagnostics["checks"]
    assert ("correlated_shocks" in checks) == correlated
    if correlated:
        assert "period_mean(y)" in checks["correlated_shocks"]["message"]
        cured = fit("y ~ x + period_mean(y) + period_mean(x)", data)
        assert "correlated_shocks" not in cured.diagnostics["checks"]
        assert cured.params.loc["mean", "x"] == pytest.approx(1, abs=0.05)


def test_weighted_estimates_are_those_of_lm_with_the_sandwichs_errors():
    found = fit("y ~ x", weights="w")
    assert_allclose(found.unit_estimates, from_r("weighted"), atol=1e-10)
    for unit, rows in DATA.dropna().groupby("unit"):
        x, w = np.column_stack([np.ones(len(rows)), rows["x"]]), rows["w"].to_numpy()
        bread = np.linalg.inv(x.T * w @ x)
        scores = x.T * w * (rows["y"].to_numpy() - x @ found.unit_estimates.loc[unit])
        variances = np.diag(bread @ scores @ scores.T @ bread) * len(x) / (len(x) - 2)
        assert_allclose(found.unit_std_errors.loc[unit], np.sqrt(variances))


def test_weights_with_time_effects_are_those_of_lm():
    found = fit("y ~ x | year", weights="w").unit_estimates["x"]
    assert_allclose(found, from_r("weighted_time_effects")["x"], atol=1e-10)


def test_a_drawn_row_keeps_its_weight(backend):
    root = np.sqrt(DATA["w"])
    scaled = DATA.assign(y=DATA["y"] * root, x=DATA["x"] * root, one=root)
    expected = fit("y ~ 0 + one + x", scaled, hq.quantiles, draws=40).replicates
    assert_allclose(fit("y ~ x", DATA, hq.quantiles, weights="w", draws=40).replicates, expected)


def test_a_weight_of_zero_leaves_its_row_out_and_a_row_that_is_out_needs_none():
    data = DATA.assign(w=DATA["w"].where(DATA["y"].notna()).mask(DATA["year"] == 2005, 0))
    with pytest.warns(hq.DataWarning, match="weight 'w' is zero"):
        found = fit("y ~ x", data, weights="w")
    expected = fit("y ~ x", DATA[DATA["year"] != 2005], weights="w")
    assert_allclose(found.unit_std_errors, expected.unit_std_errors)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (DATA["w"].mask(DATA["unit"] == 2, -1), "negative"),
        (DATA["w"].mask(DATA["unit"] == 2), "missing"),
        (DATA["w"].mask(DATA["unit"] == 2, np.inf), "infinite"),
        (0, "zero in every row"),
        ("heavy", "must be numbers"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    with pytest.raises(hq.InputError, match=words):
        fit("y ~ x", DATA.assign(w=weights), weights="w")


def test_weights_belong_to_a_formula_and_name_a_column():
    with pytest.raises(hq.InputError, match="name a column"):
        fit("y ~ x", weights=DATA["w"])
    with pytest.raises(hq.InputError, match="from_frame"):
        hq.moments(hq.Panel.from_frame("y ~ x", DATA, **KEYS), weights="w")


@pytest.mark.parametrize("change", [{"formula": "y ~ x | year"}, {"weights": "w"}])
def test_a_checkpoint_tells_these_models_apart(change, tmp_path):
    options = {"formula": "y ~ x", "draws": 9, "compute": hq.Compute(checkpoint=tmp_path / "run")}
    fit(**options)
    with pytest.raises(hq.InputError, match="other data"):
        fit(**options | change)


def test_a_lagged_outcome_is_still_seen_under_another_name():
    data = trending(units=20).assign(w=lambda rows: 1 + rows["year"])
    data["before"] = data.groupby("unit")["y"].shift()
    assert "lagged_outcome" in fit("y ~ before | year", data, weights="w").diagnostics["checks"]


@pytest.mark.slow_on_jax
def test_weighted_and_jackknifed_quantile_regressions_are_those_of_r(backend):
    expected = from_r("quantile").iloc[0]
    weighted = fit("y ~ x", DATA, hq.fe_quantreg, tau=0.35, weights="w")
    assert weighted.params.iloc[0, 0] == pytest.approx(expected["weighted"], abs=1e-6)
    assert weighted.objective.iloc[0] == pytest.approx(expected["objective"])
    rescaled = fit("y ~ x", DATA.eval("w = 1000 * w"), hq.fe_quantreg, tau=0.35, weights="w")
    assert_allclose(rescaled.tidy()["std_error"], weighted.tidy()["std_error"], rtol=1e-5)
    corrected = fit("y ~ x", DATA, hq.fe_quantreg, tau=0.35, correction="jackknife", draws=5)
    assert corrected.params.iloc[0, 0] == pytest.approx(expected["jackknife"], abs=1e-6)


def test_the_jackknifes_draws_take_the_same_units_in_both_halves():
    data, options = trending(units=30, periods=22), {"tau": 0.37, "draws": 20}
    whole, first, second = (
        fit("y ~ x", rows, hq.fe_quantreg, **options).replicates
        for rows in (data, data.query("year < 11"), data.query("year >= 11"))
    )
    corrected = fit("y ~ x", data, hq.fe_quantreg, correction="jackknife", **options)
    assert_allclose(corrected.replicates, 2 * whole - (first + second) / 2, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"bootstrap": "time", "resampling": hq.Resampling(block=2)}]
)
def test_the_bias_warning_leads_to_the_jackknife(options):
    data, options = trending(units=100), {"tau": 0.5, "draws": 9} | options
    remedy = fit("y ~ x", data, hq.fe_quantreg, **options).diagnostics["checks"]["bias"]["remedy"]
    with pytest.raises(hq.InputError, match='bootstrap="units" with draws=999'):
        fit("y ~ x", data, hq.fe_quantreg, **options, correction="jackknife")
    cured = fit("y ~ x", data, hq.fe_quantreg, **options | remedy | {"draws": 9})
    assert not cured.diagnostics["checks"]["bias"]["serious"]


def test_coverage_plants_on_a_panel_with_effects_and_weights():
    data = trending(units=60).assign(w=lambda rows: 1 + rows["year"] % 3)
    options = {"weights": "w", "terms": "x", "samples": 60, "draws": 0, "signal_share": 0.95}
    table = hq.coverage(hq.moments, "y ~ x | year", data, **KEYS, **options)
    means = table[table["moment"] == "mean"]
    assert (means["coverage"] >= 0.85).all() and (means["width"] < 5 * means["rmse"]).all()

"""Functions of a unit's coefficients, against the same functions written out by hand."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")

MODEL, LONG_RUN = "y ~ x + lag(y)", {"long_run": "x / (1 - `lag(y)`)"}


def dynamic(units=40, periods=30, persistence=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, units, periods))
    y += rng.normal(1, 0.2, (units, 1)) * x
    for period in range(1, periods):
        y[:, period] += persistence * y[:, period - 1]
    unit, year = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "year": year, "x": x.ravel(), "y": y.ravel()})


def fit(formula=MODEL, data=None, estimator=hq.moments, **options):
    options = {"unit": "unit", "time": "year", "draws": 0, "derived": LONG_RUN} | options
    return estimator(formula, dynamic() if data is None else data, **options)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("x / (1 - `lag(y)`)", lambda c, b, a: b / (1 - a)),
        ("X/(1-lag( y ))", lambda c, b, a: b / (1 - a)),
        ("-Intercept**2 + 2**x - (1 + 2) * x**-1", lambda c, b, a: -(c**2) + 2**b - 3 / b),
        (
            "np.exp(x) * abs(Intercept) + log(sqrt(x))",
            lambda c, b, a: np.exp(b) * abs(c) + np.log(b) / 2,
        ),
    ],
)
def test_the_standard_error_is_the_delta_methods(text, function):
    found = fit(derived={"new": text})
    assert_allclose(found.unit_estimates["new"], function(*found.unit_estimates.to_numpy().T[:3]))
    rows = dynamic().query("unit == 5")
    x, y = np.column_stack([np.ones(29), rows["x"][1:], rows["y"][:-1]]), rows["y"].to_numpy()[1:]
    b = np.linalg.lstsq(x, y)[0]
    gradient = np.array(
        [function(*(b + step)) - function(*(b - step)) for step in 1e-6 * np.eye(3)]
    )
    scores = gradient / 2e-6 @ np.linalg.pinv(x) * (y - x @ b)
    assert found.unit_std_errors.loc[5, "new"] == pytest.approx(np.sqrt(scores @ scores * 29 / 26))


def long_run(y, x, weights):
    (_, b, a) = jnp.linalg.solve(x.T * weights @ x, x.T * weights @ y)
    return b / (1 - a)


@pytest.mark.parametrize("correction", [pytest.param(None, marks=pytest.mark.slow), "jackknife"])
def test_the_draws_and_the_halves_hold_the_function_itself(correction):
    options = {"estimator": hq.quantiles, "tau": [0.2, 0.7], "draws": 30, "correction": correction}
    found = fit(terms="long_run", **options)
    expected = fit(derived=None, first_step=long_run, **options)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.replicates, expected.replicates, rtol=1e-7)
    assert_allclose(*(own._found.tables["second_half"] for own in (found, expected)))


@pytest.mark.parametrize("options", [{"draws": 30}, {"correction": "deconvolution"}])
@pytest.mark.parametrize("effects", ["", "| year"])
def test_a_sum_of_coefficients_is_that_of_the_rewritten_model(options, effects):
    data = dynamic(persistence=0).assign(z=lambda d: np.random.default_rng(1).normal(size=len(d)))
    found = fit(f"y ~ x + z {effects}", data, derived={"sum": "x + z"}, terms="sum", **options)
    expected = fit(f"y ~ x + I(z - x) {effects}", data, derived=None, terms="x", **options)
    assert_frame_equal(found.tidy().assign(term="x"), expected.tidy(), rtol=1e-4)


def test_the_other_terms_keep_their_numbers():
    found, without = (fit(derived=own, draws=30).tidy() for own in (LONG_RUN, None))
    assert_frame_equal(found[: len(without)], without)
    assert_frame_equal(fit(terms="x", draws=30).tidy(), found[4:8].reset_index(drop=True))


def test_a_unit_with_no_value_is_left_out_and_a_draw_with_none_is_counted():
    with pytest.warns(hq.DataWarning, match="a derived term has no finite value"):
        found = fit(derived={"log": "log(Intercept)"}, draws=30)
    assert len(found.unit_estimates) == (fit().unit_estimates["Intercept"] > 0).sum()
    assert np.isfinite(found.replicates).all(axis=None)
    assert found.diagnostics["checks"]["singular_resamples"]["serious"]


def test_a_variance_that_rests_on_a_few_ratios_is_warned_of():
    checks = fit(derived={"ratio": "x / Intercept"}).diagnostics["checks"]
    assert checks["wild_units"]["serious"] and "'ratio'" in checks["wild_units"]["message"]


@pytest.mark.parametrize(
    ("text", "warns"),
    [("exp(2 * x)", True), ("x / (1 - lag(y))", True), ("100 * x", False), ("exp(x / 50)", False)],
)
def test_deconvolution_warns_of_a_function_that_is_curved_within_the_noise(text, warns):
    found = fit(data=dynamic(200), derived={"new": text}, correction="deconvolution", terms="new")
    assert ("curved_term" in found.diagnostics["checks"]) == warns


def test_a_checkpoint_knows_its_derived_terms(tmp_path):
    compute = hq.Compute(checkpoint=tmp_path / "run")
    fit(draws=9, compute=compute)
    assert fit(draws=9, compute=compute).diagnostics["resumed_draws"] == 9
    with pytest.raises(hq.InputError, match="derived"):
        fit(draws=9, compute=compute, derived={"long_run": "x"})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"derived": {"a": "x / price"}}, "uses 'price', and the model has no such term"),
        ({"derived": {"a": "`lag(x)`"}}, r"no such term.*lag\(y\)"),
        ({"derived": {"a": "__import__('os').getcwd()"}}, "no such term"),
        ({"derived": {"a": "x / year"}, "pooled": "year"}, "which is pooled"),
        ({"derived": {"a": "x^2"}}, r"written \*\*"),
        ({"derived": {"a": "x > 0"}}, "cannot be read"),
        ({"derived": {"a": "x +"}}, "cannot be read"),
        ({"derived": {"a": "-" * 5000 + "x"}}, "cannot be read"),
        ({"derived": {"a": "9**9**9"}}, "uses no coefficient"),
        ({"derived": {"a": "x - x"}}, "the same in every unit"),
        ({"derived": {"a": "exp(1000 * x)"}}, "no finite value"),
        ({"derived": {"x": "2 * x"}}, "already has a term 'x'"),
        ({"derived": "x / 2"}, "a name and a formula"),
        ({"derived": {"a": lambda b: b}}, "a name and a formula"),
        ({"formula": "y ~ x + exp(x)", "derived": {"a": "exp(x)"}}, "in backticks"),
        ({"formula": "y ~ 1", "first_step": "sd"}, "requires raw data and least squares"),
    ],
)
def test_a_derived_term_that_cannot_be_had_is_refused(options, words):
    with pytest.raises(hq.InputError, match=words):
        fit(**options)

"""What `hq.coverage` returns, shows and refuses."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq

KEYS = {"unit": "firm", "time": "year"}
FIGURES = ["coverage", "bias", "rmse", "width", "warned"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    firm, year = np.indices((60, 20)).reshape(2, -1)
    x = rng.normal(size=len(firm))
    y = rng.normal(size=60)[firm] + rng.normal(5, 1, 60)[firm] * x + rng.normal(size=len(x))
    frame = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})
    by_firm = frame.groupby("firm")["y"]
    return frame.assign(before=by_firm.shift(2), last=by_firm.shift(), change=by_firm.diff())


def run(data, estimator=hq.quantiles, formula="y ~ x", **options):
    return hq.coverage(estimator, formula, data, **(KEYS | {"samples": 3, "draws": 0} | options))


@pytest.mark.parametrize("estimator", [hq.quantiles, hq.distribution, hq.moments])
def test_without_noise_the_estimate_is_the_deterministic_target(data, estimator):
    table = run(data, estimator, signal_share=1 - 1e-14).set_index("design")
    assert list(table.columns[2:]) == FIGURES
    spread = table.loc["stochastic", "rmse"].to_numpy()
    assert (table.loc["deterministic", "rmse"].to_numpy() <= 1e-5 * spread).all()


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_the_target_follows_the_method_and_the_units_kept(data):
    halved = data.assign(x=data["x"].where((data["firm"] > 9) | (data["year"] > 9), 0))
    options = {"correction": "jackknife", "method": "hazen", "draws": 9, "design": "deterministic"}
    table = run(halved, signal_share=1 - 1e-14, **options)
    assert table["rmse"].max() < 1e-5 * table.attrs["planted"]["Intercept"]["sd"]


def test_the_planted_law_is_like_the_panels_own(data):
    planted = run(data).attrs["planted"]["x"]
    assert planted == pytest.approx({"mean": 5, "sd": 1, "signal_share": 0.95}, abs=0.25)
    assert run(data, signal_share=0.3).attrs["planted"]["x"]["signal_share"] == pytest.approx(0.3)


def test_a_seed_fixes_the_table_from_a_formula_or_a_panel(data):
    panel = hq.Panel.from_frame("y ~ x", data, **KEYS)
    table = hq.coverage(hq.quantiles, panel, samples=3, draws=0, law="skewed")
    pd.testing.assert_frame_equal(table, run(data, law="skewed"))
    assert not table.equals(run(data, law="skewed", seed=1))


def test_points_stay_the_same_in_every_sample(data):
    assert len(run(data, hq.distribution)) == 2 * 9 * 2
    table = run(data, hq.distribution, at={"x": [5]})
    assert list(table["at"]) == [5, 5] and list(table.attrs["planted"]) == ["x"]


def test_inference_warnings_are_counted_and_data_warnings_shown_once(data):
    short = data[(data["firm"] > 0) | (data["year"] < 2)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = run(short, tau=0.01)
    assert [(warning.category, warning.filename) for warning in caught] == [
        (hq.DataWarning, __file__)
    ]
    assert (table["warned"] == 1).all()


def test_one_bar_counts_the_samples(data, capsys):
    run(data, draws=9, compute=hq.Compute(progress=True))
    shown = capsys.readouterr().err
    assert " samples" in shown and " draws" not in shown


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + lag(y)",
        "diff(y) ~ lag(y)",
        "y ~ before",
        "change ~ x + last",
    ],
)
def test_a_lagged_outcome_is_refused_under_any_name(data, formula):
    with pytest.raises(hq.InputError, match="past outcomes"):
        run(data, formula=formula)


@pytest.mark.parametrize("formula", ["y ~ lag(x) + year", "I(y - x) ~ lag(x)", "y ~ 1"])
def test_other_lags_and_trends_are_accepted(data, formula):
    assert run(data, formula=formula, samples=1)["rmse"].gt(0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": hq.fe_quantreg}, "supports hq.quantiles.* not fe_quantreg"),
        ({"estimator": "quantiles"}, "not a str"),
        ({"samples": 0}, "samples must be"),
        ({"seed": -1}, "seed must be"),
        ({"law": "cauchy"}, "'normal', 'skewed', 'heavy'"),
        ({"signal_share": 1}, "between 0 and 1"),
        ({"signal_share": "half"}, "between 0 and 1"),
        ({"first_step": "sd"}, 'first_step="ols" only'),
        ({"corection": "jackknife"}, "Did you mean 'correction'"),
        ({"tau": 2}, "tau must lie"),
        ({"compute": "cpu"}, "hq.Compute"),
        ({"compute": hq.Compute(checkpoint="draws")}, "checkpoint"),
        ({"unit": None}, "column of units"),
        ({"formula": "y ~ x + I(2 * x)"}, "can be fitted"),
        ({"formula": hq.Estimates([1, 2], [1, 1])}, "needs raw data"),
        ({"formula": hq.Panel.from_arrays(np.eye(3))}, "its own data"),
        ({"formula": "I(2 * x) ~ x", "signal_share": 0.5}, "fit perfectly"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(hq.InputError, match=message):
        run(data, **options)

"""What `hq.coverage` returns, shows and refuses."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.errors import holding_warnings, warn
from jaxhq.first_step import linear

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


def test_each_thread_holds_its_own_warnings():
    inside = threading.Barrier(2)

    def call(name):
        with holding_warnings() as held:
            inside.wait(30)
            warn(name, hq.InferenceWarning)
            inside.wait(30)
        return list(map(str, held))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, "ab")) == [["a"], ["b"]]


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning", "ignore::jaxhq.InferenceWarning")
@pytest.mark.parametrize("options", [{}, {"formula": "y ~ x | year", "weights": "w"}])
def test_units_in_several_stacks_are_planted_as_in_one(options, monkeypatch):
    rng = np.random.default_rng(0)
    lengths = np.r_[2, rng.integers(25, 31, 40), 190, 200, rng.integers(25, 31, 60)]
    firm, year = np.repeat(range(103), lengths), np.concatenate([range(n) for n in lengths])
    x, noise = rng.normal(size=(2, len(firm)))
    y = rng.normal(5, 1, 103)[firm] * x + noise + rng.normal(size=200)[year]
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y, "w": 1 + firm % 3})
    together = run(data, signal_share=0.5, samples=1, **options).attrs
    monkeypatch.setattr(linear, "ONE_STACK", 0)
    apart = run(data, signal_share=0.5, samples=1, **options).attrs
    assert apart["errors"] == together["errors"]
    assert apart["planted"]["x"] == pytest.approx(together["planted"]["x"], rel=0.05)
    exact = run(data, signal_share=1 - 1e-14, design="deterministic", terms="x", **options)
    assert exact["rmse"].max() < 1e-5 * exact.attrs["planted"]["x"]["sd"]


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

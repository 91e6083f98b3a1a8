"""The flags for pooled and derived terms, clusters, units' weights and moments."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhq as hq
from jaxhq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
KEYS = ["--unit", "id", "--time", "t"]
BY_UNIT = ["--cluster", "region", "--unit-weights", "size"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, (unit, period) = np.random.default_rng(0), np.indices((50, 16)).reshape(2, -1)
    z, age, shock, noise = rng.normal(size=(4, len(unit)))
    level, slope = rng.normal(size=(2, 50))[:, unit]
    data = pd.DataFrame({"id": unit, "t": 2000 + period, "z": z, "age": age, "x": 2 * z + shock})
    data = data.assign(y=level + slope * data["x"] + age + noise, size=1 + unit % 3)
    data["region"] = np.array(["NA", *"abcdefghijklmnopqrstuvwx"])[unit % 25]  # not missing
    data.to_csv("data.csv", index=False)
    return data


def run(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def printed(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments, "--draws", "0", "--out", "-").stdout))


def test_the_flags_reach_the_estimator(data):
    flags = ["--pooled", "age", "--derived", "sum = Intercept + x", "--derived", "twice=2 * x"]
    table = printed(
        "moments", "data.csv", "y ~ x", *KEYS, *BY_UNIT, *flags, "--moments", "sd, mean"
    )
    options = {"pooled": "age", "derived": {"sum": "Intercept + x", "twice": "2 * x"}}
    options |= {"cluster": "region", "unit_weights": "size", "moments": ["sd", "mean"]}
    assert_frame_equal(
        table, hq.moments("y ~ x", data, unit="id", time="t", draws=0, **options).tidy()
    )


@pytest.mark.parametrize("flags", [["age,I(z**2)"], ["age", "--pooled", "I(z**2)"]])
def test_pooled_terms_add_up(flags):
    job = ["moments", "data.csv", "y ~ x", *KEYS, "--pooled"]
    assert_frame_equal(printed(*job, *flags), printed(*job, "age + I(z**2)"))


def test_the_units_file_has_the_first_stage_and_the_summary_the_pooled_terms(data):
    flags = ["--pooled", "age", "--units", "units.csv", "--draws", "0"]
    text = run("moments", "data.csv", "y ~ [x ~ z]", *KEYS, *flags).stdout
    fit = hq.moments("y ~ [x ~ z]", data, unit="id", time="t", pooled="age", draws=0)
    assert_allclose(pd.read_csv("units.csv")["x_first_stage_f"], fit.first_stage["x"])
    assert f"age {fit.pooled.loc['age', 'estimate']:.3f}" in text


@pytest.mark.parametrize("units", [[], ["--unit", "id,region"]])
def test_estimates_take_their_clusters_and_weights_from_their_file(data, units):
    rows = data.groupby("id", as_index=False).first().assign(se=0.3)
    rows.to_csv("rows.csv", index=False)
    table = printed(
        "moments", "rows.csv", "--estimates", "y", "--std-errors", "se", *units, *BY_UNIT
    )
    given = hq.Estimates(rows[["y"]], rows[["se"]])
    fit = hq.moments(given, cluster=rows["region"], unit_weights=rows["size"], draws=0)
    assert_frame_equal(table, fit.tidy())


def test_a_wide_file_takes_them_from_its_columns_of_units(data):
    data.pivot(index=["id", "region", "size"], columns="t", values="y").to_csv("wide.csv")
    wide = ["moments", "wide.csv", "--wide", "periods", *BY_UNIT, "--unit"]
    expected = printed("moments", "data.csv", "y ~ 1", *KEYS, *BY_UNIT)
    assert_frame_equal(printed(*wide, "id,region,size"), expected)
    assert "Add --unit region" in run(*wide, "id", status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--derived", "x / 2"], "is not NAME=EXPRESSION"),
        (["--derived", "x == 2"], "is not NAME=EXPRESSION"),
        (["--derived", "a=x", "--derived", "a=2*x"], "defined twice"),
        (["--cluster", "region", "--cluster", "size"], "takes one column"),
        (["--moments", "skew"], "--moments takes 'mean'"),
        (["--cluster", "regoin"], "region"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    assert message in run("moments", "data.csv", "y ~ x", *KEYS, *flags, status=2).stderr


def test_estimates_take_no_pooled_terms():
    flags = ["--estimates", "y", "--std-errors", "size", "--pooled", "age"]
    assert "--pooled" in run("moments", "data.csv", *flags, status=2).stderr

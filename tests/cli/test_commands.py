import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import reference
from click.testing import CliRunner

import jaxhq as hq
from jaxhq.cli import main
from jaxhq.cli.check import TOLERANCE, cuda_advice, difference

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
JOB = ["quantiles", "data.csv", "y ~ a + b", "--unit", "id", "--time", "t", "--draws", "60"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, x = reference.regression()
    unit, period = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": period, "y": y.ravel()})
    data[["a", "b"]] = x[..., 1:].reshape(-1, 2)
    data.to_csv("data.csv", index=False)
    return data


def run(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def printed(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments, "--out", "-").stdout))


def expected(data, **options):
    return hq.quantiles("y ~ a + b", data, unit="id", time="t", draws=60, **options)


def test_flags_reach_the_estimator_and_the_table(data):
    flags = "--tau 0.1:0.3:0.1,0.75 --seed 4 --design cdqb --method hazen --memory 1GB"
    table = printed(*JOB, *flags.split(), "--level", "0.9", "--interval", "basic", "--null", "1")
    fit = expected(data, tau=[0.1, 0.2, 0.3, 0.75], seed=4, design="cdqb", method="hazen")
    pd.testing.assert_frame_equal(table, fit.tidy(0.9, "basic", null=1))


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        ("csv", pd.read_csv),
        ("xlsx", lambda path: pd.read_excel(path, engine="openpyxl")),
        ("parquet", pd.read_parquet),
        ("json", lambda path: pd.DataFrame(json.loads(path.read_text()))),
    ],
)
def test_tables_keep_their_numbers(data, suffix, read, tmp_path):
    assert "Stochastic design" in run(*JOB, "--out", f"table.{suffix}").stdout
    table = read(tmp_path / f"table.{suffix}")
    pd.testing.assert_frame_equal(table, expected(data).tidy(), rtol=1e-12, atol=1e-14)


@pytest.mark.filterwarnings("default::jaxhq.DataWarning")
def test_labels_stay_text(data, tmp_path):
    data.rename(columns={"a": "=A1&_|"}).to_csv("data.csv", index=False)
    job = [*JOB[:2], "y ~ `=A1&_|` + b", *JOB[3:], "--out"]
    for suffix in ("xlsx", "tex", "md"):
        run(*job, f"t.{suffix}")
    assert "apostrophe" in run(*job, "t.csv").stderr
    cells = [cell for cell in openpyxl.load_workbook("t.xlsx").active["A"] if "=" in cell.value]
    assert {(cell.value, cell.data_type) for cell in cells} == {("=A1&_|", "s")}
    assert r"=A1\&\_\textbar{} & 0.1 &" in (tmp_path / "t.tex").read_text()
    assert r"| =A1\&\_\| | 0.1 |" in (tmp_path / "t.md").read_text()
    assert "\n'=A1" in (tmp_path / "t.csv").read_text()


def test_the_plot_is_written(tmp_path):
    run(*JOB, "--plot", "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--tau", "50"], "between 0 and 1"),
        (["--tau", "a,b"], "not a list"),
        (["--time", "tt"], "Did you mean 't'"),
        (["--memory", "lots"], "2GB"),
        (["--level", "95"], "0.95"),
        (["--out", "table.doc"], ".xlsx"),
        (["--out", "nowhere/table.csv"], "folder does not exist"),
        (["--out", "data.csv"], "replace the data"),
        (["--plot", "figure.txt"], ".png"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(flags, words):
    result = run(*JOB, *flags, status=2)
    assert words in result.stderr and result.stderr.count("Error:") == 1
    assert not result.stdout


def test_a_bad_output_path_is_refused_before_the_data_are_read():
    result = run("quantiles", "absent.csv", *JOB[2:], "--out", "nowhere/t.csv", status=2)
    assert "folder" in result.stderr


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    assert "No space left" in run(*JOB, "--out", "table.csv", status=2).stderr
    assert (tmp_path / "table.csv").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "table.csv"}


def test_the_demo_says_that_it_is_simulated_and_draws(tmp_path):
    assert run("demo").stdout.startswith("Simulated data")
    assert (tmp_path / "jaxhq_demo.png").read_bytes().startswith(b"\x89PNG")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxhq", "quantiles", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"jax", "pandas", "matplotlib"}


def test_returns_with_a_file_of_factors(data):
    returns = data.pivot(index="t", columns="id", values="y").add_prefix("fund ")
    factors = data[data["id"] == 0].set_index("t")[["a", "b"]]
    returns.to_csv("returns.csv")
    factors[::-1].to_csv("factors.csv")
    job = ["quantiles", "returns.csv", "--regressors", "factors.csv", "--draws", "60"]
    fit = hq.quantiles(hq.Panel.from_wide(returns, factors), draws=60)
    pd.testing.assert_frame_equal(printed(*job), fit.tidy())
    excess = hq.Panel.from_wide(returns.sub(factors["b"], axis=0), factors, formula="a")
    table = printed(*job, "I(value - b) ~ a", "--draws", "0")
    pd.testing.assert_frame_equal(table, hq.quantiles(excess, draws=0).tidy())


def test_years_as_columns(data):
    data["t"] += 1990
    data.pivot(index="id", columns="t", values="y").to_csv("years.csv")
    flags = ["--wide", "periods", "--unit", "id", "--time", "year", "--draws", "0"]
    fit = hq.quantiles("diff(y) ~ t", data, unit="id", time="t", draws=0)
    table = printed("quantiles", "years.csv", "diff(value) ~ year", *flags)
    pd.testing.assert_frame_equal(table.replace("year", "t"), fit.tidy())


def test_estimates_from_a_file(data):
    fit = expected(data)
    pd.concat([fit.unit_estimates["a"], fit.unit_std_errors["a"].rename("se")], axis=1).to_csv(
        "e.csv"
    )
    flags = "--estimates a --std-errors se --unit id --correction analytic --draws 0 --at a=-1,1"
    model = hq.Estimates(fit.unit_estimates["a"], fit.unit_std_errors["a"])
    table = hq.distribution(model, at=[-1, 1], correction="analytic", draws=0).tidy(rearrange=True)
    found = printed("distribution", "e.csv", *flags.split(), "--rearrange")
    pd.testing.assert_frame_equal(found, table)


def test_resampling_flags(data):
    fit = hq.moments(
        "y ~ a + b",
        data,
        unit="id",
        time="t",
        draws=60,
        resampling=hq.Resampling(block=2, common=True),
    )
    table = printed("moments", *JOB[1:], "--block", "2", "--common", "--uniform", "--plot", "m.png")
    pd.testing.assert_frame_equal(table, fit.tidy(uniform=True))


@pytest.mark.parametrize(
    ("command", "flags", "options"),
    [
        ("rank-coefficients", "--x-star a=1 --m 20", {"x_star": {"a": 1}, "m": 20}),
        ("fe-quantreg", "--bootstrap time", {"bootstrap": "time"}),
        ("conditional-quantiles", "--given I(id%3)", {"given": "I(id%3)"}),
    ],
)
def test_the_neighbouring_estimators(data, command, flags, options):
    table = printed(command, *JOB[1:], "--tau", "0.4", *flags.split(), "--plot", "plot.png")
    estimator = getattr(hq, command.replace("-", "_"))
    fit = estimator("y ~ a + b", data, unit="id", time="t", draws=60, tau=0.4, **options)
    pd.testing.assert_frame_equal(table, fit.tidy())


def test_a_checkpoint_and_a_saved_result(data):
    for resumed in (0, 60):
        run(*JOB, "--checkpoint", "run", "--save", "fit", "--devices", "1")
        assert hq.load("fit").diagnostics["resumed_draws"] == resumed
    pd.testing.assert_frame_equal(hq.load("fit").tidy(), expected(data).tidy())
    assert "would replace" in run(*JOB, "--checkpoint", "new", "--save", "new", status=2).stderr
    assert "no jaxhq checkpoint" in run(*JOB, "--checkpoint", "data.csv", status=2).stderr


@pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")
@pytest.mark.parametrize(
    ("script", "advice"),
    [
        ("echo 'Tesla T4, 580.65.06, 7.5'", "jax[cuda13]"),
        ("echo 'Tesla T4, 550.54.15, 7.5'", "jax[cuda12]"),
        ("echo 'Tesla V100, 580.65.06, 7.0'", "jax[cuda12]"),
        ("exit 9", "driver"),
        ("true", "No NVIDIA GPU"),
    ],
)
def test_the_check_says_how_to_use_an_idle_gpu(script, advice, tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert advice in cuda_advice()


def test_the_check_tells_different_answers_apart(data):
    assert "jax " in run("check", "--quick").stdout
    assert difference(expected(data), expected(data)) == 0
    assert difference(expected(data, seed=1), expected(data)) > TOLERANCE


def test_auto_and_terms_reach_the_estimator(data):
    table = printed(*JOB, "--auto", "--terms", "b, a")
    fit = expected(data, correction="auto", resampling="auto", terms=["a", "b"])
    pd.testing.assert_frame_equal(table, fit.tidy())


def test_a_term_may_hold_a_comma():
    job = ["moments", "data.csv", "y ~ a + lag(b, 2)", *JOB[3:7], "--draws", "0"]
    assert set(printed(*job, "--terms", "lag(b, 2),a")["term"]) == {"a", "lag(b, 2)"}


def test_a_choice_cannot_be_both_stated_and_left_to_the_data():
    assert "itself" in run(*JOB, "--resampling", "auto", "--block", "2", status=2).stderr


@pytest.mark.parametrize(
    ("stated", "chosen"),
    [("--common", "--correction auto"), ("--correction analytic", "--resampling auto")],
)
def test_auto_chooses_what_is_not_stated(stated, chosen):
    job = (*JOB, *stated.split())
    assert run(*job, "--auto").stdout == run(*job, *chosen.split()).stdout


def test_the_halves_are_plotted_on_request():
    run(*JOB, "--plot", "halves.svg", "--plot-kind", "halves")
    assert "First half of the periods" in Path("halves.svg").read_text("utf-8")
    assert "Add --plot" in run(*JOB, "--plot-kind", "halves", status=2).stderr


@pytest.mark.parametrize(
    ("command", "estimator"), [(["coverage"], hq.quantiles), (["coverage", "moments"], hq.moments)]
)
def test_coverage_gives_the_librarys_table(data, command, estimator):
    flags = "--samples 3 --law skewed --signal-share 0.6 --terms a --seed 2 --auto"
    table = printed(*command, *JOB[1:], *flags.split())
    options = {"samples": 3, "law": "skewed", "signal_share": 0.6, "terms": "a", "seed": 2}
    options |= {"correction": "auto", "resampling": "auto", "draws": 60}
    own = hq.coverage(estimator, "y ~ a + b", data, unit="id", time="t", **options)
    pd.testing.assert_frame_equal(table, own)


def test_luck_and_shrink_give_the_librarys_tables(data):
    model, keys = JOB[1:7], {"unit": "id", "time": "t"}
    for flags, null in ((["--null", "mean"], "mean"), (["--null", "0.5"], 0.5), ([], 0)):
        fit = hq.luck("y ~ a + b", data, **keys, null=null, draws=60, resampling={"block": 2})
        table = printed("luck", *model, "--draws", "60", "--block", "2", "--uniform", *flags)
        pd.testing.assert_frame_equal(table, fit.tidy(uniform=True))
    table = printed("shrink", *model, "--null", "1", "--level", "0.9", "--plot", "a.png")
    pd.testing.assert_frame_equal(table, hq.shrink("y ~ a + b", data, **keys, null=1).tidy(0.9))
    assert 'or "mean"' in run("luck", *model, "--null", "median", status=2).stderr


def test_a_windows_console_gets_utf_8_and_formulas_as_typed(data, monkeypatch):
    data.rename(columns={"a": "Δa"}).to_csv("data.csv", index=False)
    job = [sys.executable, "-m", "jaxhq", *JOB[:2], "y ~ Δa", *JOB[3:], "--out", "-"]
    done = subprocess.run(job, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert "Δa,0.5" in done.stdout.decode()
    options = {}
    monkeypatch.setattr("click.Command.main", lambda command, **given: options.update(given))
    main.main()
    assert options == {"windows_expand_args": False}

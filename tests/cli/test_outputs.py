"""--report and --units."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxhq as hq
from jaxhq.cli import main
from jaxhq.cli.outputs import write_table

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning"
)
MODEL = ["data.csv", "y ~ x", "--unit", "store", "--unit", "brand", "--time", "t", "--draws", "60"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """The first unit's regressor is constant."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    store, brand, t = np.indices((10, 3, 20)).reshape(3, -1)
    x = np.where(store + brand == 0, 1, rng.normal(size=600))
    data = pd.DataFrame({"store": store, "brand": brand, "t": t, "x": x, "late": t >= 10})
    data.assign(y=store * x + rng.normal(size=600)).to_csv("data.csv", index=False)
    return hq.read("data.csv")


def run(command, *flags, status=0):
    result = CliRunner().invoke(main, [command, *MODEL, *flags], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize(
    ("suffix", "form"), [("tex", "latex"), ("html", "html"), ("md", "markdown"), ("txt", "text")]
)
def test_a_report_is_the_table_of_the_same_call(suffix, form, data):
    style = "--below std_error --stars --digits 4 --title Prices --label x=β=1 --level 0.9"
    run("quantiles", "--report", f"table.{suffix}", *style.split())
    fit = hq.quantiles("y ~ x", data, unit=["store", "brand"], time="t", draws=60)
    options = {"below": "std_error", "stars": True, "digits": 4, "title": "Prices", "level": 0.9}
    expected = getattr(hq.table(fit, {"x": "β=1"}, **options), f"as_{form}")()
    assert Path(f"table.{suffix}").read_text("utf-8").endswith(expected + "\n")


@pytest.mark.parametrize("command", ["quantiles", "luck", "shrink", "rank-coefficients"])
def test_units_have_their_own_estimates_or_the_reason_for_having_none(command, data):
    auto = [] if command == "rank-coefficients" else ["--auto"]
    run(command, *auto, "--units", "units.csv", "--report", "table.md")
    units = pd.read_csv("units.csv", index_col=["store", "brand"])
    assert len(units) == 30 and units["reason"].notna().sum() == 1
    assert "x" in units.loc[(0, 0), "reason"] and np.isnan(units.loc[(0, 0), "x"])
    rows = data[(data["store"] == 7) & (data["brand"] == 2)]
    x = np.column_stack([np.ones(20), rows["x"]])
    influence = np.linalg.pinv(x)
    residuals = rows["y"] - x @ influence @ rows["y"]
    expected = [
        influence[1] @ rows["y"],
        np.linalg.norm(influence[1] * residuals) * np.sqrt(20 / 18),
    ]
    np.testing.assert_allclose(units.loc[(7, 2), ["x", "x_std_error"]].astype(float), expected)
    assert "| Units (N) |  | 29 |" in Path("table.md").read_text("utf-8")


def test_units_by_group_and_fixed_effects():
    run("quantiles", "--by", "late", "--units", "units.csv", "--differences", "--report", "t.txt")
    units = pd.read_csv("units.csv")
    assert list(units.columns[:3]) == ["group", "store", "brand"] and len(units) == 60
    assert "True less False" in Path("t.txt").read_text("utf-8")
    run("fe-quantreg", "--tau", "0.5", "--units", "effects.csv")
    assert pd.read_csv("effects.csv")["effect_0.5"].notna().sum() == 30


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--report table.docx", "End it in .tex, .html, .md, .txt"),
        ("--units data.csv", "would replace the data"),
        ("--stars", "Add --report FILE"),
        ("--report t.md --label Size", "TERM=TEXT"),
    ],
)
def test_a_bad_request_is_refused(flags, message):
    assert message in run("quantiles", *flags.split(), status=2)


FORMULAS = ["=1+1", "-2+3", "+1+SUM(A1:A9)", "@x", "-", "-.5*A1", "-1e", "\t1", "\r=1", " =1"]
HARMLESS = ["-1", "+2.5", "-1e-3", "-.5", "a=b", "a\r=1", "(-1, 0]"]


@pytest.mark.parametrize("path", ["t.csv", "-"])
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_no_name_or_label_in_a_csv_file_is_a_formula(path, dtype, capsysbinary):
    labels = pd.Series([*FORMULAS, *HARMLESS, None], dtype=dtype)
    numbers = -np.random.default_rng(0).lognormal(size=len(labels))
    mixed = [-np.inf, -3, "-x", *[None] * (len(labels) - 3)]
    table = pd.DataFrame({"=id": labels, "-x": numbers, "-1": mixed})
    with pytest.warns(hq.DataWarning, match="apostrophe") as caught:
        write_table(table, path)
    written = capsysbinary.readouterr().out if path == "-" else Path(path).read_bytes()
    header, *rows = csv.reader(io.StringIO(written.decode(), newline=""))
    assert len(caught) == 1 and header == ["'=id", "'-x", "-1"]
    assert [row[0] for row in rows] == [*(f"'{label}" for label in FORMULAS), *HARMLESS, ""]
    assert [float(row[1]) for row in rows] == list(numbers)
    assert [row[2] for row in rows[:4]] == ["-inf", "-3", "'-x", ""]
    assert table["=id"].equals(labels)


def test_no_name_or_label_in_a_workbook_is_a_formula():
    write_table(pd.DataFrame({"=id": pd.Categorical(["=1+1", "-2+3"]), "@y": [-1, -2.5]}), "t.xlsx")
    cells = [cell for row in openpyxl.load_workbook("t.xlsx").active for cell in row]
    assert [cell.value for cell in cells] == ["=id", "@y", "=1+1", -1, "-2+3", -2.5]
    assert [cell.data_type for cell in cells] == [*"sssnsn"]


@pytest.mark.parametrize("command", ["quantiles", "luck", "shrink"])
def test_details_are_printed_on_request(command, data):
    short, full = run(command, "--auto"), run(command, "--auto", "--details")
    assert "See --details." in short and "because" not in short and "because" in full
    assert "prints no summary" in run(command, "--details", "--out", "-", status=2)


def test_the_density_is_drawn_on_request(data):
    run("quantiles", "--correction", "deconvolution", "--plot", "a.svg", "--plot-kind", "density")
    assert "pointwise band" in Path("a.svg").read_text("utf-8")

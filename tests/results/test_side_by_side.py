"""Fits side by side, and the other printed forms of a result."""

import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.results.markup import entry
from jaxhq.results.summary import cautions, least_p, p_text

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
ROOT = Path(__file__).parents[2]
AWKWARD = {
    "Intercept": 'R&D \\ 50% ~ [US$] #1 {x}_t^2 "q" $a$',
    "x": "<b>Mkt|RF</b> *s* `c` Łódź α 中",
}


@cache
def fit(estimator="quantiles", **options):
    rng = np.random.default_rng(0)
    firm, year = np.indices((120, 30)).reshape(2, -1)
    x = rng.normal(size=len(firm))
    y = rng.normal(size=120)[firm] + rng.normal(0, 0.4, 120)[firm] * x + rng.normal(0, 2, len(x))
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y, "large": firm >= 50})
    call = {"unit": "firm", "time": "year", "draws": 199} | options
    return getattr(hq, estimator)("y ~ x", data, **call)


def three():
    call = {"tau": (0.1, 0.5, 0.9), "design": "stochastic"}
    names = {"Plain & simple": None, "Jack_knife": "jackknife", "100% <auto>": "deconvolution"}
    return {name: fit(correction=correction, **call) for name, correction in names.items()}


class Cells(HTMLParser):
    """The text of an HTML table's cells, row by row, as a browser would read it."""

    def __init__(self, table):
        super().__init__()
        self.rows, self.tags = [], set()
        self.feed(table.as_html())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, text):
        if self.rows and self.rows[-1] and text != "\n":
            self.rows[-1][-1] += text

    def after(self, title):
        return next(row[2:] for row in self.rows if row[0] == title)


@pytest.mark.parametrize("below", ["interval", "std_error"])
def test_each_cell_has_the_numbers_of_tidy(below):
    rows = Cells(hq.table(three(), below=below, level=0.9, null=0.2, stars=True, digits=4)).rows
    assert rows[0] == ["", *three()]
    for column, own in enumerate(three().values(), 2):
        tidy = own.tidy(0.9, null=0.2)
        for place, row in enumerate(tidy.itertuples()):
            first, second = rows[2 + 2 * place : 4 + 2 * place]
            assert first[:2] == [row.term if row.tau == 0.1 else "", f"{row.tau:g}"]
            p_value = max(row.p_value, 0.01 if column == 3 and row.p_value < 0.005 else 0)
            stars = "*" * sum(p_value < bound for bound in (0.1, 0.05, 0.01))
            assert first[column].rstrip("*") == f"{row.estimate:.4f}"
            assert first[column].endswith(stars) and (row.p_value < 0.1) == ("*" in first[column])
            under = f"[{row.conf_low:.4f}, {row.conf_high:.4f}]"
            assert second[column] == (under if below == "interval" else f"({row.std_error:.4f})")


def test_the_foot_describes_each_group_and_design():
    cells = Cells(hq.table({"Sizes": fit(by="large", tau=0.5), "Luck": fit("luck", tau=0.9)}))
    assert cells.after("Units (N)") == ["50", "50", "70", "70", "120"]
    assert cells.after("Periods (T)") == ["30"] * 5 and cells.after("Draws") == ["199"] * 5
    assert cells.after("Design") == ["stochastic", "deterministic"] * 2 + [""]
    assert cells.after("Robust to correlation") == ["no"] * 4 + ["across units"]
    assert cells.after("Joint p, Intercept") == [""] * 4 + ["0.005"]
    assert Cells(hq.table(three())).after("Correction") == ["none", "jackknife", "deconvolution"]
    of_luck = "the entries are quantiles of the units' t statistics. Brackets hold the 95% band"
    assert f"Column (5): {of_luck} that luck alone" in cells.rows[-1][0]


def test_a_row_that_a_fit_lacks_is_blank():
    rows = Cells(hq.table([fit(tau=0.9), fit(tau=0.1)], terms="x", design="deterministic")).rows
    assert [[bool(cell) for cell in row[2:]] for row in rows[1:5:2]] == [[0, 1], [1, 0]]


def test_labels_stay_text():
    table = hq.table(three(), AWKWARD, title="<i>A</i> & B")
    cells = Cells(table)
    assert {row[0] for row in cells.rows} >= set(AWKWARD.values()) and not cells.tags & {"b", "i"}
    assert all(label in table.as_text() for label in AWKWARD.values())
    rows = [line for line in table.as_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {6}
    assert r"\<b\>Mkt\|RF\</b\> \*s\*" in table.as_markdown()
    assert r"R\&D \textbackslash{} 50\%" in table.as_latex()


def test_a_serious_check_is_a_note_in_a_readers_words():
    plain = three()["Plain & simple"]
    assert 'correction="deconvolution"' in str(plain).replace("\n  ", " ")
    assert re.search(r"Columns? \(1\).*: the estimates may be biased", hq.table(three()).as_latex())
    assert "biased" not in hq.table(three()["100% <auto>"]).as_text()
    for latex in (hq.table(plain).as_latex(), plain.summary().as_latex()):
        assert "may be biased" in latex and not re.search(r"correction=|hq\.", latex)


def test_every_check_has_words_for_a_reader():
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "jaxhq").rglob("*.py"))
    names = set(re.findall(r'Check\(\s*"(\w+)"', source))
    for path in (ROOT / "jaxhq/checks").glob("*.py"):  # where a check's name is set apart
        names |= set(re.findall(r'(?i)\bname(?:, \w+)? = "(\w+)"', path.read_text("utf-8")))
    assert len(names) > 15
    for name in names:
        (note,) = cautions({"checks": {name: {"serious": True}}})
        assert not note.startswith("A check of"), name


@pytest.mark.parametrize(
    ("p_value", "draws", "interval", "text"),
    [
        (0, 999, "symmetric", "<0.001"),
        (0, 199, "symmetric", "<0.005"),
        (0, 199, "percentile", "<0.010"),
        (0, 60, "symmetric", "<0.017"),
        (1e-9, 0, "normal", "<0.001"),
        (0.032, 999, "basic", "0.032"),
    ],
)
def test_a_printed_p_value_is_no_smaller_than_the_draws_can_show(p_value, draws, interval, text):
    assert p_text(p_value, least_p(draws, interval)) == text


def test_few_draws_give_neither_a_zero_nor_three_stars():
    few = fit(tau=0.9, terms="Intercept", draws=39)
    assert few.tidy()["p_value"].max() == 0
    assert "<0.025" in str(few) and "0.000" not in str(few)
    assert Cells(hq.table(few, stars=True)).rows[2][2].count("*") == 2


def test_a_summary_leads_with_the_finding_and_then_any_warning():
    plain = three()["Plain & simple"]
    _, finding, warning, *_ = str(plain).split("\n\n")
    assert finding.startswith("Intercept") and f"{plain.params['x'][0.1]:.3f} at tau 0.1" in finding
    assert warning.startswith("Warning") and "deconvolution" in warning


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/released/stored/*.result")), ids=str)
def test_stored_results_go_into_tables(path):
    stored = hq.load(path)
    cells = Cells(hq.table({"Old": stored}, digits=5))
    first = next(row for row in cells.rows if row[0])  # the head has nothing in that column
    estimates = stored.tidy()["estimate"]  # a table of shrunk units begins with the highest
    assert first[2] == f"{estimates.max() if 'shrink' in path.name else estimates[0]:z.5f}"
    assert (
        cells.after("Draws")[0] == str(len(stored.replicates) or "none")
        and "Warning" not in cells.rows[-1]
    )


def test_a_long_table_is_split_between_terms():
    latex = hq.table(fit(tau=tuple(np.arange(1, 20) / 20)), title="Long").as_latex()
    first, second = latex.split("\n\n")
    assert "Intercept &" in first and "\nx & 0.05" in second and "(continued)" in second
    assert latex.count(r"\caption") == latex.count("Units (N)") == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_pdflatex_compiles_it(packages, tmp_path):
    tables = [hq.table(three(), AWKWARD, stars=True, title=AWKWARD["Intercept"]), fit().summary()]
    tables.append(hq.table([fit(tau=tuple(np.arange(1, 20) / 20))] * 3, title="Wide and long"))
    body = "\n".join(table.as_latex() for table in tables)
    page = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(page + body + r"\end{document}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull" not in log and b"too large" not in log


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hq.table({}), "fits by name"),
        (lambda: hq.table({"A": fit().tidy()}), "not a DataFrame"),
        (lambda: hq.table(fit(), terms="X"), "No fit has the term 'X'"),
        (lambda: hq.table(three(), design="deterministic"), "has no deterministic design"),
        (lambda: hq.table(fit(), below="se"), "below"),
        (lambda: hq.table(fit(), ["a", "b"]), "labels must be a dict"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hq.InputError, match=message):
        call()


def test_a_misspelt_label_warns():
    with pytest.warns(hq.DataWarning, match="Did you mean 'Intercept'"):
        hq.table(fit(), {"intercept": "Alpha", "x": "Size"})


def specifications():
    firm, year = np.indices((30, 12)).reshape(2, -1)
    x, y, w = np.random.default_rng(0).uniform(1, 2, (3, len(firm)))
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y, "w": w})
    call = {"unit": "firm", "time": "year", "tau": 0.5, "draws": 19, "design": "stochastic"}
    return [
        hq.quantiles("y ~ I(x>1.1) + w | year", data, terms="I(x>1.1)", **call),
        hq.quantiles("log(y) ~ log(x)", data, terms="log(x)", weights="w", **call),
    ]


@pytest.mark.filterwarnings("ignore:Left out:jaxhq.DataWarning")
def test_the_foot_tells_specifications_apart_and_one_label_shares_its_rows():
    labels = {"I(x>1.1)": "Size", "log(x)": "Size", "y": "Sales"}
    lines = hq.table(specifications(), labels).as_markdown().splitlines()
    assert "| Outcome |  | Sales | log(y) |" in lines
    assert "| Time effects |  | yes | no |" in lines and "| Weights |  | no | rows |" in lines
    assert len(lines[2].split()) == 9 and lines[4].startswith("| Outcome")
    assert not re.search("Outcome|Time effects|Weights|Clusters|Null", hq.table(three()).as_text())


def test_terms_of_one_fit_with_one_label_stay_apart():
    table = hq.table(fit(tau=0.5, design="stochastic"), {"x": "A", "Intercept": "A"})
    assert table.as_text().count("[") == 2


def test_two_designs_are_named_at_the_head_and_luck_gives_its_null():
    lines = hq.table([fit(tau=0.5), fit("luck", null="mean")]).as_markdown().splitlines()
    assert "| stochastic (1) | deterministic (2) | (3) |" in lines[0]
    assert "| Null |  |  |  | all equal |" in lines


@pytest.mark.parametrize(
    ("numbers", "printed"),
    [
        ((-2.1e-4, 3e-5, -2.7e-4, -1.5e-4, 0), ("-0.00021", "0.000030", "[-0.00027, -0.00015]")),
        ((1e-9, 6e-10, -2e-10, 2.2e-9, 0.09), ("1.0e-09", "6.0e-10", "[-2.0e-10, 2.2e-09]")),
        ((0.25, 0.12, 4e-4, 0.5, np.nan), ("0.250", "0.120", "[0.00040, 0.500]")),
        ((-1e-4, 0.1, -0.2, 0.2, 0.9), ("0.000", "0.100", "[-0.200, 0.200]")),
        ((2, 1e-16, 2, 2, 0), ("2.000", "0.000", "[2.000, 2.000]")),
        ((0, 0, 0, np.inf, 0), ("0.000", "0.000", "[0.000, inf]")),
    ],
)
def test_only_a_finding_that_would_round_to_zero_gets_more_digits(numbers, printed):
    assert entry("z.3f", *numbers) == printed


@pytest.mark.parametrize("scale", [-1e-4, 1e-11])
def test_a_significant_entry_keeps_its_sign_and_its_error_in_every_form(scale):
    slopes = scale * np.random.default_rng(0).normal(2, 0.2, 200)
    given = hq.Estimates(slopes, np.full(200, abs(scale) / 50))
    own = hq.quantiles(given, tau=0.5, draws=0, design="stochastic")
    table = hq.table(own, stars=True, digits=3, below="std_error")
    estimate, error = (row[2] for row in Cells(table).rows[1:3])
    shown = [float(estimate.removesuffix("***")), float(error.strip("()"))]
    assert shown == pytest.approx(own.tidy().loc[0, ["estimate", "std_error"]], rel=0.05, abs=0)
    for text in (table.as_text(), table.as_latex(), table.as_markdown()):
        assert error in text and estimate.strip("-*") in text

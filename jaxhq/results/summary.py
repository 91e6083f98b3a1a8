"""A result's summary, for the terminal, a notebook or a paper: the finding, then any warnings."""

import html
import textwrap
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.errors import counted
from jaxhq.results import markup, reader_notes
from jaxhq.results.findings import Findings
from jaxhq.results.headline import headlines
from jaxhq.results.intervals import Inference
from jaxhq.results.latex_text import latex_text
from jaxhq.results.numbers_text import least_p, number_format, p_text

WIDTH = 100  # characters
DISAGREE = 1.3  # an interval's width over that which its standard error implies, or the inverse
_WHY_THEY_DISAGREE = (
    "Some intervals are not what their standard errors would give, because they come from the "
    "draws themselves, which are skewed or off centre there. Go by the interval and the p-value."
)


class Summary:
    """Prints as text and shows in a notebook as HTML; see also `as_latex`."""

    def __init__(
        self,
        found: Findings,
        finding: Sequence[str],
        table: markup.Table,
        key: Sequence[str],  # how to read the table
    ) -> None:
        facts = found.diagnostics
        self._title, self._finding, self._table = found.title, finding, table
        self._warnings = [note for note in found.notes if note.startswith("Warning")]
        parts = [facts, *facts.get("groups", {}).values()]
        messages = tuple(check["message"] for part in parts for check in part["checks"].values())
        others = [note for note in found.notes if note not in self._warnings]
        self._checks = [note for note in others if note.endswith(messages)]
        self._data = _about_the_data(facts)
        self._notes = [*key, *(note for note in others if note not in self._checks)]
        self._cautions = reader_notes.cautions(facts)

    def _above(self) -> list[Sequence[str]]:
        return [part for part in (self._finding, self._warnings, self._data) if part]

    def _below(self) -> list[Sequence[str]]:
        checks = ["Checks that raise no warning:", *(f"- {check}" for check in self._checks)]
        return [self._notes, checks] if self._checks else [self._notes]

    def as_text(self) -> str:
        def paragraph(lines: Sequence[str]) -> str:
            wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            return "\n".join(map(wrapper.fill, lines))

        above, below = (
            "\n\n".join(map(paragraph, part)) for part in (self._above(), self._below())
        )
        return f"{self._title}\n\n{above}\n\n{markup.as_text(self._table)}\n{below}"

    def as_html(self) -> str:
        above, below = (
            "\n".join("<p>" + "<br>\n".join(map(html.escape, lines)) + "</p>" for lines in part)
            for part in (self._above(), self._below())
        )
        title = f"<p><b>{html.escape(self._title)}</b></p>"
        return markup.html_block(f"{title}\n{above}\n{markup.as_html(self._table)}\n{below}")

    def as_latex(self) -> str:
        """For the paper's reader: it has no advice on the call, and needs no package."""
        tests = [line for line in self._finding if "est that" in line]
        notes = [note for note in self._notes if "hq." not in note]
        data = [
            line.replace(" (see dropped)", "").replace(" (see --units)", "") for line in self._data
        ]
        lines = "\n".join(map(latex_text, (*data, *tests, *notes, *self._cautions)))
        tabular = markup.latex_fitted(markup.as_latex(self._table))
        return (
            f"\\begin{{table}}\n\\centering\\footnotesize\n"
            f"\\caption{{{latex_text(self._title)}}}\n{tabular}\n"
            f"\\par\\smallskip\\raggedright\n{lines}\n\\end{{table}}"
        )

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def summarise(
    found: Findings,
    inference: Inference,
    interval: str,
    kind: str,
    level: float | None,
    null: float,
) -> Summary:
    """`interval` says in words what `inference` holds, such as "95% symmetric intervals".

    `kind` is that of the intervals, and `level` their coverage unless they are a band.
    """
    facts = found.diagnostics
    designs = list(found.keys["design"].unique()) if "design" in found.keys else []
    source = "plug-in standard errors"
    if kind == found.interval == "normal" and found.std_error is not None:
        source = "the deconvolution's standard errors"
    elif facts["draws"]:
        source = f"{facts['draws']:,} draws with seed {facts['seed']}"
    key = [f"The table has {interval} from {source}, and p tests against {null:g}."]
    if level is not None and found.freedom is None and _disagree(inference, level):
        key.append(_WHY_THEY_DISAGREE)
    key += [reader_notes.DESIGNS[design] for design in designs]
    table = _table(found.keys, inference, designs, least_p(len(found.replicates), kind))
    return Summary(found, headlines(found, inference), table, key)


def _disagree(inference: Inference, level: float) -> bool:
    """Whether some interval is far from the estimate plus or minus a multiple of its error."""
    normal = NormalDist().inv_cdf((1 + level) / 2) * inference.std_error
    arms = np.array(
        [inference.conf_high - inference.estimate, inference.estimate - inference.conf_low]
    )
    return bool(((arms > DISAGREE * normal) | (DISAGREE * arms < normal)).any())


def _table(
    keys: pd.DataFrame, inference: Inference, designs: list[str], least: float
) -> markup.Table:
    """A row for each estimate, with its designs side by side. No p-value shows below `least`."""
    sides = max(len(designs), 1)
    labels = keys.drop(columns="design", errors="ignore").iloc[::sides]
    label_columns = labels.shape[1]
    estimate, error, low, high, p_value = (a.reshape(len(labels), sides) for a in inference)

    rows = [
        [f"{v:g}" if isinstance(v, float) else str(v) for v in row] for row in labels.to_numpy()
    ]
    for curve in labels.groupby(list(labels.columns[:-1]), sort=False).indices.values():
        shown = number_format(estimate[curve], error[curve])
        for i in curve:
            if i != curve[0]:  # only a curve's first row names it
                rows[i][: label_columns - 1] = [""] * (label_columns - 1)
            rows[i].append(f"{estimate[i, 0]:{shown}}")
            for j in range(sides):
                edges = f"[{low[i, j]:{shown}}, {high[i, j]:{shown}}]"
                rows[i] += [f"{error[i, j]:{shown}}", edges, p_text(p_value[i, j], least)]
    header = [*labels.columns, "estimate", *["std err", "interval", "p"] * sides]
    left = [place < label_columns for place in range(len(header))]
    groups = [markup.Heading(design, 3) for design in designs]
    if groups:
        groups.insert(0, markup.Heading("", label_columns + 1))
    return markup.Table(header, rows, left, groups)


def _about_the_data(facts: dict[str, Any]) -> list[str]:
    sizes = f"{facts['units']:,} units"
    if "rows" in facts:
        span = sorted({facts["min_periods"], facts["max_periods"]})
        sizes += f", {' to '.join(f'{n:,}' for n in span)} periods each, {facts['rows']:,} rows"
    lost = []
    if facts.get("rows_left_out"):
        lost.append(f"{counted(facts['rows_left_out'], 'row')} with missing values")
    if facts.get("units_dropped"):
        lost.append(
            f"{counted(facts['units_dropped'], 'unit')} (see {either('dropped', '--units')})"
        )
    periods = [f"Periods: {facts['periods_read']}."] if "periods_read" in facts else []
    return [f"{sizes}. Left out: {' and '.join(lost)}." if lost else f"{sizes}.", *periods]

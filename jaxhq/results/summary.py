"""A result's summary, for the terminal, a notebook or a paper."""

import html
import math
import textwrap
from dataclasses import dataclass

import numpy as np

from jaxhq.results import markup
from jaxhq.results.findings import Findings
from jaxhq.results.intervals import Inference

_MEANINGS = {
    "stochastic": "Stochastic design: the units are a sample, and the target is their population.",
    "deterministic": "Deterministic design: these units are the whole population; only their "
    "estimates are noisy.",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text and shows in a notebook as HTML; see also `as_latex`."""

    _title: str
    _facts: tuple[str, ...]
    _table: markup.Table
    _notes: tuple[str, ...]

    def as_text(self) -> str:
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes]
        return "\n".join([self._title, *self._facts, "", markup.as_text(self._table), *notes])

    def as_html(self) -> str:
        facts, notes = (
            "<br>\n".join(map(html.escape, part)) for part in (self._facts, self._notes)
        )
        # These classes keep MathJax from reading the text between two dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">\n<p><b>{html.escape(self._title)}</b>'
            f"<br>\n{facts}</p>\n{markup.as_html(self._table)}\n<p>{notes}</p>\n</div>"
        )

    def as_latex(self) -> str:
        notes = "\n".join(markup.latex_text(line) for line in (*self._facts, *self._notes))
        return (
            f"\\begin{{table}}\n\\centering\\footnotesize\n"
            f"\\caption{{{markup.latex_text(self._title)}}}\n{markup.as_latex(self._table)}\n"
            f"\\par\\smallskip\\raggedright\n{notes}\n\\end{{table}}"
        )

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def summarise(found: Findings, inference: Inference, interval: str, null: float) -> Summary:
    """`interval` says in words what `inference` holds, such as "95% symmetric intervals"."""
    keys, facts = found.keys, found.diagnostics
    designs = list(keys["design"].unique()) if "design" in keys else []
    labels = keys.drop(columns="design", errors="ignore").iloc[:: len(designs) or 1]
    estimate, error, low, high, p_value = (a.reshape(len(labels), -1) for a in inference)

    rows = [
        [f"{v:g}" if isinstance(v, float) else str(v) for v in row] for row in labels.to_numpy()
    ]
    for curve in labels.groupby(list(labels.columns[:-1]), sort=False).indices.values():
        shown = _number_format(estimate[curve], error[curve])
        for i in curve:
            if i != curve[0]:
                rows[i][: labels.shape[1] - 1] = [""] * (labels.shape[1] - 1)
            rows[i].append(f"{estimate[i, 0]:{shown}}")
            for j in range(estimate.shape[1]):
                edges = f"[{low[i, j]:{shown}}, {high[i, j]:{shown}}]"
                rows[i] += [f"{error[i, j]:{shown}}", edges, f"{p_value[i, j]:.3f}"]
    header = [*labels.columns, "estimate", *["std err", "interval", "p"] * estimate.shape[1]]
    left = [place < labels.shape[1] for place in range(len(header))]
    groups = [("", labels.shape[1] + 1), *((design, 3) for design in designs)] if designs else []

    source = "plug-in standard errors"
    if facts["draws"]:
        source = f"{facts['draws']:,} draws with seed {facts['seed']}"
    lines = (_sizes(facts), f"{interval} from {source}; p tests against {null:g}.")
    notes = (*(_MEANINGS[design] for design in designs), *found.notes)
    return Summary(found.title, lines, markup.Table(header, rows, left, groups), notes)


def _sizes(facts: dict[str, int]) -> str:
    sizes = f"{facts['units']:,} units"
    if "rows" in facts:
        span = sorted({facts["min_periods"], facts["max_periods"]})
        sizes += f", {' to '.join(f'{n:,}' for n in span)} periods each, {facts['rows']:,} rows"
    lost = [
        f"{facts[name]:,} {noun}{'s' * (facts[name] > 1)} {why}"
        for name, noun, why in (
            ("rows_left_out", "row", "with missing values"),
            ("units_dropped", "unit", "(see dropped)"),
        )
        if facts.get(name)
    ]
    return sizes + (f". Left out: {' and '.join(lost)}." if lost else ".")


def _number_format(estimate: np.ndarray, std_error: np.ndarray) -> str:
    """Enough decimals for three digits of the largest estimate and two of a standard error."""
    sizes = ((np.abs(estimate).max(), 2), (np.median(std_error), 1))
    wanted = [digits - math.floor(math.log10(size)) for size, digits in sizes if 0 < size < np.inf]
    decimals = max(wanted, default=3)
    return f"z.{max(decimals, 0)}f" if -7 < decimals < 8 else "z.3e"

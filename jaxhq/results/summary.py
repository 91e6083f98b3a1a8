"""A result in words, for the terminal, a notebook or a paper: the finding, then any warnings.

It is short unless the details are asked for. Its rules for printing numbers serve `hq.table` too.
"""

import html
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.errors import counted
from jaxhq.results import markup
from jaxhq.results.findings import Findings, tables_by_group
from jaxhq.results.inference import Inference, joint_p_values
from jaxhq.results.markup import latex_text
from jaxhq.results.method_notes import (
    DESIGNS,
    cautions,
    checks_line,
    has_passed,
    in_a_list,
    method_line,
)
from jaxhq.results.moments import CORRELATION, SD, Ranges

_WIDTH = 100  # characters
_WRAPPER = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
BLANK = "-"  # for a number that does not exist
_DISAGREE = 1.3  # an interval's width over that which its standard error implies, or the inverse
_WHY_THEY_DISAGREE = (
    "Some intervals are not what their standard errors would give, because they come from the "
    "draws themselves, which are skewed or off centre there. Go by the interval and the p-value."
)
_GO_BY_THE_INTERVALS = "Draws are skewed or off centre: go by the intervals."
_TARGETS = {
    "stochastic": "Stochastic design: the units are a sample.",
    "deterministic": "Deterministic design: the units are the population.",
}
# These checks say what was done to the data or to the table, so the short summary has them too.
_ALWAYS_TOLD = ("informing_units", "falling_curve", "correlation_beyond_one")

Paragraphs: TypeAlias = list[Sequence[str]]  # each has one or more lines


class Key(NamedTuple):
    """How to read a summary's table."""

    short: Sequence[str]
    full: Sequence[str]


class Summary:
    """Prints as text and shows in a notebook as HTML; see also `as_latex`."""

    def __init__(
        self,
        found: Findings,
        finding: Sequence[str],
        table: markup.Table,
        key: Key,
        *,
        details: bool,
        is_a_test: bool = False,  # then a paper's table prints the finding too
    ) -> None:
        self._found, self._finding, self._table = found, finding, table
        self._key, self._details = key, details
        self._tests = finding if is_a_test else []
        self._warnings = [note for note in found.notes if note.startswith("Warning")]
        others = [note for note in found.notes if note not in self._warnings]

        facts = found.diagnostics
        parts = facts.get("groups", {"": facts}).values()
        checks = [named for part in parts for named in part["checks"].items()]

        def notes_of(wanted: Callable[[str, dict[str, Any]], bool]) -> list[str]:
            messages = tuple(check["message"] for name, check in checks if wanted(name, check))
            return [note for note in others if note.endswith(messages)]

        self._passed = notes_of(has_passed)
        self._noted = notes_of(lambda name, check: not has_passed(name, check))
        self._notes = [note for note in others if note not in (*self._passed, *self._noted)]
        self._remarks = [*facts.get("remarks", ()), *notes_of(lambda name, _: name in _ALWAYS_TOLD)]
        # These name flags or arguments, and so are made while it is known who is reading.
        dropped = _about_the_data(facts, f" (see {either('dropped', '--units')})")
        where_pooled = either(" (see pooled)", " (--save keeps them)")
        most = _MOST_TOLD if details else _MOST_TOLD // 2
        self._data = [*dropped, *_about_the_model(found, where_pooled, most)]
        self._more = f"See {either('summary(details=True)', '--details')}."

    def _above(self) -> Paragraphs:
        data = self._data if self._details else _packed(self._data)
        return [part for part in (self._finding, self._warnings, data) if part]

    def _in_short(self) -> Paragraphs:
        method, facts = self._found.method, self._found.diagnostics
        key = _packed([*self._key.short, *self._remarks])
        return [[*key, method_line(method, facts), f"{checks_line(facts)} {self._more}"]]

    def _in_full(self) -> Paragraphs:
        lists = {"Checks passed:": self._passed, "Also noted:": self._noted}
        listed = [[head, *(f"- {line}" for line in own)] for head, own in lists.items() if own]
        return [[*self._key.full, *self._notes], *listed]

    def as_text(self) -> str:
        def paragraph(lines: Sequence[str]) -> str:
            return "\n".join(map(_WRAPPER.fill, lines))

        notes = self._in_full() if self._details else self._in_short()
        above, below = ("\n\n".join(map(paragraph, part)) for part in (self._above(), notes))
        gap = "\n" if self._table.groups else "\n\n"  # the designs' headings set a table apart
        return f"{self._found.title}\n\n{above}{gap}{markup.as_text(self._table)}\n{below}"

    def as_html(self) -> str:
        """The short summary also holds the details, folded away."""
        above, short, full = (
            "\n".join("<p>" + "<br>\n".join(map(html.escape, lines)) + "</p>" for lines in part)
            for part in (self._above(), self._in_short(), self._in_full())
        )
        folded = f"{short}\n<details><summary>Details</summary>\n{full}\n</details>"
        title = f"<p><b>{html.escape(self._found.title)}</b></p>"
        below = full if self._details else folded
        return markup.html_block(f"{title}\n{above}\n{markup.as_html(self._table)}\n{below}")

    def as_latex(self) -> str:
        """For the paper's reader: it has no advice on the call, and needs no package."""
        found, facts = self._found, self._found.diagnostics
        data = [*_about_the_data(facts, ""), *_about_the_model(found, "", _MOST_TOLD)]
        notes = [n for n in (*self._key.full, *self._notes) if "hq." not in n and "jaxhq " not in n]
        lines = "\n".join(map(latex_text, (*data, *self._tests, *notes, *cautions(facts))))
        tabular = markup.latex_fitted(markup.as_latex(self._table))
        return (
            f"\\begin{{table}}\n\\centering\\footnotesize\n"
            f"\\caption{{{latex_text(found.title)}}}\n{tabular}\n"
            f"\\par\\smallskip\\raggedright\n{lines}\n\\end{{table}}"
        )

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _packed(sentences: Sequence[str]) -> list[str]:
    """Each follows on the last one's line, unless that would break one that could stand whole."""
    lines: list[str] = []
    for sentence in re.split(r"(?<=;) |\n", "\n".join(sentences)):  # or a clause of one
        room = _WIDTH - len(_WRAPPER.wrap(lines[-1])[-1]) if lines else 0
        if lines and not room <= len(sentence) <= _WIDTH:
            lines[-1] += f" {sentence}"
        else:
            lines.append(sentence)
    return lines


def summarise(
    found: Findings,
    inference: Inference,
    interval: str,
    kind: str,
    level: float | None,
    null: float,
    *,
    details: bool,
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
    full = [f"The table has {interval} from {source}, and p tests against {null:g}."]
    short = [f"{interval.rstrip(',')}; p tests against {null:g}."]
    if level is not None and found.freedom is None and _disagree(found, inference, level):
        full.append(_WHY_THEY_DISAGREE)
        short.append(_GO_BY_THE_INTERVALS)
    if designs:
        short.append(" ".join(_TARGETS[design] for design in designs))
    key = Key(short, [*full, *(DESIGNS[design] for design in designs)])
    table = _table(found.keys, inference, designs, least_p(len(found.replicates), kind))
    if found.method == "differences":
        return Summary(found, _joint_tests(found), table, key, details=details, is_a_test=True)
    return Summary(found, _headlines(found, inference), table, key, details=details)


def _disagree(found: Findings, inference: Inference, level: float) -> bool:
    """Whether some interval is far from the estimate plus or minus a multiple of its error."""
    normal = NormalDist().inv_cdf((1 + level) / 2) * inference.std_error
    arms = np.array(
        [inference.conf_high - inference.estimate, inference.estimate - inference.conf_low]
    )
    far = (arms > _DISAGREE * normal) | (_DISAGREE * arms < normal)
    return bool((far & ~np.any(Ranges.of(found), axis=0)).any())  # a range bends its intervals


def _table(
    keys: pd.DataFrame, inference: Inference, designs: list[str], least: float
) -> markup.Table:
    """A row for each estimate, with its designs side by side. No p-value shows below `least`."""
    sides = max(len(designs), 1)
    labels = keys.drop(columns="design", errors="ignore").iloc[::sides]
    label_columns = labels.shape[1]
    numbers = [a.reshape(len(labels), sides) for a in inference]
    estimate, error, *_, p_value = numbers

    rows = [
        [f"{v:g}" if isinstance(v, float) else str(v) for v in row] for row in labels.to_numpy()
    ]
    for curve in labels.groupby(list(labels.columns[:-1]), sort=False).indices.values():
        formats = curve_formats(labels.iloc[curve, -1], estimate[curve], error[curve])
        for i, shown in zip(curve, formats, strict=True):
            if i != curve[0]:  # only a curve's first row names it
                rows[i][: label_columns - 1] = [""] * (label_columns - 1)
            if np.isnan(estimate[i, 0]):
                rows[i] += [BLANK] * (1 + 3 * sides)
                continue
            entries = [markup.entry(shown, *(a[i, j] for a in numbers)) for j in range(sides)]
            rows[i].append(max((entry.estimate for entry in entries), key=len))
            for entry, p in zip(entries, p_value[i], strict=True):
                rows[i] += [entry.std_error, entry.interval, p_text(p, least)]
    header = [*labels.columns, "estimate", *["std err", "interval", "p"] * sides]
    left = [place < label_columns for place in range(len(header))]
    groups = [markup.Heading(design, 3) for design in designs]
    if groups:
        groups.insert(0, markup.Heading("", label_columns + 1))
    return markup.Table(header, rows, left, groups)


def _about_the_data(facts: dict[str, Any], where_dropped: str) -> list[str]:
    sizes = f"{facts['units']:,} units"
    if "rows" in facts:
        span = sorted({facts["min_periods"], facts["max_periods"]})
        sizes += f", {' to '.join(f'{n:,}' for n in span)} periods each, {facts['rows']:,} rows"
    lost = []
    if facts.get("rows_left_out"):
        lost.append(f"{counted(facts['rows_left_out'], 'row')} with missing values")
    if facts.get("units_dropped"):
        lost.append(counted(facts["units_dropped"], "unit") + where_dropped)
    periods = [f"Periods: {facts['periods_read']}."] if "periods_read" in facts else []
    lines = [f"{sizes}. Left out: {' and '.join(lost)}." if lost else f"{sizes}.", *periods]
    lines += map(rows_that_met, facts.get("conditions", ()))
    if joined := facts.get("characteristics"):
        lines.append(
            f"The characteristics are known for {joined['kept']:,} of {joined['of']:,} units."
        )
    return lines


def rows_that_met(condition: dict[str, Any]) -> str:
    """A condition either keeps some rows, or parts them into two groups."""
    text, rows = condition["condition"], condition["of"]
    if "kept" in condition:
        return f"The condition {text} kept {condition['kept']:,} of {rows:,} rows."
    return f"The condition {text} holds in {condition['met']:,} of {rows:,} rows."


def _about_the_model(found: Findings, where_pooled: str, most_pooled: int) -> list[str]:
    """A line for each of the parts that only some models have."""
    facts, lines = found.diagnostics, []
    if "unit_weights" in facts:
        lines.append(f"Units are weighted by {facts['unit_weights']}.")
    if "cluster" in facts:
        count = f" ({facts['clusters']:,} clusters)" if "clusters" in facts else ""
        lines.append(f"Clustered by {facts['cluster']}{count}.")
    if "derived" in facts:
        listed = "; ".join(f"{name} = {formula}" for name, formula in facts["derived"].items())
        lines.append(f"Derived: {listed}.")
    for label, own in tables_by_group(found) if _OF_A_MODEL & set(found.tables) else ():
        where = "" if label is None else f" where {facts['by']} is {label}"
        if len(pooled := own.tables.get("pooled", ())):
            listed = _pooled_terms(pooled, where_pooled, most_pooled)
            lines.append(f"Pooled terms{where}, with standard errors: {listed}.")
        if "first_stage" in own.tables:
            medians = own.tables["first_stage"].median().items()
            listed = ", ".join(f"{median:,.1f} for {term}" for term, median in medians)
            lines.append(f"Median first-stage F{where}: {listed}.")
    return lines


def _pooled_terms(pooled: pd.DataFrame, where_all: str, most: int) -> str:
    """The first few. A factor may have thousands of levels, so those come after the others."""
    levels = pooled.index.astype(str).str.endswith("]")
    parts = []
    for term, row in pooled.iloc[np.argsort(levels, kind="stable")[:most]].iterrows():
        estimate, error = row["estimate"], row["std_error"]
        shown = number_format(np.array([estimate]), np.array([error]))
        parts.append(f"{term} {estimate:{shown}} ({error:{shown}})")
    if len(pooled) > most:
        parts.append(f"and {len(pooled) - most:,} more{where_all}")
    return ", ".join(parts)


_OF_A_MODEL = {"pooled", "first_stage"}
_MOST_TOLD = 6  # curves, or pooled terms; a table has the others

_SUBJECTS = {
    "quantiles": "the quantile across units",
    "conditional_quantiles": "its effect on the quantile",
    "rank_coefficients": "the coefficient of the unit at that rank",
    "fe_quantreg": "the slope",
}


def _headlines(found: Findings, inference: Inference) -> list[str]:
    rows = found.keys.assign(**inference._asdict())
    keys = [name for name in found.keys if name != "design"]
    curves = rows.drop_duplicates(keys).groupby(keys[:-1], sort=False)
    lines = [
        f"{', '.join(map(str, names))}: {_sentence(found, curve)}."
        for (names, curve), _ in zip(curves, range(_MOST_TOLD), strict=False)
    ]
    if curves.ngroups > _MOST_TOLD:
        lines.append(f"The table has {curves.ngroups - _MOST_TOLD:,} more.")
    return lines


def _sentence(found: Findings, curve: pd.DataFrame) -> str:
    points, estimates = curve[found.axis].to_numpy(), curve["estimate"].to_numpy()
    formats = curve_formats(curve[found.axis], estimates, curve["std_error"].to_numpy())
    numbers = curve[list(Inference._fields)].to_numpy()
    values = [markup.entry(f, *own).estimate for f, own in zip(formats, numbers, strict=True)]
    if found.method == "moments":
        parts = [
            f"a {point} that the data cannot tell" if np.isnan(estimate) else _moment(point, value)
            for point, estimate, value in zip(points, estimates, values, strict=True)
        ]
        return f"the units' coefficients have {in_a_list(parts)}"
    if found.method == "spread":
        return f"the curve moves by {values[0]} from tau {points[0]}"
    if found.method == "distribution":
        place = np.abs(points if points[0] <= 0 <= points[-1] else estimates - 0.5).argmin()
        return (
            f"{estimates[place]:.0%} of the units have a coefficient of {points[place]:.3g} or less"
        )
    middle = 1 + int(np.abs(points[1:-1] - 0.5).argmin()) if len(points) > 2 else 0
    parts = [f"{values[p]} at tau {points[p]:g}" for p in sorted({0, middle, len(points) - 1})]
    return f"{_SUBJECTS.get(found.method, 'the estimate')} is {in_a_list(parts)}"


def _moment(name: str, value: str) -> str:
    if name.startswith(CORRELATION):
        return f"a {CORRELATION} of {value}{name.removeprefix(CORRELATION)}"
    return f"a {'standard deviation' if name == SD else name} of {value}"


def _joint_tests(found: Findings) -> list[str]:
    """For differences between groups, a line for each design."""
    where = {"tau": " at every tau", "at": " at every point"}.get(found.axis, "")
    tests, least = joint_p_values(found).reset_index(), least_p(len(found.replicates), "symmetric")
    names = tests.drop(columns=["design", "p_value"], errors="ignore").agg(": ".join, axis=1)
    found_p = tests["p_value"].map(lambda p_value: p_clause(p_value, least))
    lines, designs = [], tests.get("design", pd.Series("", tests.index))
    for design, results in (names + ", " + found_p).groupby(designs, sort=False):
        which = f" ({design} design)" if design else ""
        lines.append(f"Test that the groups are equal{where}{which}: {'; '.join(results)}.")
    return lines


_SMALLEST_P = 0.001


def number_format(estimate: np.ndarray, std_error: np.ndarray) -> str:
    """Enough decimals for three digits of the largest estimate and two of a standard error."""
    if not (known := ~np.isnan(estimate)).any():
        return "z.3f"
    estimate, std_error = estimate[known], std_error[known]
    # An estimate that is zero beside its error, as a centred mean is, needs no digits of its own.
    error = np.median(std_error)
    largest = np.fmax(np.abs(estimate).max(), error if error < np.inf else 0)
    sizes = ((largest, 2), (error, 1))
    wanted = [digits - math.floor(math.log10(size)) for size, digits in sizes if 0 < size < np.inf]
    decimals = max(wanted, default=3)
    return f"z.{max(decimals, 0)}f" if -7 < decimals < 8 else "z.3e"


def curve_formats(points: pd.Series, estimate: np.ndarray, std_error: np.ndarray) -> list[str]:
    """One for each of a curve's `points`. Each moment has its own, as their units differ."""
    if points.name != "moment":
        return [number_format(estimate, std_error)] * len(points)
    moments = points.str.partition(" with ")[0].to_numpy()
    return [number_format(estimate[moments == own], std_error[moments == own]) for own in moments]


def least_p(draws: int, interval: str) -> float:
    """The smallest p-value that so many draws can show, for an interval of that kind."""
    if not draws or interval == "normal":
        return 0.0
    return (1 if interval == "symmetric" else 2) / (draws + 1)


def p_text(p_value: float, least: float = 0.0) -> str:
    """Such as "0.032", or "<0.005" where the draws cannot show less than `least`."""
    if np.isnan(p_value):
        return BLANK
    bound = max(math.ceil(1000 * least - 1e-9) / 1000, _SMALLEST_P)
    return f"<{bound:.3f}" if p_value < bound - 1e-12 else f"{p_value:.3f}"


def p_clause(p_value: float, least: float = 0.0) -> str:
    """The same within a sentence: "p = 0.032" or "p < 0.005"."""
    text = p_text(p_value, least)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"

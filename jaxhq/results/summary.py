"""A result in words, for the terminal, a notebook or a paper: the finding, then any warnings.

Its sentences on designs and checks, and its rules for printing numbers, serve `hq.table` too.
"""

import html
import math
import textwrap
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.errors import counted
from jaxhq.results import markup
from jaxhq.results.findings import Findings, tables_by_group
from jaxhq.results.inference import Inference, joint_p_values
from jaxhq.results.markup import latex_text
from jaxhq.results.moments import CORRELATION, SD, Ranges

_WIDTH = 100  # characters
BLANK = "-"  # for a number that does not exist
_DISAGREE = 1.3  # an interval's width over that which its standard error implies, or the inverse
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
        *,
        is_a_test: bool = False,  # then a paper's table prints the finding too
    ) -> None:
        facts = found.diagnostics
        self._title, self._finding, self._table = found.title, finding, table
        self._tests = finding if is_a_test else []
        self._warnings = [note for note in found.notes if note.startswith("Warning")]
        parts = [facts, *facts.get("groups", {}).values()]
        messages = tuple(check["message"] for part in parts for check in part["checks"].values())
        others = [note for note in found.notes if note not in self._warnings]
        self._checks = [note for note in others if note.endswith(messages)]
        self._data = _about_the_data(facts, f" (see {either('dropped', '--units')})")
        self._data += _about_the_model(found, either(" (see pooled)", " (--save keeps them)"))
        self._data_for_a_paper = [*_about_the_data(facts, ""), *_about_the_model(found, "")]
        self._notes = [*key, *(note for note in others if note not in self._checks)]
        self._cautions = cautions(facts)

    def _above(self) -> list[Sequence[str]]:
        return [part for part in (self._finding, self._warnings, self._data) if part]

    def _below(self) -> list[Sequence[str]]:
        checks = ["Checks that raise no warning:", *(f"- {check}" for check in self._checks)]
        return [self._notes, checks] if self._checks else [self._notes]

    def as_text(self) -> str:
        def paragraph(lines: Sequence[str]) -> str:
            wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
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
        notes = [note for note in self._notes if "hq." not in note and "jaxhq " not in note]
        below = (*self._data_for_a_paper, *self._tests, *notes, *self._cautions)
        lines = "\n".join(map(latex_text, below))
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
    if level is not None and found.freedom is None and _disagree(found, inference, level):
        key.append(_WHY_THEY_DISAGREE)
    key += [DESIGNS[design] for design in designs]
    table = _table(found.keys, inference, designs, least_p(len(found.replicates), kind))
    if found.method == "differences":
        return Summary(found, _joint_tests(found), table, key, is_a_test=True)
    return Summary(found, _headlines(found, inference), table, key)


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


def _about_the_model(found: Findings, where_pooled: str) -> list[str]:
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
            listed = _pooled_terms(pooled, where_pooled)
            lines.append(f"Pooled terms{where}, with standard errors: {listed}.")
        if "first_stage" in own.tables:
            medians = own.tables["first_stage"].median().items()
            listed = ", ".join(f"{median:,.1f} for {term}" for term, median in medians)
            lines.append(f"Median first-stage F{where}: {listed}.")
    return lines


def _pooled_terms(pooled: pd.DataFrame, where_all: str) -> str:
    """The first few. A factor may have thousands of levels, so those come after the others."""
    levels = pooled.index.astype(str).str.endswith("]")
    parts = []
    for term, row in pooled.iloc[np.argsort(levels, kind="stable")[:_MOST_TOLD]].iterrows():
        estimate, error = row["estimate"], row["std_error"]
        shown = number_format(np.array([estimate]), np.array([error]))
        parts.append(f"{term} {estimate:{shown}} ({error:{shown}})")
    if len(pooled) > _MOST_TOLD:
        parts.append(f"and {len(pooled) - _MOST_TOLD:,} more{where_all}")
    return ", ".join(parts)


_OF_A_MODEL = {"pooled", "first_stage"}
_MOST_TOLD = 6  # curves, or pooled terms; a table has the others

_SUBJECTS = {
    "quantiles": "the quantile of the units' coefficients",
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


def in_a_list(parts: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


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


_MAY_MISS = "so the intervals may cover less often than stated."
_CAUTIONS = {
    "bias": f"The estimates may be biased by a good part of a standard error, {_MAY_MISS}",
    "bias_of_contrast": f"Noise in the units' estimates biases these contrasts, {_MAY_MISS}",
    "lagged_outcome": f"A lagged outcome biases each unit's own estimates, {_MAY_MISS}",
    "unit_bias": f"Each unit's own estimate is biased in so short a panel, {_MAY_MISS}",
    "correlation_across_units": "The errors are correlated across units, which the inference "
    "does not allow for.",
    "correlation_over_time": "The errors are correlated over time, which the inference does not "
    "allow for.",
    "dependence": "The errors show dependence that the inference does not allow for.",
    "correlated_shocks": "Common shocks appear to be correlated with the regressors, which would "
    "bias the coefficients.",
    "replication": "The two halves of the periods do not bear out the spread across units, which "
    "may come from shocks that last or from coefficients that drift.",
    "short_halves": "Half of a unit's periods are too few for the jackknife correction.",
    "falling_curve": "The corrected curve is not monotone, a sign that the correction has failed.",
    "negative_variance": "A corrected variance is negative, a sign that the correction has failed.",
    "weak_instruments": f"The instruments are weak in many units, {_MAY_MISS}",
    "weak_beside_pooled": "The instruments are weak net of the fixed effects and pooled terms, "
    f"{_MAY_MISS}",
    "wild_units": "A few units far from the rest make up most of the spread, so a mean or a "
    "variance is not reliable.",
    "unlinked_units": "No fixed effect links some sets of units, so their intercepts cannot be "
    "compared across those sets.",
    "pooled_lag": f"The pooled coefficient of a lagged outcome is biased, {_MAY_MISS}",
    "pooled_bias": "The instruments bias a pooled coefficient, and its standard error counts that.",
    "curved_term": f"A derived term's noise follows its own estimate, {_MAY_MISS}",
    "informing_units": "Some units inform only the fixed effects and pooled terms.",
    "thin_effects": "Few units share each pooled term, so its error adds to each unit's noise.",
    "few_clusters": f"There are few clusters, {_MAY_MISS}",
    "effective_units": f"A few units carry most of the weight, {_MAY_MISS}",
    "no_correlation": "A correlation is left blank where the units may not differ in one of its "
    "two terms.",
    "bias_of_correlation": f"Noise in the units' estimates biases a correlation, {_MAY_MISS}",
    "correlation_beyond_one": "A corrected correlation lies beyond ±1, a sign that the correction "
    "has failed.",
    "unresolved_law": "Quite different distributions of the coefficients fit the data about as "
    f"well, {_MAY_MISS}",
    # Only in results that an earlier release saved.
    "persistent_errors": f"The errors are too persistent to measure their noise, {_MAY_MISS}",
    "law_not_converged": "The fit of the coefficients' distribution did not converge.",
    "signal_share": "Nearly all of the spread in the units' estimates is noise, and the true "
    "coefficients may not differ.",
    "units_beyond": f"Very few units lie beyond the outermost quantile, {_MAY_MISS}",
    "gaps_or_bunching": f"The units' estimates have a gap or bunch near a quantile, {_MAY_MISS}",
    "short_for_blocks": f"Some units are too short for the bootstrap's blocks, {_MAY_MISS}",
    "singular_resamples": f"Some units could not be refitted in some draws, {_MAY_MISS}",
    "unsolved_draws": "Some bootstrap draws had no solution, and are left out.",
    "reordering": f"Noise may have changed the order of the units, {_MAY_MISS}",
    "tied_outcomes": "Many outcomes are tied at a fitted quantile, where inference is invalid.",
    "skewed_errors": "The errors are skewed, which can pass for a gap from luck.",
    "high_leverage": "Some rows have high leverage, which can pass for a gap from luck.",
    "few_blocks": "There are too few periods for any p-value to be small.",
    "discoveries_under_shocks": "Common shocks can make the share of false discoveries in one "
    "sample far greater than its stated rate.",
}
_OTHERWISE = f"A check of the method's assumptions failed, {_MAY_MISS}"

DESIGNS = {
    "stochastic": "Stochastic design: the units are a sample, and the target is their population.",
    "deterministic": "Deterministic design: these units are the whole population; only their "
    "estimates are noisy.",
}


def cautions(facts: dict[str, Any]) -> list[str]:
    """A sentence for each serious check in a result's diagnostics."""
    serious = (name for name, check in facts["checks"].items() if check["serious"])
    return list(dict.fromkeys(_CAUTIONS.get(name, _OTHERWISE) for name in serious))


def dependence_allowed(facts: dict[str, Any]) -> str:
    """Which dependence among the errors the inference allows for, in a word or two."""
    if facts.get("bootstrap") in ("units", "exponential"):
        return "within units"
    kinds = ["across units"] if facts.get("common") else []
    if facts.get("block", 1) > 1 or facts.get("serial"):
        kinds.append("over time")
    if "cluster" in facts and not facts.get("common"):
        return "clusters and time" if kinds else "within clusters"
    return "units and time" if len(kinds) == 2 else "".join(kinds) or "no"


_SMALLEST_P = 0.001


def number_format(estimate: np.ndarray, std_error: np.ndarray) -> str:
    """Enough decimals for three digits of the largest estimate and two of a standard error."""
    if not (known := ~np.isnan(estimate)).any():
        return "z.3f"
    estimate, std_error = estimate[known], std_error[known]
    sizes = ((np.abs(estimate).max(), 2), (np.median(std_error), 1))
    wanted = [digits - math.floor(math.log10(size)) for size, digits in sizes if 0 < size < np.inf]
    decimals = max(wanted, default=3)
    return f"z.{max(decimals, 0)}f" if -7 < decimals < 8 else "z.3e"


def curve_formats(points: pd.Series, estimate: np.ndarray, std_error: np.ndarray) -> list[str]:
    """One for each of a curve's `points`. Correlations have their own, as they have no units."""
    apart = np.zeros(len(points), bool)
    if points.name == "moment":
        apart = points.str.startswith(CORRELATION).to_numpy(bool)
    formats = [number_format(estimate[rows], std_error[rows]) for rows in (~apart, apart)]
    return [formats[own] for own in apart.tolist()]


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

"""`hq.table`: several fits in one table, with the foot and the notes that journals print."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.errors import InputError, check_choice, check_count
from jaxhq.results.findings import tables_by_group
from jaxhq.results.markup import STARS, entry
from jaxhq.results.method_notes import DESIGNS, cautions, dependence_allowed, in_a_list
from jaxhq.results.moments import CORRELATION
from jaxhq.results.paper_table import Cell, Content, PaperTable
from jaxhq.results.result import Labels, Result, check_labels, chosen_terms
from jaxhq.results.summary import BLANK, curve_formats, least_p, p_text

_MOST_ROWS = 2000
_MOST_LETTERS = 30  # of the names that one cell of the foot lists; more would widen its column
# These rows of the foot are left out unless some column has what they name.
_WHERE_USED = (
    "Time effects",
    "Other fixed effects",
    "Pooled controls",
    "Instruments",
    "Weights",
    "Clusters",
)
_POINTS = {"tau": "τ", "at": "At most", "unit": "Unit", "moment": "", "spread": "τ"}


class _Column(NamedTuple):
    """One fit, or one of its groups and designs."""

    name: str
    group: str
    design: str
    fit: Result
    rows: pd.DataFrame  # as `Result._printed` gives them


def table(
    fits: Mapping[str, Result] | Sequence[Result] | Result,
    labels: Labels = None,
    *,
    terms: str | Sequence[str] | None = None,
    design: str | None = None,
    level: float = 0.95,
    interval: str | None = None,
    uniform: bool = False,
    null: float = 0.0,
    rearrange: bool = False,
    below: str = "interval",
    stars: bool = False,
    digits: int | None = None,
    title: str | None = None,
) -> PaperTable:
    """Fits side by side, with `as_text`, `as_html`, `as_latex` and `as_markdown`.

    A fit gets a column for each of its groups and designs. Any serious check becomes a note.

    Parameters
    ----------
    fits : dict of results by name, a list of results, or one result
    labels : dict, optional
        What to call each term, outcome or name in the foot. A label is always printed as
        text, never read as markup. Terms of different fits that have one label share their rows.
    terms : str or list of str, optional
        Show only these terms, in this order.
    design : {"stochastic", "deterministic"}, optional
        Show only this design, of the fits that have both.
    level, interval, uniform, null, rearrange
        As for a result's `tidy`.
    below : {"interval", "std_error"}
        What stands under each estimate.
    stars : bool
        Mark the estimates whose p-values are below 0.1, 0.05 and 0.01.
    digits : int, optional
        Decimals. By default each term gets enough for two digits of its standard errors.
        A significant entry gets more where one of its numbers would round to zero.
    title : str, optional
        The caption.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> given = hq.Estimates(np.random.default_rng(0).normal(size=500), np.full(500, 0.1))
    >>> fits = {"Plain": hq.quantiles(given, tau=0.9, draws=0, design="stochastic")}
    >>> print(hq.table(fits, {"x0": "Alpha"}).as_markdown().splitlines()[2])
    | Alpha | 0.9 | 1.297 |
    """
    check_choice("below", below, ("interval", "std_error"))
    check_choice("design", design, (None, "stochastic", "deterministic"))
    if digits is not None:
        check_count("digits", digits, 0, 15)
    columns = [
        column
        for name, fit in _named(fits)
        for column in _columns(
            name, fit, fit._printed(level, interval, uniform, null, rearrange), design
        )
    ]
    cells = pd.concat([c.rows.assign(column=place) for place, c in enumerate(columns)])
    known = list(cells["term"].unique())
    in_foot = [name for column in columns for name in _named_in_foot(column)]
    names = check_labels(labels, [*known, *cells["part"].unique(), *in_foot])
    chosen = chosen_terms(terms, known, "No fit has the term")
    cells = _merged_by_label(cells, chosen, names)
    axes = {_POINTS[column.fit._found.axis] for column in columns}
    rows, body = _body(cells, chosen, len(columns), below, stars, digits)
    stubs = [
        (
            ": ".join(names.get(key, key) for key in (term, part) if key),
            _point(point, axis, axes, names),
        )
        for term, part, axis, point in rows
    ]
    content = Content(
        title=title,
        names=[column.name for column in columns],
        groups=[_heading(column, columns) for column in columns],
        axis=axes.pop() if len(axes) == 1 else "",
        stubs=stubs,
        body=body,
        foot=_foot(columns, names, set(chosen)),
        notes=_notes(columns, level, uniform, below, null if stars else None),
    )
    return PaperTable(content)


def _named(fits: object) -> list[tuple[str, Result]]:
    if isinstance(fits, Result):
        fits = [fits]
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError('table takes fits by name, as in hq.table({"Plain": fit}).')
    named = list(fits.items()) if isinstance(fits, Mapping) else [("", fit) for fit in fits]
    for _, fit in named:
        if not isinstance(fit, Result):
            raise InputError(
                f"table takes what an estimator returns, as it is, not a {type(fit).__name__}."
            )
    return [(str(name), fit) for name, fit in named]


def _columns(name: str, fit: Result, rows: pd.DataFrame, design: str | None) -> list[_Column]:
    facts = fit._found.diagnostics
    if design is not None and "design" in rows:
        if not (rows["design"] == design).any():
            raise InputError(f"{name!r} has no {design} design. Leave out design, or fit it too.")
        rows = rows[rows["design"] == design]
    axis = fit._found.axis
    rows = rows.assign(axis=axis, point=rows[axis], part=rows.get("characteristic", ""))
    rows = rows.assign(group=rows.get("group", ""), design=rows.get("design", ""))
    less = f" less {facts['base']}" if "base" in facts else ""
    return [
        _Column(name, f"{group}{less}", own_design, fit, own)
        for (group, own_design), own in rows.groupby(["group", "design"], sort=False)
    ]


def _merged_by_label(cells: pd.DataFrame, terms: list[str], names: dict[str, str]) -> pd.DataFrame:
    """A term joins the first that has its label, unless some column holds them both."""
    first: dict[str, str] = {}
    for term in terms:
        earlier = first.setdefault(names.get(term, term), term)
        own, theirs = (set(cells.loc[cells["term"] == name, "column"]) for name in (term, earlier))
        if not own & theirs:
            cells = cells.assign(term=cells["term"].replace(term, earlier))
    return cells


def _heading(column: _Column, columns: list[_Column]) -> str:
    """The group. A fit with no groups and two designs has its design there."""
    both = any(other.fit is column.fit and other.design != column.design for other in columns)
    return column.group or (column.design if both else "")


def _body(
    cells: pd.DataFrame, terms: list[str], width: int, below: str, stars: bool, digits: int | None
) -> tuple[list[tuple[str, str, str, object]], list[list[Cell]]]:
    """Each row's term, characteristic, axis and point, and its cells."""
    rows, body = [], []
    for term in terms:
        for (part, axis), curve in cells[cells["term"] == term].groupby(
            ["part", "axis"], sort=False
        ):
            numbers = curve[["estimate", "std_error"]].to_numpy().T
            formats = curve_formats(curve["point"].rename(axis), *numbers)
            curve = curve.assign(shown=formats if digits is None else f"z.{digits}f")
            for point, row in curve.groupby("point", sort=axis in ("tau", "at")):
                shown = row["shown"].iat[0]
                rows.append((term, part, axis, point))
                body.append([Cell()] * width)
                for own in row.itertuples():
                    if np.isnan(own.estimate):
                        body[-1][own.column] = Cell(BLANK)
                        continue
                    text = entry(
                        shown, own.estimate, own.std_error, own.conf_low, own.conf_high, own.p_value
                    )
                    under = f"({text.std_error})" if below == "std_error" else text.interval
                    marks = sum(own.p_value < bound for bound in STARS) if stars else 0
                    body[-1][own.column] = Cell(text.estimate, marks, under)
                if len(rows) > _MOST_ROWS:
                    raise InputError(
                        f"The table would have over {_MOST_ROWS:,} rows. Fit fewer quantiles, or "
                        "choose some terms."
                    )
    return rows, body


def _point(point: object, axis: str, axes: set[str], names: dict[str, str]) -> str:
    """Where the fits' axes differ, each row names its own."""
    text = f"{point:.6g}" if isinstance(point, float) else str(point)
    lead = f"{CORRELATION} with "
    if axis == "moment" and (other := text.removeprefix(lead)) != text:
        text = lead + names.get(other, other)
    return f"{_POINTS[axis]} {text}".strip() if len(axes) > 1 else text


def _foot(columns: list[_Column], names: dict[str, str], terms: set[str]) -> dict[str, list[str]]:
    each = [
        _model(column, names) | _facts(column) | _joint_tests(column, names, terms)
        for column in columns
    ]
    titles = dict.fromkeys(title for facts in each for title in facts)
    foot = {title: [facts.get(title, "") for facts in each] for title in titles}
    if len(set(foot["Outcome"])) == 1:
        del foot["Outcome"]
    return {title: row for title, row in foot.items() if any(row) and not _never(title, row)}


def _never(title: str, row: list[str]) -> bool:
    return title in _WHERE_USED and set(row) <= {"no", ""}


def _model(column: _Column, names: dict[str, str]) -> dict[str, str]:
    """What tells one specification from another. A result from estimates has no regression's."""
    facts, words = _own_facts(column), {True: "yes", False: "no", None: ""}
    outcome, null = facts.get("outcome", ""), facts.get("null")

    def listed(fact: str) -> str:
        text = ", ".join(names.get(factor, factor) for factor in _factors(facts, fact))
        return "yes" if len(text) > _MOST_LETTERS else text or ("no" if outcome else "")

    weights = ["rows"] if facts.get("weighted") else []
    if (name := facts.get("unit_weights")) is not None:
        weights.append(f"units ({names.get(name, name)})")
    clusters = "no"
    if (name := facts.get("cluster")) is not None:
        count = f" ({facts['clusters']:,})" if "clusters" in facts else ""
        clusters = names.get(name, name) + count
    return {
        "Outcome": names.get(outcome, outcome),
        "Time effects": words[facts.get("time_effects")],
        "Other fixed effects": listed("effects"),
        "Pooled controls": listed("pooled"),
        "Instruments": listed("instruments"),
        "Median first-stage F": _first_stage(column),
        "Weights": " and ".join(weights) or "no",
        "Clusters": clusters,
        "Null": "" if null is None else "all equal" if null == "mean" else f"{null:g}",
    }


def _factors(facts: dict[str, Any], fact: str) -> list[str]:
    """The terms that a `fact` lists in any group. A factor is named once, for all its levels."""
    terms = (t for own in (facts, *facts.get("groups", {}).values()) for t in own.get(fact, ()))
    return list(dict.fromkeys(re.sub(r"\[.*?\]", "", term) for term in terms))


def _named_in_foot(column: _Column) -> list[str]:
    facts = column.fit._found.diagnostics
    single = [facts.get(fact, "") for fact in ("outcome", "unit_weights", "cluster")]
    return single + [
        t for fact in ("effects", "pooled", "instruments") for t in _factors(facts, fact)
    ]


def _first_stage(column: _Column) -> str:
    """For each endogenous term, over the column's units."""
    found = column.fit._found
    if "first_stage" not in found.tables:
        return ""
    groups = {str(label): own for label, own in tables_by_group(found)}
    statistics = groups.get(column.group, found).tables["first_stage"]
    return ", ".join(f"{median:,.1f}" for median in statistics.median())


def _own_facts(column: _Column) -> dict[str, Any]:
    """The fit's diagnostics, with those of the column's group in their place."""
    whole = column.fit._found.diagnostics
    return whole | ({} if "base" in whole else whole.get("groups", {}).get(column.group, {}))


def _facts(column: _Column) -> dict[str, str]:
    facts = _own_facts(column)
    span = sorted({facts[end] for end in ("min_periods", "max_periods") if end in facts})
    return {
        "Units (N)": f"{facts['units']:,}",
        "Units left out": f"{lost:,}" if (lost := facts.get("units_dropped")) else "",
        "Periods (T)": "–".join(f"{periods:,}" for periods in span),
        "Draws": f"{facts['draws']:,}" if facts["draws"] else "none",
        "Design": column.design,
        "Correction": facts.get("correction") or "none",
        "Robust to correlation": dependence_allowed(facts),
    }


def _joint_tests(column: _Column, names: dict[str, str], terms: set[str]) -> dict[str, str]:
    tests = getattr(column.fit, "joint_p_value", None)
    if tests is None:
        return {}
    least, rows = least_p(len(column.fit._found.replicates), "symmetric"), {}
    for test in tests.reset_index().to_dict("records"):
        if test["term"] in terms and test.get("design", "") == column.design:
            keys = (test[key] for key in ("term", "characteristic") if key in test)
            title = ": ".join(names.get(key, key) for key in keys)
            rows[f"Joint p, {title}"] = p_text(test["p_value"], least)
    return rows


_ESTIMATES = {
    "quantiles": "quantiles of the units' coefficients",
    "distribution": "shares of the units whose coefficient is at most each point",
    "moments": "moments of the units' coefficients",
    "conditional_quantiles": "quantile regressions of the units' coefficients on characteristics",
    "rank_coefficients": "the coefficients of the unit at each rank",
    "fe_quantreg": "quantile regression with unit fixed effects",
    "differences": "differences between groups",
    "spread": "differences between two quantiles",
    "luck": "quantiles of the units' t statistics",
    "shrink": "the posterior means of the highest units and then the lowest, up to five of each",
}


def _notes(
    columns: list[_Column], level: float, uniform: bool, below: str, null: float | None
) -> list[str]:
    """What the columns show, and what to beware of. `null` is that of any stars."""
    said = [
        [f"The entries are {_ESTIMATES[method]}.", *_key(method, level, uniform, below, null)]
        for method in (column.fit._found.method for column in columns)
    ]
    designs = [text for name, text in DESIGNS.items() if name in (c.design for c in columns)]
    return [
        *_by_column([[*own, *designs] for own in said]),
        *_by_column([_cautions(column) for column in columns], "Caution"),
    ]


def _cautions(column: _Column) -> list[str]:
    facts = column.fit._found.diagnostics
    return cautions(facts if "base" in facts else facts.get("groups", {}).get(column.group, facts))


def _key(method: str, level: float, uniform: bool, below: str, null: float | None) -> list[str]:
    """What stands under the estimates, and what any stars mean."""
    percent = f"{100 * level:g}%"
    bracketed = f"{percent} {'uniform bands' if uniform else 'intervals'}"
    parenthesised, letter, test = "standard errors", "p", f", against {null or 0:g}"
    if method == "luck":
        bracketed = f"the {percent} {'uniform ' * uniform}band that luck alone would give"
        parenthesised, test = "the standard deviations that luck alone would give", ", against luck"
    elif method == "shrink":
        bracketed += ", which cover on average over all units"
        parenthesised, letter = "posterior standard deviations", "q"
        test = ", where q is the false discovery rate"
    elif below == "std_error":
        test += ", from the intervals"
    key = [f"Brackets hold {bracketed}."]
    if below == "std_error":
        key = [f"Parentheses hold {parenthesised}."]
    if null is not None:
        marks = (f"{'*' * count} {letter} < {bound:g}" for count, bound in enumerate(STARS, 1))
        key.append(f"Stars mark {', '.join(marks)}{test}.")
    return key


def _by_column(said: list[list[str]], for_all: str = "") -> list[str]:
    """Each sentence once, led by the columns of which it is `said`, or else by `for_all`."""
    by_lead: dict[str, list[str]] = {}
    for text in dict.fromkeys(text for own in said for text in own):
        numbers = [number for number, own in enumerate(said, 1) if text in own]
        lead = for_all if len(numbers) == len(said) else _column_numbers(numbers)
        by_lead.setdefault(lead, []).append(text)
    # What holds for all comes first, so that it is not read under some columns' lead.
    leads = sorted(by_lead, key=lambda lead: lead != for_all)
    joined = ((lead, " ".join(by_lead[lead])) for lead in leads)
    return [f"{lead}: {text[0].lower()}{text[1:]}" if lead else text for lead, text in joined]


def _column_numbers(numbers: list[int]) -> str:
    """Three or more neighbours are named by their ends."""
    parts = []
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [f"({number})" for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    listed = in_a_list(parts)
    return f"Columns {listed}" if len(numbers) > 1 else f"Column {listed}"

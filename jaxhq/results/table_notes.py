"""The notes under a journal's table: what its columns show, and what to beware of."""

from itertools import groupby
from typing import NamedTuple

from jaxhq.results.reader_notes import DESIGNS

STARS = (0.1, 0.05, 0.01)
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
    "shrink": "the posterior means of the highest and the lowest units",
}


class About(NamedTuple):
    """One column."""

    method: str
    design: str
    cautions: list[str]


class Reading(NamedTuple):
    """What the user asked to see."""

    level: float
    uniform: bool
    below: str
    null: float | None  # that of the stars, if there are any


def notes(columns: list[About], reading: Reading) -> list[str]:
    said = [
        [f"The entries are {_ESTIMATES[column.method]}.", *_key(column.method, reading)]
        for column in columns
    ]
    designs = [text for name, text in DESIGNS.items() if name in (c.design for c in columns)]
    return [
        *_by_column([[*own, *designs] for own in said]),
        *_by_column([c.cautions for c in columns], "Caution"),
    ]


def _key(method: str, reading: Reading) -> list[str]:
    """What stands under the estimates, and what any stars mean."""
    level = f"{100 * reading.level:g}%"
    bracketed = f"{level} {'uniform bands' if reading.uniform else 'intervals'}"
    spreads, letter, test = "standard errors", "p", f", against {reading.null or 0:g}"
    if method == "luck":
        bracketed = f"the {level} {'uniform ' * reading.uniform}band that luck alone would give"
        spreads, test = "the standard deviations that luck alone would give", ", against luck"
    elif method == "shrink":
        bracketed += ", which cover on average over all units"
        spreads, letter = "posterior standard deviations", "q"
        test = ", where q is the false discovery rate"
    elif reading.below == "std_error":
        test += ", from the intervals"
    key = [f"Brackets hold {bracketed}."]
    if reading.below == "std_error":
        key = [f"Parentheses hold {spreads}."]
    if reading.null is not None:
        marks = (f"{'*' * count} {letter} < {bound:g}" for count, bound in enumerate(STARS, 1))
        key.append(f"Stars mark {', '.join(marks)}{test}.")
    return key


def _by_column(said: list[list[str]], for_all: str = "") -> list[str]:
    """Each sentence once, led by the columns of which it is `said`, or else by `for_all`."""
    by_lead: dict[str, list[str]] = {}
    for text in dict.fromkeys(text for own in said for text in own):
        numbers = [number for number, own in enumerate(said, 1) if text in own]
        lead = for_all if len(numbers) == len(said) else _named(numbers)
        by_lead.setdefault(lead, []).append(text)
    # What holds for all comes first, so that it is not read under some columns' lead.
    leads = sorted(by_lead, key=lambda lead: lead != for_all)
    joined = ((lead, " ".join(by_lead[lead])) for lead in leads)
    return [f"{lead}: {text[0].lower()}{text[1:]}" if lead else text for lead, text in joined]


def _named(numbers: list[int]) -> str:
    """Three or more neighbours are named by their ends."""
    parts = []
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [f"({number})" for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"Columns {listed}" if len(numbers) > 1 else f"Column {listed}"

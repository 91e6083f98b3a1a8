"""What a result found, in a sentence for each curve."""

import numpy as np
import pandas as pd

from jaxhq.results.contrasts import joint_p_values
from jaxhq.results.findings import Findings
from jaxhq.results.intervals import Inference
from jaxhq.results.numbers_text import least_p, number_format, p_clause

MOST_TOLD = 6  # curves; the table has the others

_SUBJECTS = {
    "quantiles": "the quantile of the units' coefficients",
    "conditional_quantiles": "its effect on the quantile",
    "rank_coefficients": "the coefficient of the unit at that rank",
    "fe_quantreg": "the slope",
}


def headlines(found: Findings, inference: Inference) -> list[str]:
    if found.method == "differences":
        return _joint_tests(found)
    rows = found.keys.assign(estimate=inference.estimate, std_error=inference.std_error)
    keys = [name for name in found.keys if name != "design"]
    curves = rows.drop_duplicates(keys).groupby(keys[:-1], sort=False)
    lines = [
        f"{', '.join(map(str, names))}: {_sentence(found, curve)}."
        for (names, curve), _ in zip(curves, range(MOST_TOLD), strict=False)
    ]
    if curves.ngroups > MOST_TOLD:
        lines.append(f"The table has {curves.ngroups - MOST_TOLD:,} more.")
    return lines


def _sentence(found: Findings, curve: pd.DataFrame) -> str:
    points, estimates = curve[found.axis].to_numpy(), curve["estimate"].to_numpy()
    shown = number_format(estimates, curve["std_error"].to_numpy())
    values = [f"{estimate:{shown}}" for estimate in estimates]
    if found.method == "moments":
        return f"the units' coefficients have a mean of {values[0]} and a variance of {values[-1]}"
    if found.method == "spread":
        return f"the curve moves by {values[0]} from tau {points[0]}"
    if found.method == "distribution":
        place = np.abs(points if points[0] <= 0 <= points[-1] else estimates - 0.5).argmin()
        return (
            f"{estimates[place]:.0%} of the units have a coefficient of {points[place]:.3g} or less"
        )
    middle = 1 + int(np.abs(points[1:-1] - 0.5).argmin()) if len(points) > 2 else 0
    parts = [f"{values[p]} at tau {points[p]:g}" for p in sorted({0, middle, len(points) - 1})]
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"{_SUBJECTS.get(found.method, 'the estimate')} is {listed}"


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

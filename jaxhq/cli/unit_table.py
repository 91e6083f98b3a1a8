"""The table that --units writes."""

import pandas as pd

from jaxhq.results.fixed_effects import FixedEffectsResult
from jaxhq.results.result import Result


def unit_table(fit: Result) -> pd.DataFrame:
    """A row a unit: its labels, each term's estimate and standard error, and any `reason`."""
    estimates, errors = fit.unit_estimates, fit.unit_std_errors
    if isinstance(fit, FixedEffectsResult):
        numbers = [fit.effects.rename(columns=lambda tau: f"effect_{tau:g}")]
    else:
        numbers = [
            column
            for term in estimates
            for column in (estimates[term], errors[term].rename(f"{term}_std_error"))
        ]
    dropped = fit.dropped
    lost = [
        (*row[:-2], *(row[-2] if isinstance(row[-2], tuple) else [row[-2]]))
        for row in dropped.itertuples(index=False)
    ]
    labels = pd.concat(
        [
            estimates.index.to_frame(index=False).set_axis(range(estimates.index.nlevels), axis=1),
            *([pd.DataFrame(lost)] if lost else []),
        ],
        ignore_index=True,
    )
    names = ["unit" if name is None else str(name) for name in estimates.index.names]
    reasons = pd.Series([""] * len(estimates) + list(dropped["reason"]), name="reason")
    columns = [labels.set_axis(names, axis=1), *(own.reset_index(drop=True) for own in numbers)]
    table = pd.concat([*columns, reasons], axis=1)
    # A term may be called as a label is. Then the later name gets a number.
    again = table.columns.to_series().groupby(level=0).cumcount()
    return table.set_axis([f"{name}.{n}" if n else name for name, n in again.items()], axis=1)

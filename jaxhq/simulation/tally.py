"""How an estimator fared over many trials."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhq.simulation.trials import Trial


def tally(trials: Sequence[Trial]) -> pd.DataFrame:
    """The key columns, then `coverage, bias, rmse, width, warned` and the mean `std_error`.

    An interval with a missing end does not cover.
    """
    rows = pd.concat([trial.table for trial in trials], ignore_index=True)
    keys = list(rows.columns[: list(rows.columns).index("estimate")])
    error = rows["estimate"] - rows["truth"]
    each = rows[keys].assign(
        coverage=rows["truth"].between(rows["conf_low"], rows["conf_high"]),
        bias=error,
        rmse=error**2,
        width=rows["conf_high"] - rows["conf_low"],
        warned=np.repeat([t.warned for t in trials], [len(t.table) for t in trials]),
        std_error=rows["std_error"],
    )
    means = each.groupby(keys, sort=False, as_index=False).mean()
    return means.assign(rmse=np.sqrt(means["rmse"]))

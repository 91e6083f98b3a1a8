"""A panel's rows in long form: the common end of every way to make a `Panel`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Rows:
    """R complete rows, sorted by unit and then by period."""

    units: pd.Index  # (N,) labels, sorted; a unit may have no row left
    periods: pd.Index  # (C,) the calendar, in time order
    outcome: str
    terms: tuple[str, ...]
    unit: np.ndarray  # (R,) places in `units`
    period: np.ndarray  # (R,) places in `periods`
    y: np.ndarray  # (R,)
    x: np.ndarray  # (R, K), or (C, K) if `common`
    common: bool = False
    left_out: int = 0  # rows with a missing value


def common_regressors(rows: Rows) -> np.ndarray | None:
    """The regressors by period (C, K), if every unit has the same ones."""
    if rows.common:
        return rows.x
    by_period = np.zeros((len(rows.periods), rows.x.shape[1]))
    # Most panels fail on their first rows, which spares them a pass over all.
    for part in (slice(0, 2 * len(rows.periods) + 1), slice(None)):
        by_period[rows.period[part]] = rows.x[part]
        if not np.array_equal(by_period[rows.period[part]], rows.x[part]):
            return None
    return by_period

"""A panel's rows in long form: the common end of every way to make a `Panel`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, kw_only=True)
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
    common: bool = False  # whether all units share the regressors
    left_out: int = 0  # rows with a missing value
    weights: np.ndarray | None = None  # (R,) all positive
    time_effects: bool = False  # whether the model has an effect for each period
    reading: str = ""  # how the periods were read, for the summary
    as_dated: np.ndarray | None = None  # (R,) places among the dates, where several are one period

    def select(self, wanted: np.ndarray) -> "Rows":
        """The rows that are `wanted` (R,), with all the units and periods."""
        return replace(
            self,
            unit=self.unit[wanted],
            period=self.period[wanted],
            y=self.y[wanted],
            x=self.x if self.common else self.x[wanted],
            weights=None if self.weights is None else self.weights[wanted],
            as_dated=None,
        )

    def among(self, units: np.ndarray, periods: np.ndarray) -> "Rows":
        """The same rows, with only these `units` (N,) and `periods` (C,), which hold them all."""
        return replace(
            self,
            units=self.units[units],
            periods=self.periods[periods],
            unit=(np.cumsum(units, dtype=np.int32) - 1)[self.unit],
            period=(np.cumsum(periods, dtype=np.int32) - 1)[self.period],
            x=self.x[periods] if self.common else self.x,
        )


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

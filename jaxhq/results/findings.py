"""What an estimator hands to a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Findings:
    """R estimates with their B replicates, and all that is said of them. Plain data only."""

    method: str  # the estimator's name
    title: str
    keys: pd.DataFrame  # (R, key columns), the first of which is "term"
    estimate: np.ndarray  # (R,)
    replicates: np.ndarray  # (B, R), shifted so that a deviation is replicate - estimate
    tables: dict[str, pd.DataFrame]  # unit_estimates, unit_std_errors, dropped and a method's own
    diagnostics: dict[str, Any]  # anything that JSON can hold
    notes: tuple[str, ...] = ()  # lines for the summary
    std_error: np.ndarray | None = None  # (R,), where it is not the replicates' spread
    interval: str = "symmetric"  # the method's own
    noise_bias: np.ndarray | None = None  # (R,) what noise adds to an estimate with no correction
    # (R,) where the intervals are Student's. The 95% one is still ± 1.96 `std_error`.
    freedom: np.ndarray | None = None

    @property
    def axis(self) -> str:
        """The key column along which a curve runs."""
        return str(self.keys.columns.drop("design", errors="ignore")[-1])

    def curves(self) -> list[np.ndarray]:
        """The rows of each curve, in order along the axis."""
        others = list(self.keys.columns.drop(self.axis))
        return list(self.keys.groupby(others, sort=False).indices.values())


def key_table(**columns: Sequence[object] | np.ndarray | pd.Index) -> pd.DataFrame:
    """Every combination of the values of `columns`; the last varies fastest."""
    return pd.MultiIndex.from_product(list(columns.values()), names=list(columns)).to_frame(False)

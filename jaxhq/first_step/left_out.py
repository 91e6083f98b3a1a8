"""List the units that cannot be fitted, and count what is left."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.contents import PanelData
from jaxhq.errors import InputError, some, warn

BARRED = "it cannot be fitted in another group of periods"
_IN_PYTHON = "The result's `dropped` lists them."


def panel_sizes(panel: PanelData, kept: np.ndarray) -> dict[str, Any]:
    """The diagnostics that describe the model and the units that are `kept` (N,)."""
    lengths = panel.lengths[kept]
    return {
        "outcome": panel.outcome,
        "time_effects": panel.time_effects,
        "weighted": panel.has_weights,
        "units": len(lengths),
        "units_dropped": len(kept) - len(lengths),
        "periods": len(panel.periods),
        "min_periods": int(lengths.min()),
        "max_periods": int(lengths.max()),
        "rows": int(lengths.sum()),
        "rows_left_out": int(panel.rows_left_out),
        **({"periods_read": panel.reading} if panel.reading else {}),
    }


def leave_out(units: pd.Index, fault: np.ndarray, reasons: list[str]) -> pd.DataFrame:
    """List the units whose `fault` (N,) is a place in `reasons`. The caller must `announce` it."""
    lost = np.flatnonzero(fault >= 0)
    labels, why = units[lost].to_flat_index(), np.array(reasons, object)[fault[lost]]
    dropped = pd.DataFrame({"unit": labels, "reason": why})
    if (left := len(units) - len(lost)) < 2:
        raise InputError(
            f"{'Only one' if left else 'None'} of the {len(units):,} units can be fitted, and two "
            f"or more are needed. {_commonest_reason(dropped)}Check the column of units, and that "
            "each term varies within a unit."
        )
    return dropped


def announce(dropped: pd.DataFrame, kept: int) -> None:
    """Warn once of the units that were left out."""
    if lost := len(dropped):
        shown = some(dropped["unit"].iloc[:3]) + (", ..." if lost > 3 else "")
        warn(
            f"Left out {lost:,} of {lost + kept:,} units ({shown}). "
            f"{_commonest_reason(dropped)}{either(_IN_PYTHON, '--units FILE lists them.')}"
        )


def _commonest_reason(dropped: pd.DataFrame) -> str:
    if dropped.empty:
        return ""
    counts = dropped["reason"].value_counts()
    return f"The commonest reason ({counts.iloc[0]:,} of them): {counts.index[0]}. "

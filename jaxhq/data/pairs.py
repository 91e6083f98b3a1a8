"""A panel of each outcome beside the one before it."""

import numpy as np

from jaxhq.data.panel import Panel
from jaxhq.data.rows import Rows
from jaxhq.data.spacing import ticks


def successive_pairs(panel: Panel) -> Panel:
    """The outcome on its own previous value. No pair spans a gap."""
    follows = np.append(False, np.diff(ticks(panel._periods)) == 1)  # (C,)
    parts = []
    for group in panel._groups:
        places = np.indices(group.y.shape)[1] if group.periods is None else group.periods
        paired = group.observed[:, 1:] & (np.diff(places) == 1) & follows[places[:, 1:]]
        unit = group.units[np.nonzero(paired)[0]]
        parts.append(
            (unit, places[:, 1:][paired] - 1, group.y[:, 1:][paired], group.y[:, :-1][paired])
        )
    unit, period, y, previous = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    order = np.argsort(unit, kind="stable")
    labels = panel._units, panel._periods[1:], panel._outcome, ("previous",)
    rows = Rows(
        *labels, unit[order], period[order], y[order], previous[order, None], False, panel._left_out
    )
    return Panel(rows, panel._min_periods)

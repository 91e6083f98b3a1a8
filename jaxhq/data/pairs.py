"""A panel of each outcome beside the one before it."""

import numpy as np

from jaxhq.data.calendar import Calendar
from jaxhq.data.contents import PanelData, Rows


def successive_pairs(panel: PanelData) -> PanelData:
    """The outcome on its own previous value. No pair spans a gap."""
    # (C,) whether each period comes one step after the period before it.
    follows = np.append(False, np.diff(Calendar(panel.periods).ticks) == 1)
    units, periods, outcomes, previous = [], [], [], []
    for bucket in panel.buckets:
        places = bucket.places_in_calendar
        later = places[:, 1:]  # (n, T - 1) the second period of each pair
        paired = bucket.observed[:, 1:] & (np.diff(places) == 1) & follows[later]
        units.append(bucket.units[np.nonzero(paired)[0]])
        periods.append(later[paired] - 1)  # the calendar of pairs starts one period later
        outcomes.append(bucket.y[:, 1:][paired])
        previous.append(bucket.y[:, :-1][paired])
    unit = np.concatenate(units)
    order = np.argsort(unit, kind="stable")
    rows = Rows(
        units=panel.units,
        periods=panel.periods[1:],
        outcome=panel.outcome,
        terms=("previous",),
        unit=unit[order],
        period=np.concatenate(periods)[order],
        y=np.concatenate(outcomes)[order],
        x=np.concatenate(previous)[order, None],
        left_out=panel.rows_left_out,
        reading=panel.reading,
    )
    return PanelData.from_rows(rows, panel.min_periods)

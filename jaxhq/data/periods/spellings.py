"""One period that units date in different ways, such as its first day and its last."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.periods.calendar import NOUNS, SPANS, Calendar


class Merged(NamedTuple):
    calendar: Calendar
    places: np.ndarray  # (C,) each date's period in it
    note: str


def merge_spellings(calendar: Calendar, unit: np.ndarray, period: np.ndarray) -> Merged | None:
    """By the longest span in which dates differ between units, and no unit has two.

    `unit` and `period` (R,) are sorted by both. None says that each date is a period of its own.
    """
    for span in SPANS:
        spans = calendar.as_spans(span)
        if spans is None or not spans.has_duplicates:
            continue
        places, labels = pd.factorize(spans)
        own = places[period]
        if not ((own[1:] == own[:-1]) & (unit[1:] == unit[:-1])).any():
            labels = labels.to_timestamp() if span == "D" else labels
            note = f"times within one {NOUNS[span]} are read as one period"
            return Merged(Calendar(labels.rename(calendar.labels.name)), places, note)
    return None

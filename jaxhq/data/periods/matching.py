"""Match the periods of outcomes to those of regressors that come in another table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.periods.calendar import SPANS, Calendar
from jaxhq.errors import InputError, some, warn


class Match(NamedTuple):
    rows: np.ndarray  # (C,) of the regressors, for each period of the outcomes; -1 for none
    note: str  # for the summary


def match_periods(outcomes: Calendar, regressors: Calendar, observed: np.ndarray) -> Match:
    """`observed` (C,) marks the periods in which some unit has an outcome."""
    periods, others = outcomes.labels, regressors.labels
    spans = (
        f"The outcomes run from {periods[0]} to {periods[-1]}, and the regressors from "
        f"{others[0]} to {others[-1]}."
    )
    cure = either(
        'Index both alike; for monthly dates, use .to_period("M") on each.',
        "Check that --time names the periods, or give their spelling with --time-format.",
    )
    ours, theirs = _comparable(outcomes, regressors)
    if ours.has_duplicates or theirs.has_duplicates:
        raise InputError(f"The outcomes and regressors differ in frequency. {spans} {cure}")
    matched: np.ndarray = theirs.get_indexer(ours)
    if not (matched[observed] >= 0).any():
        raise InputError(f"The outcomes and regressors have no period in common. {spans} {cure}")
    if len(lost := periods[(matched < 0) & observed]):
        warn(
            f"Left out {len(lost):,} of the {len(periods):,} periods of the outcomes, which the "
            f"regressors do not have: {some(lost)}. {spans}"
        )
    # A longer history of factors is ordinary, but rows in between hint at another frequency.
    found = matched[matched >= 0]
    if len(between := others[np.setdiff1d(np.arange(found.min(), found.max()), found)]):
        warn(
            f"The regressors have periods between those of the outcomes, {len(between):,} in all, "
            f"which are not used: {some(between)}. Check that both have the same frequency."
        )
    return Match(matched, f"{len(found):,} of {len(periods):,} are matched to the regressors")


def _comparable(one: Calendar, other: Calendar) -> tuple[pd.Index, pd.Index]:
    """Both tables' periods, spelled alike."""
    if one.labels.dtype == other.labels.dtype and one.labels.isin(other.labels).all():
        return one.labels, other.labels
    both = [_times(one), _times(other)]
    stated = [times.freq for times in both if isinstance(times, pd.PeriodIndex)]
    if stated and all(isinstance(times, pd.PeriodIndex | pd.DatetimeIndex) for times in both):
        span = max(stated, key=_length)
    elif one.dates is not None and other.dates is not None:
        span = max(_own_span(one), _own_span(other), key=(*SPANS, None).index)
    else:
        return one.labels, other.labels
    if span is None:  # several periods a day
        same_clock = one.times.dtype == other.times.dtype
        return (one.times, other.times) if same_clock else (both[0], both[1])
    ours, theirs = (
        t.asfreq(span) if isinstance(t, pd.PeriodIndex) else t.to_period(span) for t in both
    )
    return ours, theirs


def _times(calendar: Calendar) -> pd.Index:
    """Dates with no zone, or pandas Periods, where the periods spell those."""
    times = calendar.times
    if times.dtype.kind == "i" and times.min() >= 1000 and times.max() < 3000:
        return pd.PeriodIndex.from_ordinals(times.to_numpy() - 1970, freq="Y")
    return times if calendar.dates is None else calendar.dates


def _length(span: pd.DateOffset) -> pd.Timedelta:
    period = pd.Period("2001-01-01", span)
    return period.end_time - period.start_time


def _own_span(calendar: Calendar) -> str | None:
    """The longest of which each date has one to itself. A month's date may be any of its days."""
    assert calendar.dates is not None
    for span in SPANS:
        spans = calendar.dates.to_period(span) if span == "M" else calendar.as_spans(span)
        if spans is not None and not spans.has_duplicates and len(spans) > 2:
            return span
    return None

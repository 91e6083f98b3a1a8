"""Each row's earlier row in the calendar, and a warning where a lag loses more than it should."""

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.periods.calendar import Calendar
from jaxhq.errors import counted, some, warn

LEAST_ROWS = 10  # from which a pattern is told from chance
MOST_LOST = 0.03  # of the rows, to steps of the calendar that most units do not have
OWN_CALENDAR = "give a time column that counts the periods you mean"


def earlier_rows(calendar: Calendar, unit: np.ndarray, period: np.ndarray, lag: int) -> np.ndarray:
    """(R,) the same unit's row `lag` periods before each row, or -1. The rows are sorted."""
    place = _earlier_periods(calendar, lag)[period]
    if (weekdays := _without_weekends(calendar, unit, period)).any():
        used = np.flatnonzero(np.bincount(period[weekdays]))
        own = np.append(used, -1)[_earlier_periods(Calendar(calendar.labels[used]), lag)]
        place[weekdays] = own[np.searchsorted(used, period[weekdays])]
    # One sorted number for each (unit, period), among which to look for the earlier pair.
    start = unit.astype(np.int64) * len(calendar.labels)
    key, wanted = start + period, start + place
    found: np.ndarray = np.searchsorted(key, wanted).clip(max=len(key) - 1)
    found[(place < 0) | (key[found] != wanted)] = -1
    _warn_of_losses(calendar, unit, period, place, found, lag)
    return found


def _earlier_periods(calendar: Calendar, lag: int) -> np.ndarray:
    """(C,) places in the calendar, or -1."""
    return np.asarray(pd.Index(calendar.ticks).get_indexer(calendar.ticks - lag))


def _without_weekends(calendar: Calendar, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(R,) the rows of daily units that are closed at weekends, if other units are open."""
    dates, none = calendar.dates, np.zeros(len(unit), bool)
    if dates is None or not (weekend := np.asarray(dates.day_of_week >= 5)).any():
        return none
    days = dates.to_period("D").asi8
    if (np.diff(days) == 0).any():
        return none
    next_day = (np.diff(days[period]) == 1) & (unit[1:] == unit[:-1])
    rows = np.bincount(unit)
    daily = 2 * np.bincount(unit[1:], next_day, len(rows)) >= np.maximum(rows, LEAST_ROWS)
    return np.asarray((daily & (np.bincount(unit, weekend[period]) == 0))[unit])


def _warn_of_losses(
    calendar: Calendar,
    unit: np.ndarray,
    period: np.ndarray,
    place: np.ndarray,
    found: np.ndarray,
    lag: int,
) -> None:
    """A lag should cost each unit its first rows, and one for each gap of its own."""
    rows = np.bincount(unit)
    possible = (rows - abs(lag)).clip(0)  # by unit, were there no gaps
    have = np.bincount(unit, found >= 0, len(rows))
    lost = int((possible - have).clip(0).sum())
    if not lost or possible.sum() < LEAST_ROWS:
        return
    labels, count = calendar.labels, f"{counted(lost, 'row')} more than each unit's first"
    if 2 * have.sum() < possible.sum():
        warn(
            f"Only {int(have.sum()):,} of {len(unit):,} rows have a row at lag {lag} in the "
            f"panel's calendar ({some(labels)}). If units are observed at different dates or "
            f"steps, {OWN_CALENDAR}.{_hint_of_codes(calendar)}"
        )
    elif cause := _holes(calendar, unit, period, place, lag, int(possible.sum())):
        warn(f"A lag of {lag} loses {count}, of {len(unit):,}. {cause}")
    elif (apart := (possible >= LEAST_ROWS / 2) & (have <= 0.1 * possible)).any():
        first = labels[period[unit == apart.argmax()][:4]]
        warn(
            f"A lag of {lag} loses {counted(int((rows - have)[apart].sum()), 'row')}, nearly all "
            f"those of {counted(int(apart.sum()), 'unit')} whose periods are further apart than "
            f"the panel's ({some(first)}, ...). Fit such units apart, or {OWN_CALENDAR}."
        )


def _holes(
    calendar: Calendar,
    unit: np.ndarray,
    period: np.ndarray,
    place: np.ndarray,
    lag: int,
    possible: int,
) -> str | None:
    """The cause, where many rows look back to a period that most units do not have."""
    labels, ticks = calendar.labels, calendar.ticks
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    first, last = period[starts], period[np.append(starts[1:], len(unit)) - 1]
    size = len(labels) + 1
    spanning = np.cumsum(np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size))
    rare = 2 * np.bincount(period, minlength=size) < spanning

    lengths, wanted = np.diff(starts, append=len(unit)), ticks[period] - lag
    within = (wanted >= ticks[first].repeat(lengths)) & (wanted <= ticks[last].repeat(lengths))
    at_holes, at_rare = period[within & (place < 0)], place[within & (place >= 0) & rare[place]]
    # One hole is a year of war, unless it is wider than all the rest.
    steps = np.diff(ticks)
    recurring = (steps > 1).sum() > 1 and len(at_holes) > MOST_LOST * possible
    if recurring or (len(at_holes) and steps.max() > max(len(labels), 2 * LEAST_ROWS)):
        hole = int(steps.argmax())
        between = f"{labels[hole]} and {labels[hole + 1]}"
        other = either("", ", or name their spelling with --time-format")
        cure = _hint_of_codes(calendar) or f" If those are no gaps, {OWN_CALENDAR}{other}."
        return f"No unit has the periods between {between}, for one.{cure}"
    if len(np.unique(at_rare)) > 1 and len(at_rare) > MOST_LOST * possible:
        shown = some(labels[np.unique(at_rare)], 3)
        return (
            f"Most units lack periods that a few have, such as {shown}. "
            f"Keep only the periods that most units have, or {OWN_CALENDAR}."
        )
    return None


def _hint_of_codes(calendar: Calendar) -> str:
    """Codes such as 200101 to 200104 may be quarters, and are read as months."""
    times = calendar.times
    if isinstance(times, pd.PeriodIndex) and calendar.labels.dtype.kind in "if":
        by_month = times.freqstr == "M"
        most = (times.month if by_month else times.quarter).max()
        if most == 2 or (most == 4 and by_month):
            noun, code = ("halves", "%h") if most == 2 else ("quarters", "%q")
            counting = f"give a time column such as {most} * year + period"
            cure = either(counting, f"use --time-format %Y{code}")
            read = "months" if by_month else "quarters"
            return f" The periods' last digits are read as {read}. If they are {noun}, {cure}."
    return ""

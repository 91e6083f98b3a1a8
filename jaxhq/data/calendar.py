"""A panel's periods in time order: how far apart they are, which tells a lag from a gap.

A `Calendar` is read once, and serves lags, joins and the summary alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.columns import as_text
from jaxhq.errors import counted, some, warn

# A period's first or last business day lies within so many days of its edge.
_FIRST_DAYS, _LAST_DAYS = 5, 7
SPANS = ("Y", "Q", "M", "D")  # pandas' names, the longest first
_NOUNS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}


@dataclass(frozen=True)
class Calendar:
    labels: pd.Index  # (C,) as the user knows them, in time order

    @cached_property
    def times(self) -> pd.Index:
        """(C,) the same, with codes such as 200101 as the dates or Periods that they spell."""
        return as_calendar(self.labels)

    @cached_property
    def dates(self) -> pd.DatetimeIndex | None:
        """(C,) as the local clock shows them; None unless the periods are dates."""
        return self.times.tz_localize(None) if isinstance(self.times, pd.DatetimeIndex) else None

    @property
    def are_years(self) -> bool:
        return self.times.dtype.kind == "i" and self.times[0] >= 1500 and self.times[-1] < 2200

    @property
    def is_dated(self) -> bool:
        """Whether the periods are years, quarters, months or dates, and not a mere count."""
        return self.are_years or isinstance(self.times, pd.DatetimeIndex | pd.PeriodIndex)

    @cached_property
    def steps(self) -> np.ndarray | None:
        """(C - 1,) from each period to the next; over 1 at a gap. None where no step fits."""
        return steps_between(self.times) if len(self.labels) > 1 else np.zeros(0, np.int64)

    @cached_property
    def ticks(self) -> np.ndarray:
        """(C,) each period's count of steps from the first. Uneven steps each count as one."""
        if self.steps is None:
            warn(
                f"The periods are unevenly spaced ({some(self.labels, 6)}), so lag and diff take "
                "the previous period that occurs in the data, however far back it is."
            )
            return np.arange(len(self.labels))
        return np.append(0, np.cumsum(self.steps)).astype(np.int64)

    def as_spans(self, span: str) -> pd.PeriodIndex | None:
        """The year, quarter, month or day of each date, if all lie at one of its edges."""
        if self.dates is None:
            return None
        spans, days = self.dates.to_period(span), self.dates.to_period("D").asi8
        early = days - spans.asfreq("D", "start").asi8 < _FIRST_DAYS
        late = spans.asfreq("D", "end").asi8 - days < _LAST_DAYS
        return spans if (early | late).all() else None

    def describe(self) -> str:
        """For a summary: "2001-01 to 2006-12, in steps of 1 month"."""
        first, last = (_shown(time) for time in self.times[[0, -1]])
        if len(self.labels) < 2:
            return f"only {first}"
        if self.steps is None:
            return f"{first} to {last}, in uneven steps"
        words = f"{first} to {last}, in steps of {self._step()}"
        gaps = int((self.steps > 1).sum())
        return f"{words}, with {counted(gaps, 'gap')}" if gaps else words

    def _step(self) -> str:
        assert self.steps is not None
        times = self.times
        if isinstance(times, pd.CategoricalIndex):
            return "one category"
        if isinstance(times, pd.PeriodIndex):
            times = _beginnings(times)
        if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
            step = np.median(np.diff(times.to_numpy(float)) / self.steps)
            return counted(round(step), "year") if self.are_years else f"{step:.4g}"
        days = float(np.median((times[1:] - times[:-1]) / pd.Timedelta(days=1) / self.steps))
        if days < 0.9:
            return str(pd.Timedelta(days=days).round("s")).removeprefix("0 days ")
        for noun, length in (("year", 365.25), ("quarter", 365.25 / 4), ("month", _DAYS_A_MONTH)):
            if days != 28 and abs(days - length * round(days / length)) <= 3 < days:
                return counted(round(days / length), noun)
        if round(days) % 7 == 0:
            return counted(round(days) // 7, "week")
        is_daily = round(days) == 1 and isinstance(times, pd.DatetimeIndex)
        if is_daily and len(times) > 5 and (times.day_of_week < 5).all():
            return "1 business day"
        return counted(round(days), "day")

    def warn_of_two_digit_years(self, name: str) -> None:
        """Years that run from the 90s into the 00s are out of order as numbers."""
        if self.labels.dtype.kind != "i" or len(self.labels) < 4 or self.labels[0] < 0:
            return
        values = self.labels.to_numpy()
        for per_year, code in ((1, "%y"), (10, "%y%q"), (100, "%y%m"), (10_000, "%y%m%d")):
            years = np.unique(values // per_year)
            if len(years) < 2 or years[0] != 0 or years[-1] != 99:
                continue
            if (np.diff(years) > 1).sum() == 1 and np.diff(years).max() >= 10:
                cure = either("Give years with four digits.", f"Use --time-format {code}.")
                warn(
                    f"The periods in {name!r} look like two-digit years that run from 99 into 00, "
                    f"but are read as numbers, so {values[0]} comes before {values[-1]}. {cure}"
                )
                return


def _shown(time: object) -> str:
    if isinstance(time, pd.Timestamp) and time == time.normalize():
        return str(time.date())
    return as_text(time)


# Markets close for up to twelve days at a time. A longer hole is missing data.
_LONGEST_HOLIDAY = 14
_DAYS_A_MONTH = 365.25 / 12


def as_calendar(periods: pd.Index) -> pd.Index:
    """Numbers such as 198401, 19841, 1984.01 and 19840131 as the periods that they spell."""
    if periods.dtype.kind not in "if":
        return periods
    values = periods.to_numpy()
    if not len(values) or np.abs(values).max() > 1e9:
        return periods
    for base, per_year, freq in ((100, 12, "M"), (10, 4, "Q")):
        scaled = values * base if values.dtype.kind == "f" else values
        year, part = np.divmod(np.round(scaled).astype(np.int64), base)
        spelt = (year >= 1000) & (year < 3000) & (part >= 1) & (part <= per_year)
        # In float32, 1984.01 is off by up to 0.00006.
        if spelt.all() and np.allclose(scaled, np.round(scaled), rtol=0, atol=0.02):
            return pd.PeriodIndex.from_ordinals((year - 1970) * per_year + part - 1, freq=freq)
    if values.dtype.kind == "i" and values.min() >= 10_000_101 and values.max() < 30_000_000:
        dates = pd.to_datetime(periods.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates
    return periods


class Span(NamedTuple):
    """Where some periods begin and end, or where one does. A mere number is both."""

    first: Any
    last: Any


def spans_of(times: pd.Index, *, whole_days: bool = False) -> Span | None:
    """In microseconds by the local clock, or None for periods that only count.

    A date is an instant, unless dates at midnight are to stand for `whole_days`.
    """
    times = as_periods(as_calendar(times))
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
        if not (whole_days and times.is_normalized):
            return Span(times.as_unit("us").asi8, times.as_unit("us").asi8)
        times = times.to_period("D")
    if not isinstance(times, pd.PeriodIndex):
        return None
    return Span(times.asfreq("us", "start").asi8, times.asfreq("us", "end").asi8)


def as_periods(times: pd.Index) -> pd.Index:
    """Numbers of four digits as years, and anything else as it is."""
    if times.dtype.kind == "i" and times.min() >= 1000 and times.max() < 3000:
        return pd.PeriodIndex.from_ordinals(times.to_numpy() - 1970, freq="Y")
    return times


def _beginnings(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """To the second. Before pandas 3, `to_timestamp` fails outside the years 1678 to 2261."""
    return pd.DatetimeIndex(periods.asfreq("s", "start").asi8.astype("datetime64[s]"))


def steps_between(periods: pd.Index) -> np.ndarray | None:
    """(C - 1,) steps from each period to the next, or None where no step fits."""
    if isinstance(periods, pd.CategoricalIndex):
        return np.diff(np.asarray(periods.codes, np.int64))
    if isinstance(periods, pd.PeriodIndex):
        if periods.freqstr not in ("D", "B"):
            return _regular(np.diff([period.ordinal for period in periods]))
        periods = _beginnings(periods)
    if isinstance(periods, pd.DatetimeIndex):
        return _date_steps(periods)
    values = periods.to_numpy()
    if values.dtype.kind == "f":
        return _regular(np.diff(values), slack=0.15)  # months as 2001.08, 2001.17, 2001.25
    values = values.astype(np.int64)
    year, week = np.divmod(values, 100)
    if ((year >= 1000) & (year < 3000) & (week >= 1) & (week <= 53)).all():
        weeks = np.maximum(week[:-1], 52)  # yyyyww: a year has a 53rd week if the data show one
        return _regular(np.diff(week) + np.diff(year) * weeks)
    return _regular(np.diff(values))


def _regular(distances: np.ndarray, slack: float = 0.0) -> np.ndarray | None:
    """Distances as multiples of the shortest, if they all are, to within `slack` of a step."""
    shortest = distances.min()
    if not slack:
        return None if (distances % shortest).any() else distances // shortest
    ratio = distances / distances[distances < 1.5 * shortest].mean()
    return np.round(ratio) if np.abs(ratio - np.round(ratio)).max() <= slack else None


def _date_steps(dates: pd.DatetimeIndex) -> np.ndarray | None:
    local = dates.tz_localize(None)
    days = np.diff(local.to_numpy().astype("datetime64[D]").astype(np.int64))
    if days.min() == 0:  # several periods a day
        return _regular((dates[1:] - dates[:-1]).to_numpy().astype(np.int64))
    months = np.diff(np.asarray(local.year * 12 + local.month, np.int64))
    four_weekly = days.min() == 28 and not (days % 28).any()
    if days.min() >= 24 and not four_weekly:  # monthly, or less often
        # Years of 52 or 53 weeks, and trading months, may end either side of a month's end.
        rounded = np.round(days / _DAYS_A_MONTH).astype(np.int64)
        near_whole_months = np.abs(days - _DAYS_A_MONTH * rounded).max() <= 8
        return _regular(rounded if near_whole_months else months.clip(1))
    if days.min() <= 3 and np.quantile(days, 0.25, method="lower") <= 3:  # daily
        weekdays = np.bincount(local.day_of_week, minlength=7)
        if 2 * weekdays[4:].min() >= weekdays.max():  # open at weekends, so no day is a holiday
            return _regular(days)
        return np.where(days > _LONGEST_HOLIDAY, days, 1)
    if (exact := _regular(days)) is not None:
        return exact
    weeks = np.round(days / 7).astype(np.int64)  # a holiday moves a weekly date by a day or two
    return weeks if np.median(days) == 7 and weeks.min() == 1 else None


class _Merged(NamedTuple):
    calendar: Calendar
    places: np.ndarray  # (C,) each date's period in it
    note: str


def merge_spellings(calendar: Calendar, unit: np.ndarray, period: np.ndarray) -> _Merged | None:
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
            note = f"times within one {_NOUNS[span]} are read as one period"
            return _Merged(Calendar(labels.rename(calendar.labels.name)), places, note)
    return None


_LEAST_ROWS = 10  # from which a pattern is told from chance
_MOST_LOST = 0.03  # of the rows, to steps of the calendar that most units do not have
_OWN_CALENDAR = "give a time column that counts the periods you mean"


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
    found = np.searchsorted(key, wanted).clip(max=len(key) - 1)
    found[(place < 0) | (key[found] != wanted)] = -1
    _warn_of_losses(calendar, unit, period, place, found, lag)
    return found


def _earlier_periods(calendar: Calendar, lag: int) -> np.ndarray:
    """(C,) places in the calendar, or -1."""
    return pd.Index(calendar.ticks).get_indexer(calendar.ticks - lag)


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
    daily = 2 * np.bincount(unit[1:], next_day, len(rows)) >= np.maximum(rows, _LEAST_ROWS)
    return (daily & (np.bincount(unit, weekend[period]) == 0))[unit]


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
    if not lost or possible.sum() < _LEAST_ROWS:
        return
    labels, count = calendar.labels, f"{counted(lost, 'row')} more than each unit's first"
    if 2 * have.sum() < possible.sum():
        warn(
            f"Only {int(have.sum()):,} of {len(unit):,} rows have a row at lag {lag} in the "
            f"panel's calendar ({some(labels)}). If units are observed at different dates or "
            f"steps, {_OWN_CALENDAR}.{hint_of_codes(calendar)}"
        )
    elif cause := _holes(calendar, unit, period, place, lag, int(possible.sum())):
        warn(f"A lag of {lag} loses {count}, of {len(unit):,}. {cause}")
    elif (apart := (possible >= _LEAST_ROWS / 2) & (have <= 0.1 * possible)).any():
        first = labels[period[unit == apart.argmax()][:4]]
        warn(
            f"A lag of {lag} loses {counted(int((rows - have)[apart].sum()), 'row')}, nearly all "
            f"those of {counted(int(apart.sum()), 'unit')} whose periods are further apart than "
            f"the panel's ({some(first)}, ...). Fit such units apart, or {_OWN_CALENDAR}."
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
    recurring = (steps > 1).sum() > 1 and len(at_holes) > _MOST_LOST * possible
    if recurring or (len(at_holes) and steps.max() > max(len(labels), 2 * _LEAST_ROWS)):
        hole = int(steps.argmax())
        between = f"{labels[hole]} and {labels[hole + 1]}"
        other = either("", ", or name their spelling with --time-format")
        cure = hint_of_codes(calendar) or f" If those are no gaps, {_OWN_CALENDAR}{other}."
        return f"No unit has the periods between {between}, for one.{cure}"
    if len(np.unique(at_rare)) > 1 and len(at_rare) > _MOST_LOST * possible:
        shown = some(labels[np.unique(at_rare)], 3)
        return (
            f"Most units lack periods that a few have, such as {shown}. "
            f"Keep only the periods that most units have, or {_OWN_CALENDAR}."
        )
    return None


def hint_of_codes(calendar: Calendar) -> str:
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

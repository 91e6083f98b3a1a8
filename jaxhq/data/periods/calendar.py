"""A panel's periods, read once into what they mean, for lags, joins and the summary alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.labels import as_text
from jaxhq.data.periods.spacing import DAYS_A_MONTH, as_calendar, beginnings, steps_between
from jaxhq.errors import counted, some, warn

# A period's first or last business day lies within so many days of its edge.
FIRST_DAYS, LAST_DAYS = 5, 7
SPANS = ("Y", "Q", "M", "D")  # pandas' names, the longest first
NOUNS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}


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
        early = days - spans.asfreq("D", "start").asi8 < FIRST_DAYS
        late = spans.asfreq("D", "end").asi8 - days < LAST_DAYS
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
            times = beginnings(times)
        if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
            step = np.median(np.diff(times.to_numpy(float)) / self.steps)
            years = times.dtype.kind == "i" and times[0] >= 1500 and times[-1] < 2200
            return counted(round(step), "year") if years else f"{step:.4g}"
        days = float(np.median((times[1:] - times[:-1]) / pd.Timedelta(days=1) / self.steps))
        if days < 0.9:
            return str(pd.Timedelta(days=days).round("s")).removeprefix("0 days ")
        for noun, length in (("year", 365.25), ("quarter", 365.25 / 4), ("month", DAYS_A_MONTH)):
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

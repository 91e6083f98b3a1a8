"""How far apart a panel's periods are, which tells a lag from a gap."""

import numpy as np
import pandas as pd

# Markets close for up to twelve days at a time. A longer hole is missing data.
LONGEST_HOLIDAY = 14
DAYS_A_MONTH = 365.25 / 12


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


def beginnings(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """To the second. Before pandas 3, `to_timestamp` fails outside the years 1678 to 2261."""
    return pd.DatetimeIndex(periods.asfreq("s", "start").asi8.astype("datetime64[s]"))


def steps_between(periods: pd.Index) -> np.ndarray | None:
    """(C - 1,) steps from each period to the next, or None where no step fits."""
    if isinstance(periods, pd.CategoricalIndex):
        return np.diff(np.asarray(periods.codes, np.int64))
    if isinstance(periods, pd.PeriodIndex):
        if periods.freqstr not in ("D", "B"):
            return _regular(np.diff([period.ordinal for period in periods]))
        periods = beginnings(periods)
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
        rounded = np.round(days / DAYS_A_MONTH).astype(np.int64)
        near_whole_months = np.abs(days - DAYS_A_MONTH * rounded).max() <= 8
        return _regular(rounded if near_whole_months else months.clip(1))
    if days.min() <= 3 and np.quantile(days, 0.25, method="lower") <= 3:  # daily
        weekdays = np.bincount(local.day_of_week, minlength=7)
        if 2 * weekdays[4:].min() >= weekdays.max():  # open at weekends, so no day is a holiday
            return _regular(days)
        return np.where(days > LONGEST_HOLIDAY, days, 1)
    if (exact := _regular(days)) is not None:
        return exact
    weeks = np.round(days / 7).astype(np.int64)  # a holiday moves a weekly date by a day or two
    return weeks if np.median(days) == 7 and weeks.min() == 1 else None

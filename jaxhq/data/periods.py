"""The period that a label names, whether it comes as a number, a date or text.

The spelling is found from the labels, unless the user states it, as `--time-format` does.
"""

import calendar
import re
import unicodedata
from datetime import datetime

import numpy as np
import pandas as pd

from jaxhq.advice import either
from jaxhq.data.calendar import Calendar, as_calendar, steps_between
from jaxhq.data.columns import MARKERS, NUMBER, Coded, as_text, encode, plain
from jaxhq.errors import InputError, some


def encode_periods(values: pd.Series | pd.Index, name: str) -> Coded:
    """Codes in no set order. Missing markers such as "NA" are missing, as no period is so named."""
    coded = encode(values, name)
    if coded.labels.dtype.kind == "O" and not isinstance(coded.labels, pd.PeriodIndex):
        known = [str(label).strip().lower() not in (*MARKERS, "nat") for label in coded.labels]
        coded = coded.keep(np.array(known, bool))
    return coded


def by_time(coded: Coded, name: str, dtype: object = None) -> Coded:
    """Put the labels in time order. Two spellings of one period become one."""
    try:
        times = parse_periods(coded.labels, name)
    except InputError:
        if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
            raise
        times = pd.CategoricalIndex(coded.labels, dtype=dtype)
    places, periods = pd.factorize(times, sort=True)
    Calendar(periods).warn_of_two_digit_years(name)
    return coded.recode(places, periods)


_MONTHS = "january february march april may june july august september october november december"
# "sep", "sept" and "september" are all 9.
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_Y = r"(?P<year>(?!0000)[0-9]{4})"
_M = r"(?P<month>[0-9]{1,2})"
_D = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"  # of a month
_SEP = r"[-/ ._:,]*"
_CLOCK = r"(?:[ t:](?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?) ?(?P<noon>[ap]m)?)?"
_QUARTERS = (
    rf"{_Y}{_SEP}q(?P<n>[1-4])",
    rf"q(?P<n>[1-4]){_SEP}{_Y}",
    rf"(?P<n>[1-4])q{_SEP}{_Y}",
)
_HALVES = (rf"{_Y}{_SEP}[hs](?P<n>[12])", rf"[hs](?P<n>[12]){_SEP}{_Y}")
_MONTHLY = (
    rf"{_Y}(?:[- ]?m|[-/:_ ]){_M}",
    rf"{_M}[-/ ]{_Y}",
    rf"{_NAME}{_SEP}{_Y}",
    rf"{_Y}{_SEP}{_NAME}",
)
_DAILY = (
    rf"{_Y}[-/.]{_M}[-/.]{_D}{_CLOCK}",
    rf"{_D}{_SEP}{_NAME}{_SEP}{_Y}{_CLOCK}",
    rf"{_NAME}{_SEP}{_D}[-/ ,]+{_Y}{_CLOCK}",
    rf"{_Y}{_SEP}{_NAME}{_SEP}{_D}{_CLOCK}",
    rf"{_D}\.{_M}\.{_Y}{_CLOCK}",  # those who write dots put the day first
)
_WITH_OFFSET = re.compile(
    r"(?P<local>(?!0000)[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ t][0-9:.]+)?) ?(?:z|utc|gmt|[+-][0-9:]{2,5})"
)
_LONGEST_LABEL = 100  # characters
_FEWEST_DATES = 6  # that can show a calendar to be regular


def parse_periods(labels: pd.Index, name: str) -> pd.Index:
    """Each label as a number, a date or a pandas Period."""
    labels = plain(labels)
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise InputError(f"{name!r} has infinite periods. Mend those rows, or set them to missing.")
    if labels.dtype.kind in "biufmM" or isinstance(labels, pd.PeriodIndex):
        return _months_among_days(labels)
    text = [_plain_text(label) for label in labels]
    # Each reader gives None for a label that it cannot read. The first that reads them all wins.
    best = np.zeros(len(text), bool)  # the labels that the most successful reader knew
    readers = (_numbers, _spans, _quarters, _halves, _months, _dates, _slashed, _iso, _counted)
    for read in (*readers, _mixed):
        try:
            times = read(text)
        except _Ambiguous as error:
            raise AmbiguousPeriods(
                f"The periods in {name!r} are ambiguous: {error}. {_cure()}"
            ) from None
        if (known := np.array([time is not None for time in times])).all():
            return _months_among_days(plain(pd.Index(times)))
        best = max(best, known, key=np.sum)
    like = f" like {str(labels[best][0])!r}" if best.any() else ""
    raise InputError(
        f"The time order of {name!r} is not clear: {some(labels[~best])} cannot be read as periods"
        f"{like}. Years need four digits. {_cure()}"
    )


def _cure() -> str:
    return either(
        "Convert it with pd.to_datetime(..., format=...), or give numbers or ordered categories.",
        "Give their spelling, as in --time-format %d/%m/%Y or --time-format %b-%y.",
    )


def _plain_text(label: object) -> str:
    """In lower case, with ordinary digits and spaces, and 2001年1月 as 2001/1."""
    text = unicodedata.normalize("NFKC", as_text(label)).strip().lower()
    return re.sub("[年月] ?", "/", text.rstrip("年月日")) if len(text) <= _LONGEST_LABEL else ""


def _months_among_days(labels: pd.Index) -> pd.Index:
    """Where codes such as 200101 and 20010131 stand together, the months of them all."""
    if labels.dtype.kind != "i" or not labels.min() < 1_000_000 < labels.max():
        return labels
    days = np.asarray(labels > 1_000_000)
    months = as_calendar(pd.Index(np.where(days, labels // 100, labels)))
    dated = isinstance(as_calendar(labels[days]), pd.DatetimeIndex)
    return months if dated and isinstance(months, pd.PeriodIndex) else labels


def names_a_period(name: str) -> bool:
    """Whether a column's name is a period, and not "x1", "Unnamed: 68" or "pop2010"."""
    text = _plain_text(name)
    if re.fullmatch(r"[0-9]{1,2}[-/][0-9]{1,2}[-/][0-9]{2,4}", text):
        return True  # only all of them together can say whether the day comes first
    if re.fullmatch(r"[a-z_ ]+[-.]?[0-9]+", text):
        prefix = r"(?:x|y|yr|fy|year|_|q|h|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
        if not re.fullmatch(prefix + r"(?:(?<=[a-z]{3})[a-z]{0,6})?[-_ ]?[0-9]{4,5}", text):
            return False
    try:
        parse_periods(pd.Index([name]), name)
    except InputError:
        return False
    return True


def is_named_for_time(name: object) -> bool:
    """Whether a column's name says that it holds periods."""
    return str(name).strip().lower() in _TIME_NAMES


_TIME_NAMES = ("date", "time", "period", "year", "quarter", "month", "week", "yyyymm")


class AmbiguousPeriods(InputError):
    """A column holds periods, but they can be read in two ways."""


class _Ambiguous(Exception):
    """The text can be read as periods in two ways."""


def _fields(text: list[str], *patterns: str) -> list[dict[str, str] | None]:
    """For each label, the named groups of the first pattern that matches it, or None."""
    compiled = [re.compile(pattern) for pattern in patterns]
    found = (next(filter(None, (p.fullmatch(label) for p in compiled)), None) for label in text)
    return [match.groupdict() if match else None for match in found]


def _month(fields: dict[str, str]) -> int:
    """1 to 12, or 0 for what is no month."""
    month = _MONTH.get(fields["name"], 0) if "name" in fields else int(fields["month"])
    return month if month <= 12 else 0


def _date(fields: dict[str, str] | None) -> pd.Timestamp | None:
    if fields is None or not (month := _month(fields)):
        return None
    year, day = int(fields["year"]), int(fields["day"])
    if not 1 <= day <= calendar.monthrange(year, month)[1]:
        return None
    clock = f"{fields['clock'] or ''} {fields['noon'] or ''}"
    try:
        return pd.Timestamp(f"{year:04}-{month:02}-{day:02} {clock}".strip())
    except ValueError:
        return None


def _numbers(text: list[str]) -> list[float | None]:
    # As a number, October's 2001.10 is January's 2001.1.
    tenth = [t for t in text if re.fullmatch(r"[0-9]{4}\.1[012]", t)]
    if tenth and (short := [t for t in text if re.fullmatch(r"[0-9]{4}\.[1-9]", t)]):
        raise _Ambiguous(f"{tenth[0]!r} and {short[-1]!r} may be months or fractions of a year")
    return [_number(label) for label in text]


def _number(label: str) -> float | None:
    if not re.fullmatch(NUMBER, label):
        return None
    if label.isdigit():
        return int(label) if len(label) < 19 else None
    return float(label) if np.isfinite(float(label)) else None


def _spans(text: list[str]) -> list[int | None]:
    """The first year of 1990-1994, or of the fiscal year 2001/02."""
    fields = _fields(text, rf"{_Y} ?[-/–] ?(?P<end>[0-9]{{4}}|[0-9]{{2}})")
    return [
        int(f["year"])
        if f and (len(f["end"]) == 4 or int(f["end"]) == (int(f["year"]) + 1) % 100)
        else None
        for f in fields
    ]


def _quarters(text: list[str]) -> list[pd.Period | None]:
    fields = _fields(text, *_QUARTERS)
    return [
        pd.Period(year=int(f["year"]), quarter=int(f["n"]), freq="Q") if f else None for f in fields
    ]


def _halves(text: list[str]) -> list[float | None]:
    """2001H2 as 2001.5."""
    fields = _fields(text, *_HALVES)
    return [int(f["year"]) + (int(f["n"]) - 1) / 2 if f else None for f in fields]


def _months(text: list[str]) -> list[pd.Period | None]:
    return [
        pd.Period(year=int(f["year"]), month=_month(f), freq="M") if f and _month(f) else None
        for f in _fields(text, *_MONTHLY)
    ]


def _dates(text: list[str]) -> list[pd.Timestamp | None]:
    return [_date(fields) for fields in _fields(text, *_DAILY)]


def _slashed(text: list[str]) -> list[pd.Timestamp | None]:
    """Dates such as 31/01/2001 or 01/31/2001, in the order that reads more of them.

    Where both read them all, it is the one that gives a regular calendar, if only one does.
    """
    day_first, month_first = (
        [_date(fields) for fields in _fields(text, rf"{a}[-/]{b}[-/]{_Y}{_CLOCK}")]
        for a, b in ((_D, _M), (_M, _D))
    )
    if all(day_first) and all(month_first):
        poorer, better = sorted((day_first, month_first), key=_filled)
        if _filled(better) >= 0.9 and _filled(poorer) < 0.5:
            return better
        for label, one, other in zip(text, day_first, month_first, strict=True):
            if one != other:
                raise _Ambiguous(f"{label!r} may have the day first or the month first")
    return min(day_first, month_first, key=lambda dates: dates.count(None))


def _filled(dates: list[pd.Timestamp | None]) -> float:
    """The share of their calendar's steps that the dates fill."""
    distinct = pd.DatetimeIndex(dates, dtype="datetime64[us]").unique().sort_values()
    steps = steps_between(distinct) if len(distinct) >= _FEWEST_DATES else None
    return 0.0 if steps is None else len(steps) / float(steps.sum())


def _iso(text: list[str]) -> list[pd.Timestamp | None]:
    """Times with an offset from UTC, as the local clock showed them.

    Where a day has several they are taken in UTC, since a change of the clocks repeats an hour.
    """
    found = [_WITH_OFFSET.fullmatch(label) for label in text]
    written = [match and match["local"].upper() for match in found]
    times = pd.to_datetime(written, format="ISO8601", errors="coerce")
    known = times.dropna().unique()
    if len(known) > 2 * len(known.normalize().unique()) and all(found):
        stamps = [re.sub(" ?(UTC|GMT)", "Z", label.upper()) for label in text]
        times = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    return [None if pd.isna(time) else time for time in times]


def _coded(text: list[str]) -> list[pd.Timestamp | pd.Period | None]:
    """2001, 200101 and 20010131, among labels that are not all numbers."""
    fields = _fields(text, _Y + r"(?:(?P<month>0[1-9]|1[0-2])(?P<day>[0-9]{2})?)?")

    def read(parts: dict[str, str]) -> pd.Timestamp | pd.Period | None:
        if parts["day"]:
            return _date(parts | {"clock": "", "noon": ""})
        span = "M" if parts["month"] else "Y"
        return pd.Period(year=int(parts["year"]), month=int(parts["month"] or 1), freq=span)

    return [read(parts) if parts else None for parts in fields]


def _mixed(text: list[str]) -> list[pd.Timestamp | pd.Period | None]:
    """Labels in several spellings, as the longest period that any of them names."""
    times: list[pd.Timestamp | pd.Period | None] = [None] * len(text)
    for read in (_coded, _quarters, _months, _dates, _iso, _slashed):
        places = [place for place, time in enumerate(times) if time is None]
        for place, time in zip(places, read([text[place] for place in places]), strict=True):
            times[place] = time.tz_localize(None) if isinstance(time, pd.Timestamp) else time
    spans = {time.freqstr[0] for time in times if isinstance(time, pd.Period)}
    if span := next((span for span in "YQM" if span in spans), None):
        return [None if time is None else pd.Period(time, span) for time in times]
    return times


def _counted(text: list[str]) -> list[int | None]:
    """2001w3 as 200103, and the number in "wave 10", "FY2001" or "1990 [YR1990]"."""
    if all(weeks := _fields(text, rf"{_Y}-?w(?P<n>[0-9]{{1,2}})")):
        return [100 * int(f["year"]) + int(f["n"]) if f else None for f in weeks]
    fields = _fields(text, r"(?P<word>[a-z_ ]+)[-.]?(?P<n>[0-9]+)", r"(?P<n>[0-9]{4}) \[yr[0-9]+\]")
    word = (fields[0] or {}).get("word", "")
    if word.strip() in _MONTH or (word.strip() == "fy" and any(len(t) < 6 for t in text)):
        return [None] * len(text)  # "Jan-99" and "FY99" come before "Jan-00" and "FY00"
    return [int(f["n"]) if f and f.get("word", "") == word else None for f in fields]


# Beside strptime's codes: the quarter and the half of a year, each with its months.
_PARTS = {"%q": 3, "%h": 6}
_WIDTHS = {"%Y": 4, "%y": 2, "%m": 2, "%d": 2, "%q": 1, "%h": 1}


def check_format(spelling: str) -> None:
    if not re.search("%[Yy]", spelling):
        raise InputError(
            f"--time-format {spelling!r} has no year. Write it as in %d/%m/%Y, %b-%y or %Y%q."
        )


def read_as(label: object, spelling: str) -> pd.Period | pd.Timestamp | int | None:
    """The period that `label` spells, or None. A half is its first month."""
    text = as_text(label).strip()
    codes = re.findall("%.", spelling)
    if text.isdecimal() and "".join(codes) == spelling:  # as a number, 0012 lost its zeros
        text = text.zfill(sum(_WIDTHS.get(code, 0) for code in codes))
    try:
        read = datetime.strptime(text, re.sub("%[qh]", "%m", spelling))
        if part := next((code for code in codes if code in _PARTS), None):
            month = pd.Period(read.replace(month=(read.month - 1) * _PARTS[part] + 1), "M")
            return month.asfreq("Q") if part == "%q" else month
        if {"%d", "%j", "%w", "%u", "%a", "%A"} & set(codes):
            return pd.Timestamp(read)
        if {"%m", "%b", "%B"} & set(codes):
            return pd.Period(read, "M")
        return read.year if len(codes) == 1 else None
    except (ValueError, re.error):
        return None

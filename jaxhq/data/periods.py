"""Periods in time order, whether they come as numbers, dates or text."""

import calendar
import re

import numpy as np
import pandas as pd

from jaxhq.data.columns import MARKERS
from jaxhq.data.labels import NUMBER, Coded, as_text, encode, plain
from jaxhq.errors import InputError, some

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_Y, _NAME, _SEP = r"(?P<year>[0-9]{4})", r"(?P<name>[a-z]{3,9})\.?", r"[-/ ._:,]*"
_D, _M = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?P<month>[0-9]{1,2})"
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
_CURE = (
    "Convert it with pd.to_datetime(..., format=...), or give numbers or an ordered categorical."
)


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
    return coded.recode(places, periods)


def parse_periods(labels: pd.Index, name: str) -> pd.Index:
    """Each label as a number, a date or a pandas Period."""
    labels = plain(labels)
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise InputError(f"{name!r} has infinite periods. Mend those rows, or set them to missing.")
    if labels.dtype.kind in "biufmM" or isinstance(labels, pd.PeriodIndex):
        return labels
    text = [as_text(label).strip().lower() for label in labels]
    best = np.zeros(len(text), bool)
    for read in (_numbers, _spans, _quarters, _halves, _months, _dates, _slashed, _iso, _counted):
        try:
            times = read(text)
        except _Ambiguous as error:
            raise InputError(f"The periods in {name!r} are ambiguous: {error}. {_CURE}") from None
        if (known := np.array([time is not None for time in times])).all():
            return plain(pd.Index(times))
        best = max(best, known, key=np.sum)
    raise InputError(
        f"The time order of {name!r} is not clear: {some(labels[~best])} cannot be read as periods"
        + (f" like {str(labels[best][0])!r}" if best.any() else "")
        + f". Years need four digits. {_CURE}"
    )


class _Ambiguous(Exception):
    """The text can be read as periods in two ways."""


def _fields(text: list[str], *patterns: str) -> list[dict[str, str] | None]:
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


def _numbers(text: list[str]) -> list:
    numbers = [
        (int(t) if t.isdigit() else float(t)) if re.fullmatch(NUMBER, t) else None for t in text
    ]
    tenth = [t for t in text if re.fullmatch(r"[0-9]{4}\.1[012]", t)]
    if tenth and (short := [t for t in text if re.fullmatch(r"[0-9]{4}\.[1-9]", t)]):
        raise _Ambiguous(f"{tenth[0]!r} and {short[-1]!r} may be months or fractions of a year")
    return numbers


def _spans(text: list[str]) -> list:
    """The first year of 1990-1994, or of the fiscal year 2001/02."""
    fields = _fields(text, rf"{_Y} ?[-/–] ?(?P<end>[0-9]{{4}}|[0-9]{{2}})")
    return [
        int(f["year"])
        if f and (len(f["end"]) == 4 or int(f["end"]) == (int(f["year"]) + 1) % 100)
        else None
        for f in fields
    ]


def _quarters(text: list[str]) -> list:
    fields = _fields(text, *_QUARTERS)
    return [f and pd.Period(year=int(f["year"]), quarter=int(f["n"]), freq="Q") for f in fields]


def _halves(text: list[str]) -> list:
    return [f and int(f["year"]) + (int(f["n"]) - 1) / 2 for f in _fields(text, *_HALVES)]


def _months(text: list[str]) -> list:
    return [
        pd.Period(year=int(f["year"]), month=_month(f), freq="M") if f and _month(f) else None
        for f in _fields(text, *_MONTHLY)
    ]


def _dates(text: list[str]) -> list:
    return [_date(fields) for fields in _fields(text, *_DAILY)]


def _slashed(text: list[str]) -> list:
    day_first, month_first = (
        [_date(fields) for fields in _fields(text, rf"{a}[-/]{b}[-/]{_Y}{_CLOCK}")]
        for a, b in ((_D, _M), (_M, _D))
    )
    if all(day_first) and all(month_first):
        for label, one, other in zip(text, day_first, month_first, strict=True):
            if one != other:
                raise _Ambiguous(f"{label!r} may have the day first or the month first")
    return min(day_first, month_first, key=lambda dates: dates.count(None))


def _iso(text: list[str]) -> list:
    """Times with an offset from UTC."""
    pattern = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ t][0-9:.]+ ?(?:z|[+-][0-9:]{2,5})"
    stamps = [label.upper() if re.fullmatch(pattern, label) else None for label in text]
    times = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    return [None if pd.isna(time) else time for time in times]


def _counted(text: list[str]) -> list:
    """2001w3 as 200103, and the number in "wave 10", "FY2001" or "1990 [YR1990]"."""
    if all(weeks := _fields(text, rf"{_Y}-?w(?P<n>[0-9]{{1,2}})")):
        return [f and 100 * int(f["year"]) + int(f["n"]) for f in weeks]
    fields = _fields(text, r"(?P<word>[a-z_ ]+)[-.]?(?P<n>[0-9]+)", r"(?P<n>[0-9]{4}) \[yr[0-9]+\]")
    word = (fields[0] or {}).get("word", "")
    if word.strip() in _MONTH or (word.strip() == "fy" and any(len(t) < 6 for t in text)):
        return [None] * len(text)  # "Jan-99" and "FY99" come before "Jan-00" and "FY00"
    return [int(f["n"]) if f and f.get("word", "") == word else None for f in fields]

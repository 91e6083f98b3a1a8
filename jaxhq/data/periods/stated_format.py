"""Periods in a spelling that the user states, as `--time-format` does."""

import re
from datetime import datetime

import pandas as pd

from jaxhq.data.labels import as_text
from jaxhq.errors import InputError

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

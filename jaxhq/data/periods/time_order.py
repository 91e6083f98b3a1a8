"""A column of periods as codes, in time order."""

import numpy as np
import pandas as pd

from jaxhq.data.column_types import MARKERS
from jaxhq.data.labels import Coded, encode
from jaxhq.data.periods.calendar import Calendar
from jaxhq.data.periods.parsing import parse_periods
from jaxhq.errors import InputError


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

"""A long table with the regressors of a second one, which has a row for each period."""

import numpy as np
import pandas as pd

from jaxhq.data.by_period import by_period
from jaxhq.data.input_types import Columns
from jaxhq.data.keys import read_keys
from jaxhq.data.periods.calendar import Calendar
from jaxhq.data.periods.matching import match_periods
from jaxhq.data.user_table import JoinedTable, UserTable


def join_on_period(
    long: pd.DataFrame, unit: Columns, time: str, regressors: pd.DataFrame
) -> JoinedTable:
    keys, regressors = read_keys(UserTable(long), unit, time), by_period(regressors, "regressors")
    observed = np.ones(len(keys.periods), bool)
    match = match_periods(keys.calendar, Calendar(regressors.index), observed)
    rows = np.full(len(long), -1)
    rows[keys.rows] = match.rows[keys.period]
    both = pd.concat([long.reset_index(drop=True), take_rows(regressors, rows)], axis=1)
    return JoinedTable(both, match.note)


def take_rows(frame: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """The rows at these places, with a blank row for a place of -1."""
    return frame.reset_index(drop=True).reindex(places).reset_index(drop=True)

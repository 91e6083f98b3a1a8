"""Rows from a long table and a formula."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhq.data.arrays import refuse_infinite
from jaxhq.data.rows import Rows
from jaxhq.errors import InputError, nearest, some


def rows_from_frame(
    formula: str, data: pd.DataFrame, unit: str | Sequence[str], time: str | None
) -> Rows:
    import formulaic

    parsed = formulaic.Formula(formula)
    for name in (unit, *([time] if time else []), *sorted(parsed.required_variables)):
        if name not in data.columns:
            raise InputError(f"The data have no column {name!r}. {nearest(name, data.columns)}")
    data = data.reset_index(drop=True)
    unit_code, units = pd.factorize(data[unit], sort=True)
    period, periods = pd.factorize(
        data[time] if time else data.groupby(unit_code).cumcount(), sort=True
    )
    if time and (repeated := data.duplicated([unit, time])).any():
        pairs = data.loc[repeated, [unit, time]].itertuples(index=False, name=None)
        raise InputError(f"Some ({unit}, {time}) pairs are repeated: {some(pairs)}. Keep one each.")
    with np.errstate(all="ignore"):
        outcome, regressors = parsed.get_model_matrix(data, na_action="ignore")
    y, x = outcome.to_numpy(float)[:, 0], regressors.to_numpy(float)
    for name, column in zip((*outcome, *regressors), (y, *x.T), strict=True):
        refuse_infinite(name, column)
    keep = np.flatnonzero(~np.isnan(y + x.sum(1)) & (unit_code >= 0) & (period >= 0))
    keep = keep[np.lexsort((period[keep], unit_code[keep]))]
    return Rows(
        units.rename(unit), periods, outcome.columns[0], tuple(regressors),
        unit_code[keep], period[keep], y[keep], x[keep], left_out=len(data) - len(keep),
    )  # fmt: skip

"""Rows from arrays that the user has already shaped."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhq.data.input_types import Numbers
from jaxhq.data.rows import Rows
from jaxhq.errors import InputError, counted, some


def as_floats(name: str, values: Numbers) -> np.ndarray:
    """A float64 array in which NaN marks what is missing or masked."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(na_value=np.nan)
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype} values")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def term_names(names: Sequence[str] | str | None, default: list[str]) -> tuple[str, ...]:
    """The user's `names`, checked, or else the `default` ones."""
    if names is None:
        return tuple(default)
    given = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(given) != len(default) or len(set(given)) != len(given):
        raise InputError(
            f"names must give {len(default)} different names, one a term, not {some(given, 12)}."
        )
    return given


def refuse_infinite(name: str, values: np.ndarray) -> None:
    if count := int(np.isinf(values).sum()):
        raise InputError(
            f"{name!r} is infinite in {counted(count, 'row')}, as log(0) or a division "
            "by zero would make it. Mend those rows, or set them to missing."
        )


def rows_from_arrays(
    outcomes: Numbers, regressors: Numbers | None, names: Sequence[str] | None
) -> Rows:
    y = as_floats("y", outcomes)
    if y.ndim != 2 or y.size == 0:
        raise InputError(f"y must have shape (units, periods), not {y.shape}.")
    units, periods = y.shape
    x = np.ones((periods, 1)) if regressors is None else as_floats("x", regressors)
    if x.shape[:-1] not in ((units, periods), (periods,)) or x.size == 0:
        raise InputError(
            f"With y of shape {y.shape}, x must have shape ({units}, {periods}, K), or "
            f"({periods}, K) when all units share it, not {x.shape}. "
            "For a single regressor, pass x[..., None]."
        )
    common = x.ndim == 2
    x = x.reshape(-1, x.shape[-1])
    terms = term_names(names, _default_names(x))

    # One sum shows a panel to be complete and finite, with no mask as large as the panel.
    with np.errstate(all="ignore"):
        complete = np.isfinite(y.sum() + x.sum())
    unit = np.repeat(np.arange(units, dtype=np.int32), periods)
    period = np.tile(np.arange(periods, dtype=np.int32), units)
    y = y.ravel()
    if not complete:
        for name, column in zip(("y", *terms), (y, *x.T), strict=True):
            refuse_infinite(name, column)
        known = np.asarray(~np.isnan(x).any(axis=1))
        keep = ~np.isnan(y) & (known[period] if common else known)
        unit, period, y = unit[keep], period[keep], y[keep]
        x = np.nan_to_num(x) if common else x[keep]
    return Rows(
        units=pd.RangeIndex(units, name="unit"),
        periods=pd.RangeIndex(periods, name="period"),
        outcome="y",
        terms=terms,
        unit=unit,
        period=period,
        y=y,
        x=x,
        common=common,
        left_out=units * periods - len(y),
    )


def _default_names(x: np.ndarray) -> list[str]:
    """x0, x1 and so on by place, but "Intercept" for the first column of ones."""
    names = [f"x{j}" for j in range(x.shape[1])]
    for j, column in enumerate(x.T):
        if _all_ones(column[:100]) and _all_ones(column):  # most columns fail the quick look
            names[j] = "Intercept"
            break
    return names


def _all_ones(values: np.ndarray) -> bool:
    """Whether every value that is not NaN is 1."""
    return not (np.abs(values - 1) > 0).any()

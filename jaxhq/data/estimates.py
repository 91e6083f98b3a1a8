"""Unit estimates that were made elsewhere."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhq.data.arrays import as_floats, refuse_infinite, term_names
from jaxhq.data.contents import EstimatesData
from jaxhq.data.input_types import Numbers
from jaxhq.data.labels import encode
from jaxhq.errors import InputError


class Estimates:
    """Unit estimates and their standard errors, for methods that need no raw data.

    Parameters
    ----------
    values, std_errors : array, Series or DataFrame, (N,) or (N, K)
        A pandas index names the units, and must be the same in both. A unit with a missing
        value is left out and listed.
    names : list of str, optional
        The terms. By default the columns of `values`, or ``x0``, ``x1``, ...

    Examples
    --------
    >>> import jaxhq as hq
    >>> hq.Estimates([0.2, -0.1, 0.4], [0.1, 0.1, 0.2], names=["alpha"])
    <Estimates: alpha; 3 units>
    """

    def __init__(
        self, values: Numbers, std_errors: Numbers, *, names: Sequence[str] | None = None
    ) -> None:
        values, std_errors = _series_as_frame(values), _series_as_frame(std_errors)
        frames = [table for table in (values, std_errors) if isinstance(table, pd.DataFrame)]
        if len(frames) == 2:
            std_errors = _aligned(std_errors, values)
        theta, errors = as_floats("values", values), as_floats("std_errors", std_errors)
        shapes = theta.shape, errors.shape
        theta, errors = (a[:, None] if a.ndim == 1 else a for a in (theta, errors))
        if theta.ndim != 2 or theta.shape != errors.shape or not theta.size:
            raise InputError(
                "values and std_errors must have the same shape, (units,) or (units, terms), not "
                f"{shapes[0]} and {shapes[1]}."
            )
        default = [f"x{j}" for j in range(theta.shape[1])]
        own = list(values.columns) if isinstance(values, pd.DataFrame) else None
        terms = term_names(own if names is None else names, default)
        refuse_infinite("values", theta)
        refuse_infinite("std_errors", errors)
        if negative := int((errors < 0).sum()):
            raise InputError(
                f"{negative:,} of the std_errors are negative. Check the order of the arguments."
            )
        if frames:
            units = frames[0].index
            order = _label_order(units)
        else:
            units = pd.RangeIndex(len(theta), name="unit")
            order = np.arange(len(units))
        self._data = EstimatesData(units[order], terms, theta[order], errors[order])

    def __repr__(self) -> str:
        return f"<Estimates: {', '.join(self._data.terms)}; {len(self._data.units):,} units>"


def estimates_data(estimates: Estimates) -> EstimatesData:
    """What the estimates hold, for the package's own use."""
    return estimates._data


def _series_as_frame(values: Numbers) -> Numbers:
    if isinstance(values, pd.Series):
        values = values.to_frame("x0" if values.name is None else values.name)
    return values


def _label_order(units: pd.Index) -> np.ndarray:
    """Draws follow the order of the labels, so that the order of the rows does not matter."""
    levels = [encode(units.get_level_values(i), "unit").codes for i in range(units.nlevels)]
    return np.lexsort(levels[::-1])  # which sorts by its last key first


def _aligned(std_errors: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The standard errors, with their rows and columns in the order of the values'."""
    if std_errors.columns.is_unique and set(std_errors.columns) == set(values.columns):
        std_errors = std_errors[values.columns]
    if std_errors.index.equals(values.index):
        return std_errors
    if not std_errors.index.is_unique or set(std_errors.index) != set(values.index):
        raise InputError("values and std_errors name different units. Give both the same index.")
    return std_errors.reindex(values.index)

"""What an estimator starts from: a `Panel` of raw data, or `Estimates` that were made elsewhere."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhq.advice import argument
from jaxhq.data.columns import (
    Columns,
    Numbers,
    TableLike,
    WideTable,
    as_floats,
    encode,
    refuse_infinite,
)
from jaxhq.data.contents import EstimatesData, PanelData, Rows
from jaxhq.data.long_table import rows_from_frame
from jaxhq.data.wide import rows_from_wide
from jaxhq.errors import InputError, check_count, some
from jaxhq.limits import MAX_TERMS


class Panel:
    """An outcome and its regressors for N units, checked and ready to fit.

    Make one with `from_frame`, `from_wide` or `from_arrays`.
    """

    def __init__(self, rows: Rows, min_periods: int | None = None) -> None:
        if len(rows.terms) > MAX_TERMS:
            raise InputError(
                f"The model has {len(rows.terms):,} terms, and the limit is {MAX_TERMS}. "
                "Use fewer regressors."
            )
        self._data = PanelData.from_rows(rows, check_min_periods(min_periods))

    @classmethod
    def from_frame(
        cls,
        formula: str,
        data: TableLike,
        *,
        unit: Columns,
        time: str | None = None,
        min_periods: int | None = None,
        weights: str | None = None,
        pooled: str | None = None,
    ) -> "Panel":
        """Make a panel from long data, with a row for each unit and period.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + log(x2) + lag(y)"``. `lag` and `diff` stay within the unit and
            follow the panel's calendar. `period_mean(x)` is the period's mean over units.
            ``"y ~ x | year + region^grade"`` adds fixed effects that all units share. With
            ``"y ~ w + [x ~ z]"``, or ``"y ~ w | x ~ z"``, each unit's x is instrumented by its z.
            A formula is code: run only those that you trust.
        data : pandas, Polars or Arrow table
            Rows with a missing value in the model's columns are left out and counted.
        unit : str or list of str
            The columns or index levels that name the unit.
        time : str, optional
            The column or index level that names the period, as numbers, dates or text such as
            ``2001Q3``. Without it, row order is time.
        min_periods : int, optional
            Leave out, and list, units with fewer complete rows than this.
        weights : str, optional
            A column of row weights, for weighted least squares. A weight of 0 leaves a row out.
        pooled : str, optional
            Regressors with one coefficient for all units, such as ``"lag_score + C(grade)"``.

        Examples
        --------
        >>> import pandas as pd, jaxhq as hq
        >>> data = pd.DataFrame({"firm": list("aaabbb"), "y": [1, 2, 4, 2, 3, 7], "x": range(6)})
        >>> hq.Panel.from_frame("y ~ x", data, unit="firm")
        <Panel: y on Intercept, x; 2 units, 3 periods, 6 rows>
        """
        return cls(rows_from_frame(formula, data, unit, time, weights, pooled), min_periods)

    @classmethod
    def from_wide(
        cls,
        outcomes: WideTable,
        regressors: WideTable | None = None,
        *,
        formula: str | None = None,
        min_periods: int | None = None,
    ) -> "Panel":
        """Make a panel from a column for each unit, and regressors that all units share.

        Parameters
        ----------
        outcomes : DataFrame
            Periods by units, such as fund returns. NaN marks a missing period.
        regressors : DataFrame, optional
            Periods by regressors, such as factors, matched to `outcomes` on the index. An
            intercept is added. Without them, the estimates are unit means.
        formula : str, optional
            A right-hand side, such as ``"market + lag(market)"``. By default, every column.
        min_periods : int, optional
            As for `from_frame`.

        Examples
        --------
        >>> import pandas as pd, jaxhq as hq
        >>> months = [200111, 200112, 200201]
        >>> returns = pd.DataFrame({"A": [1.0, 2.0, 0.5], "B": [0.2, None, 0.4]}, index=months)
        >>> factors = pd.DataFrame({"market": [0.7, 1.1, 0.3]}, index=months)
        >>> hq.Panel.from_wide(returns, factors)
        <Panel: y on Intercept, market; 2 units, 3 periods, 5 rows>
        """
        return cls(rows_from_wide(outcomes, regressors, formula), min_periods)

    @classmethod
    def from_arrays(
        cls,
        y: Numbers,
        x: Numbers | None = None,
        *,
        names: Sequence[str] | None = None,
        min_periods: int | None = None,
    ) -> "Panel":
        """Make a panel from arrays. NaN marks a missing period.

        Complete float64 arrays are not copied, so leave them unchanged while the panel is in use.

        Parameters
        ----------
        y : array (N, T)
        x : array (N, T, K), or (T, K) when all units share it, optional
            Used as given: no intercept is added. Without it, the estimates are unit means.
        names : list of str, optional
            The terms. By default ``x0``, ``x1``, ..., and ``Intercept`` for a column of ones.
        min_periods : int, optional
            As for `from_frame`.

        Examples
        --------
        >>> import numpy as np, jaxhq as hq
        >>> hq.Panel.from_arrays(np.random.default_rng(0).normal(size=(50, 20)))
        <Panel: y on Intercept; 50 units, 20 periods, 1,000 rows>
        """
        return cls(_rows_from_arrays(y, x, names), min_periods)

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<Panel: {data.describe()}; {len(data.units):,} units, "
            f"{len(data.periods):,} periods, {data.lengths.sum():,} rows>"
        )


def check_min_periods(min_periods: int | None) -> int:
    return 1 if min_periods is None else check_count("min_periods", min_periods, 1)


def panel_data(panel: Panel) -> PanelData:
    """What the panel holds, for the package's own use."""
    return panel._data


def panel_holding(data: PanelData) -> Panel:
    """A panel around contents that are already checked and laid out."""
    panel = Panel.__new__(Panel)
    panel._data = data
    return panel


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
        theta, errors = as_floats("values", values), as_floats(argument("std_errors"), std_errors)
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
        refuse_infinite(argument("std_errors"), errors)
        if negative := int((errors < 0).sum()):
            raise InputError(
                f"{negative:,} of the {argument('std_errors')} are negative. Check the order of "
                "the arguments."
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


def _rows_from_arrays(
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

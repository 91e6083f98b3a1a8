"""The panel that every estimator starts from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhq.data.arrays import rows_from_arrays
from jaxhq.data.frame import rows_from_frame
from jaxhq.data.layout import Group, group_rows
from jaxhq.data.rows import Rows, common_regressors
from jaxhq.data.wide import rows_from_wide
from jaxhq.errors import InputError, check_count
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
        self._min_periods = 1 if min_periods is None else check_count("min_periods", min_periods, 1)
        self._units, self._periods = rows.units, rows.periods
        self._outcome, self._terms, self._left_out = rows.outcome, rows.terms, rows.left_out
        edges = np.searchsorted(rows.unit, np.arange(len(rows.units) + 1, dtype=rows.unit.dtype))
        self._lengths = np.diff(edges)  # (N,), 0 for a unit with no complete row
        self._common = common_regressors(rows)  # (C, K), or None
        present = np.flatnonzero(self._lengths)
        x = rows.x if self._common is None else None
        groups = group_rows(self._lengths[present], rows.period, rows.y, x, len(rows.periods))
        self._groups = tuple(group._replace(units=present[group.units]) for group in groups)

    @classmethod
    def from_frame(
        cls,
        formula: str,
        data: Any,
        *,
        unit: str | Sequence[str],
        time: str | None = None,
        min_periods: int | None = None,
    ) -> "Panel":
        """Make a panel from long data, with a row for each unit and period.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + log(x2) + lag(y)"``. `lag` and `diff` stay within the unit and
            follow the panel's calendar. A formula is code: run only those that you trust.
        data : pandas, Polars or Arrow table
            Rows with a missing value in the model's columns are left out and counted.
        unit : str or list of str
            The columns or index levels that name the unit.
        time : str, optional
            The column or index level that names the period, as numbers, dates or text such as
            ``2001Q3``. Without it, row order is time.
        min_periods : int, optional
            Leave out, and list, units with fewer complete rows than this.

        Examples
        --------
        >>> import pandas as pd, jaxhq as hq
        >>> data = pd.DataFrame({"firm": list("aaabbb"), "y": [1, 2, 4, 2, 3, 7], "x": range(6)})
        >>> hq.Panel.from_frame("y ~ x", data, unit="firm")
        <Panel: y on Intercept, x; 2 units, 3 periods, 6 rows>
        """
        return cls(rows_from_frame(formula, data, unit, time), min_periods)

    @classmethod
    def from_wide(
        cls,
        outcomes: Any,
        regressors: Any = None,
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
        y: Any,
        x: Any = None,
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
        return cls(rows_from_arrays(y, x, names), min_periods)

    @property
    def _of_means(self) -> bool:
        """Whether the one regressor is a constant."""
        if self._common is None or len(self._terms) > 1:
            return False
        used = np.zeros(len(self._common), bool)
        for group in self._groups:
            used[slice(None) if group.periods is None else group.periods[group.observed]] = True
        return len(np.unique(self._common[used])) == 1

    def _regressors(self, group: Group) -> np.ndarray:
        """A group's regressors (n, T, K), or (1, T, K) where its units have the very same."""
        if group.x is not None:
            return group.x
        assert self._common is not None
        if group.periods is None:
            return self._common[None]
        return self._common[group.periods] * group.observed[..., None]

    def __repr__(self) -> str:
        return (
            f"<Panel: {self._outcome} on {', '.join(self._terms)}; {len(self._units):,} units, "
            f"{len(self._periods):,} periods, {self._lengths.sum():,} rows>"
        )

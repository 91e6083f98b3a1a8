"""The panel that every estimator starts from."""

from collections.abc import Sequence

from jaxhq.data.arrays import rows_from_arrays
from jaxhq.data.contents import PanelData
from jaxhq.data.input_types import Columns, Numbers, TableLike, WideTable
from jaxhq.data.long_table import rows_from_frame
from jaxhq.data.rows import Rows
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
    ) -> "Panel":
        """Make a panel from long data, with a row for each unit and period.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + log(x2) + lag(y)"``. `lag` and `diff` stay within the unit and
            follow the panel's calendar. ``"y ~ x | year"`` adds an effect for each period, and
            `period_mean(x)` is the period's mean over units. A formula is code: run only those
            that you trust.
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

        Examples
        --------
        >>> import pandas as pd, jaxhq as hq
        >>> data = pd.DataFrame({"firm": list("aaabbb"), "y": [1, 2, 4, 2, 3, 7], "x": range(6)})
        >>> hq.Panel.from_frame("y ~ x", data, unit="firm")
        <Panel: y on Intercept, x; 2 units, 3 periods, 6 rows>
        """
        return cls(rows_from_frame(formula, data, unit, time, weights), min_periods)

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
        return cls(rows_from_arrays(y, x, names), min_periods)

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<Panel: {data.describe(data.terms)}; {len(data.units):,} units, "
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

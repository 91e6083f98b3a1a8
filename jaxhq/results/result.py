"""The result that every estimator returns."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from jaxhq.errors import InputError, check_choice, nearest
from jaxhq.results import saving
from jaxhq.results.findings import Findings
from jaxhq.results.intervals import check_level, chosen_interval, infer
from jaxhq.results.summary import Summary, summarise
from jaxhq.writing import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Estimates with their intervals. It never changes: each member gives a fresh copy."""

    _found: Findings
    _KINDS: ClassVar[tuple[str, ...]] = ("curves", "units")

    def tidy(
        self,
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        null: float = 0.0,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """The key columns, then `estimate, std_error, conf_low, conf_high, p_value`.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        interval : {"symmetric", "basic", "percentile", "normal"}, optional
            By default the method's own.
        uniform : bool
            Widen the intervals into a band that holds along each whole curve.
        null : float
            The value that `p_value` tests. The p-value inverts the interval shown.
        rearrange : bool
            Sort each curve of quantiles or of the CDF, and its band, so that they never fall.

        Examples
        --------
        >>> import numpy as np, jaxhq as hq
        >>> rng = np.random.default_rng(0)
        >>> panel = hq.Panel.from_arrays(rng.normal(size=(80, 1)) + rng.normal(size=(80, 60)))
        >>> hq.quantiles(panel, tau=0.5).tidy(0.9, "percentile").shape
        (2, 8)
        """
        inference = infer(self._found, level, interval, uniform, null, rearrange)
        return self._found.keys.assign(**inference._asdict())

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column a term and a row a τ (or other key)."""
        keys = self._found.keys.drop(columns="design", errors="ignore")
        first = ~keys.duplicated()
        estimates = keys[first].assign(estimate=self._found.estimate[first])
        others = list(keys.columns[1:])
        wide = estimates.pivot(index=others, columns="term", values="estimate")
        if len(others) > 1:
            wide = wide.reindex(pd.MultiIndex.from_frame(keys[others].drop_duplicates()))
        return wide[list(keys["term"].unique())]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """`conf_low` and `conf_high` at level 1 - `alpha`, indexed by the key columns."""
        table = self.tidy(1 - check_level(alpha, "alpha"))
        return table.set_index(list(self._found.keys.columns))[["conf_low", "conf_high"]]

    def summary(
        self,
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        null: float = 0.0,
        rearrange: bool = False,
    ) -> Summary:
        """The table with its notes, with `as_text`, `as_html` and `as_latex`. See `tidy`."""
        inference = infer(self._found, level, interval, uniform, null, rearrange)
        kind = (
            "uniform bands"
            if uniform
            else f"{chosen_interval(self._found, interval, False)} intervals"
        )
        words = f"{100 * level:g}% {kind}{', rearranged,' * bool(rearrange)}"
        return summarise(self._found, inference, words, null)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        kind: str = "curves",
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        rearrange: bool = False,
    ) -> "Figure":
        """A matplotlib figure with one panel a term.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all.
        kind : {"curves", "units"}
            The estimates with their bands, or the sorted unit estimates with their own intervals.
            Coefficients by rank also have their joint "rectangles" and "intervals".
        level, interval, uniform, rearrange
            As for `tidy`.
        """
        from jaxhq.results import plots

        check_choice("kind", kind, self._KINDS)
        shown = self._terms(terms)
        if kind != "curves":
            if interval or uniform or rearrange:
                raise InputError('interval, uniform and rearrange serve kind="curves" only.')
            return self._own_plot(kind, shown, check_level(level))
        table = self.tidy(level, interval, uniform, rearrange=rearrange)
        table = pd.concat([table[table["term"] == term] for term in shown])
        band = f"{100 * level:g}% {'uniform band' if uniform else 'interval'}"
        return plots.plot_curves(self._found, table, band)

    def save(self, path: FilePath) -> None:
        """Write all of the result to one file, which `hq.load` opens in every later release."""
        saving.write_findings(self._found, path)

    @property
    def unit_estimates(self) -> pd.DataFrame:
        """Each unit's own estimates, units by terms."""
        return self._table("unit_estimates")

    @property
    def unit_std_errors(self) -> pd.DataFrame:
        """Their standard errors: robust (HC1) for least squares, else from a bootstrap."""
        return self._table("unit_std_errors")

    @property
    def dropped(self) -> pd.DataFrame:
        """The units that were left out, with the columns `unit` and `reason`."""
        return self._table("dropped")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Sizes, rows left out, redrawn resamples, checks, device, precision, seed and versions."""
        return copy.deepcopy(self._found.diagnostics)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row a draw, and the key columns as the column index."""
        return pd.DataFrame(
            self._found.replicates,
            pd.RangeIndex(len(self._found.replicates), name="draw"),
            pd.MultiIndex.from_frame(self._found.keys),
            copy=True,
        )

    def _own_plot(self, kind: str, terms: Sequence[str], level: float) -> "Figure":
        from jaxhq.results.plots import plot_units

        return plot_units(self._found, terms, level)

    def _table(self, name: str) -> pd.DataFrame:
        return self._found.tables[name].copy()

    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        known = list(self._found.keys["term"].unique())
        wanted = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
        for term in wanted or [None]:
            if term not in known:
                raise InputError(f"The model has no term {term!r}. {nearest(term, known)}")
        return list(dict.fromkeys(wanted))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

"""The result that every estimator returns, and how a user names the terms that it shows."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import pandas as pd

from jaxhq.advice import command, spell
from jaxhq.errors import InputError, check_choice, closest, nearest, some, warn
from jaxhq.io.writing import FilePath
from jaxhq.results import saving
from jaxhq.results.findings import Findings
from jaxhq.results.inference import (
    check_level,
    chosen_interval,
    group_differences,
    infer,
    joint_p_values,
    quantile_spread,
)
from jaxhq.results.moments import Pairs, as_shown, with_moments
from jaxhq.results.summary import Summary, least_p, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxhq.results.canvas import Canvas


Labels: TypeAlias = Mapping[str, str] | None


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Estimates with their intervals. It never changes: each member gives a fresh copy."""

    _found: Findings
    _PLOT_KINDS: ClassVar[tuple[str, ...]] = ("curves", "units")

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
        estimates = keys[first].assign(estimate=as_shown(self._found).estimate[first])
        others = list(keys.columns[1:])
        wide = estimates.pivot(index=others, columns="term", values="estimate")
        if len(others) > 1:
            wide = wide.reindex(pd.MultiIndex.from_frame(keys[others].drop_duplicates()))
        elif others == ["moment"]:  # which keep the order in which they were asked for
            wide = wide.reindex(pd.Index(keys["moment"].unique(), name="moment"))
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
        *,
        details: bool = False,
    ) -> Summary:
        """The finding, any warnings, the data as read, and the table: what `print` shows.

        It has `as_text`, `as_html` and `as_latex`. With `details`, it also gives the reasons for
        any automatic choice, the notes on the method, and every check. See `tidy` for the rest.
        """
        inference = infer(self._found, level, interval, uniform, null, rearrange)
        kind = chosen_interval(self._found, interval, uniform)
        name = "t" if kind == "normal" and self._found.freedom is not None else kind
        words = f"{100 * level:g}% " + ("uniform bands" if uniform else f"{name} intervals")
        if rearrange:
            words += ", rearranged,"
        pointwise = None if uniform or rearrange else level
        return summarise(self._found, inference, words, kind, pointwise, null, details=details)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Iterable[Axes] | None" = None,
        *,
        labels: Labels = None,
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
        ax : matplotlib Axes, or a list of them, optional
            Draw on these, one for each panel. Otherwise a new figure is made, whose width is that
            of a journal's column for one panel and of its page for more.
        labels : dict, optional
            What to call each term.
        kind : {"curves", "units", "halves", "density"}
            The estimates with their bands, or the sorted unit estimates with their own intervals.
            "halves" has each unit's estimate from the second half of its periods against that
            from the first.
            After deconvolution, a new figure has a second panel for each curve: the density of the
            true coefficients, in its pointwise band, over the histogram of their estimates.
            "density" draws that alone. A plot of units counts any that it does not show.
            The luck test's curve stands against luck's band, and shrunk estimates beside raw ones.
            Coefficients by rank also have their joint "rectangles" and "intervals".
        level, interval, uniform, rearrange
            As for `tidy`.
        """
        from jaxhq.results.canvas import Canvas

        if kind == "density" and "density" not in self._found.tables:
            raise InputError(
                f"{spell({'kind': 'density'})} requires a fit of {command('quantiles')} or "
                f"{command('moments')} with {spell({'correction': 'deconvolution'})}."
            )
        if kind == "halves" and "first_half" not in self._found.tables:
            raise InputError(
                f"{spell({'kind': 'halves'})} requires the estimates from each half of the "
                "periods, and this result has none. Fit it again from raw data, with "
                f"{command('quantiles')} for example."
            )
        check_choice("kind", kind, (*self._PLOT_KINDS, "halves", "density"))
        shown, keys = self._terms(terms), self._found.keys
        canvas = Canvas(
            ax, check_labels(labels, [*keys["term"].unique(), *keys.get("characteristic", ())])
        )
        if kind != "curves":
            if interval or uniform or rearrange:
                raise InputError('interval, uniform and rearrange require kind="curves".')
            return self._own_plot(canvas, kind, shown, check_level(level))
        table = self.tidy(level, interval, uniform, rearrange=rearrange)
        table = pd.concat([table[table["term"] == term] for term in shown])
        band = f"{100 * level:g}% {'uniform band' if uniform else 'interval'}"
        return self._plot_curves(canvas, table, band, level)

    def differences(self, base: object = None) -> "Differences":
        """Each group's estimates less those of `base`, by default the first in sorted order.

        It needs a fit with `by=`. Its summary tests that the groups' curves are equal.

        Examples
        --------
        >>> import numpy as np, pandas as pd, jaxhq as hq
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(100, 1)) + rng.normal(0, 0.1, (100, 40)) + (np.arange(40) >= 20)
        >>> era = pd.Series(["early"] * 20 + ["late"] * 20, name="era")
        >>> fit = hq.quantiles(hq.Panel.from_arrays(y), by=era, tau=0.5)
        >>> print(fit.differences().params.loc[("late", 0.5), "Intercept"].round(1))
        1.0
        """
        return Differences(group_differences(self._found, base))

    def spread(self, low: float, high: float) -> "Result":
        """The quantile at `high` less that at `low`. Both must be among those fitted.

        Noise alone spreads the unit estimates, so without a correction there is no p-value
        against 0.

        Examples
        --------
        >>> import numpy as np, jaxhq as hq
        >>> given = hq.Estimates(np.random.default_rng(0).normal(size=500), np.full(500, 0.5))
        >>> fit = hq.quantiles(given, tau=[0.25, 0.75], correction="deconvolution")
        >>> print(fit.spread(0.25, 0.75).tidy()["p_value"].max() < 0.001)
        True
        """
        found = quantile_spread(self._found, low, high)
        return Differences(found) if found.method == "differences" else Result(found)

    def save(self, path: FilePath) -> None:
        """Write all of the result to one file, which `hq.load` opens in every later release."""
        saving.write_findings(self._found, path)

    @property
    def unit_estimates(self) -> pd.DataFrame:
        """Each unit's own estimates, units by terms."""
        return self._table("unit_estimates")

    @property
    def unit_std_errors(self) -> pd.DataFrame:
        """Their standard errors: robust (HC1) for least squares, else from a bootstrap.

        A row of leverage one has no residual, and counts with the unit's residual variance.
        """
        return self._table("unit_std_errors")

    @property
    def time_effects(self) -> pd.DataFrame:
        """For a formula such as ``"y ~ x | year"``: each period's `estimate` and `std_error`."""
        if "time_effects" not in self._found.tables:
            raise AttributeError('This fit has no time effects. Add them as in "y ~ x | year".')
        return self._table("time_effects")

    @property
    def pooled(self) -> pd.DataFrame:
        """For a fit with `pooled=`: each pooled term's `estimate` and `std_error`."""
        if "pooled" not in self._found.tables:
            example = spell({"pooled": "age"})
            raise AttributeError(f"This fit has no pooled terms. Name them as in {example}.")
        return self._table("pooled")

    @property
    def first_stage(self) -> pd.DataFrame:
        """For a formula with instruments: each unit's F statistic, units by endogenous terms."""
        if "first_stage" not in self._found.tables:
            raise AttributeError('This fit has no instruments. Add them as in "y ~ w + [x ~ z]".')
        return self._table("first_stage")

    @property
    def dropped(self) -> pd.DataFrame:
        """The units that were left out, with the columns `unit` and `reason`."""
        return self._table("dropped")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Sizes, rows left out, checks, where each stage ran and in what precision, and more.

        `replication` has, by term, the `variance` that both halves show, its `share` of the
        reported one with the bounds `low` and `high`, and `sd_at_most`; or None where it was not
        checked. `noise_from_halves` is there if the correction itself measured the noise by the
        halves. `remarks` are the notes that even the short summary shows.
        """
        return copy.deepcopy(self._found.diagnostics)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row a draw, and the key columns as the column index."""
        return pd.DataFrame(
            as_shown(self._found).replicates,
            pd.RangeIndex(len(self._found.replicates), name="draw"),
            pd.MultiIndex.from_frame(self._found.keys),
            copy=True,
        )

    def _plot_curves(
        self, canvas: "Canvas", table: pd.DataFrame, band: str, level: float
    ) -> "Figure":
        """`table` holds the rows of `tidy` to draw, and `band` names its intervals."""
        from jaxhq.results.plots import plot_curves, plot_groups

        if "group" in table:
            return plot_groups(canvas, self._found, table, band)
        return plot_curves(canvas, self._found, table, band, level)

    def _own_plot(
        self, canvas: "Canvas", kind: str, terms: Sequence[str], level: float
    ) -> "Figure":
        """A plot of any kind but "curves". A subclass adds its own kinds here."""
        from jaxhq.results.plots import plot_density, plot_halves, plot_units

        if kind == "density":
            return plot_density(canvas, self._found, terms, level)
        if kind == "halves":
            return plot_halves(canvas, self._found, terms)
        return plot_units(canvas, self._found, terms, level)

    def _printed(
        self, level: float, interval: str | None, uniform: bool, null: float, rearrange: bool
    ) -> pd.DataFrame:
        """The rows of a paper's table, with the usual columns of `tidy`."""
        table = self.tidy(level, interval, uniform, null, rearrange)
        kind = chosen_interval(self._found, interval, uniform)
        return table.assign(
            p_value=table["p_value"].clip(least_p(len(self._found.replicates), kind))
        )

    def _refuse(self, method: str, **arguments: object) -> None:
        """For a result to which these `arguments` of `tidy` do not apply."""
        for name, value in arguments.items():
            if value:
                where = " Give it to the estimator." if name == "null" else " Leave it out."
                raise InputError(f"{name} does not apply to a result of {method}.{where}")

    def _table(self, name: str) -> pd.DataFrame:
        return self._found.tables[name].copy()

    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        return chosen_terms(terms, list(self._found.keys["term"].unique()), "The model has no term")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Differences(Result):
    """Differences between groups, with a test that they are all zero."""

    @property
    def joint_p_value(self) -> pd.Series:
        """By term and design: of the hypothesis that all groups' curves are equal everywhere."""
        return joint_p_values(self._found)


class FixedEffectsResult(Result):
    """Its slopes are common to all units, so `unit_estimates` has no columns: see `effects`."""

    _PLOT_KINDS = ("curves",)

    @property
    def effects(self) -> pd.DataFrame:
        """Units by τ. Where an effect is not unique, it is a point within its optimal range."""
        return self._table("effects")

    @property
    def objective(self) -> pd.Series:
        """The summed check loss, by τ."""
        return self._table("objective")["objective"]


def of_moments(fit: Result, names: Sequence[str], groups: Sequence[Pairs]) -> Result:
    """A `fit` of means and variances, with the rows of the moments `names` in their place."""
    return Result(with_moments(fit._found, names, groups))


def with_facts(fit: Result, **facts: object) -> Result:
    """With more diagnostics, on what was done to the data around the estimator's own work."""
    return type(fit)(replace(fit._found, diagnostics=fit._found.diagnostics | facts))


def chosen_terms(terms: str | Sequence[str] | None, known: list[str], lacking: str) -> list[str]:
    """In the user's order, each once; None takes all. `lacking` begins the error for any other."""
    if terms is None:
        return known
    wanted = [as_printed(term, known) for term in ([terms] if isinstance(terms, str) else terms)]
    if not wanted:
        raise InputError(f"terms is empty. Choose from {some(known, 12)}.")
    for term in wanted:
        if term not in known:
            raise InputError(f"{lacking} {term!r}. {nearest(term, known)}")
    return list(dict.fromkeys(wanted))


def check_labels(labels: object, known: Iterable[str]) -> dict[str, str]:
    """One dict may serve a whole paper, so a spare name warns only if it seems a slip."""
    if not isinstance(labels, Mapping | None):
        raise InputError(
            f"labels must be a dict by term, as in {{'x': 'Size'}}, not {labels!r:.60}."
        )
    terms = set(known)
    names = {as_printed(str(term), terms): str(label) for term, label in (labels or {}).items()}
    unlabelled = terms - set(names) - {""}
    for term in sorted(set(names) - terms):
        if closest(term, unlabelled) or not terms & set(names):
            warn(f"There is no term {term!r} to label. {nearest(term, unlabelled)}")
    return names


def as_printed(name: str, terms: Iterable[str]) -> str:
    """The one of `terms` that is `name` but for its spaces, or else `name` itself."""
    alike = {term for term in terms if "".join(term.split()) == "".join(str(name).split())}
    return alike.pop() if len(alike) == 1 else name

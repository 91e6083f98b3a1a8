"""The result of shrinking: a row for each term and unit."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxhq.errors import counted
from jaxhq.results import markup
from jaxhq.results.inference import check_level
from jaxhq.results.result import Result
from jaxhq.results.summary import Key, Summary, number_format, p_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxhq.results.canvas import Canvas

_LISTED = 5  # units at each end
_RATE = 0.1  # of false discoveries, at which the summary counts the units

_PROMISE = (
    "The intervals hold {level} of the true coefficients on average over all units. They do not "
    "promise that for any one unit: a unit whose true coefficient is extreme is shrunk too far, "
    "and is missed more often."
)
_COLUMNS = (
    "The false sign is the chance that the true coefficient lies on the less likely side of "
    "{null:g}, if no unit is exactly there. Of the units whose q is at most 0.1, say, a share of "
    "about 0.1 or less is at {null:g}. The q-values use no prior, so they can disagree with the "
    "intervals."
)


class ShrinkResult(Result):
    """Its estimates are posterior means, and its standard errors posterior deviations."""

    def tidy(
        self,
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        null: float = 0.0,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """`term, unit, estimate, std_error, conf_low, conf_high, false_sign, q_value`.

        The interval leaves out as much of the posterior on each side, and holds `level` of it.
        The other arguments do not apply.
        """
        self._refuse(
            "shrinking", interval=interval, uniform=uniform, null=null, rearrange=rearrange
        )
        found, score = self._found, -NormalDist().inv_cdf((1 - check_level(level)) / 2)
        shapes, rows = found.tables["shapes"], found.tables["unit_shapes"]["row"].to_numpy()
        grid = shapes.columns.to_numpy(float)
        ends = np.array([np.interp([-score, score], shape, grid) for shape in shapes.to_numpy()])
        low, high = found.estimate + found.std_error * ends[rows].T
        table = found.keys.assign(
            estimate=found.estimate, std_error=found.std_error, conf_low=low, conf_high=high
        )
        return table.join(found.tables["evidence"])

    @property
    def params(self) -> pd.DataFrame:
        """The shrunk estimates, laid out as `unit_estimates` is."""
        raw = self._found.tables["unit_estimates"]
        shrunk = self._found.estimate.reshape(raw.shape[::-1]).T
        return pd.DataFrame(shrunk, raw.index, raw.columns, copy=True)

    @property
    def unit_p_values(self) -> pd.DataFrame:
        """Those of the units' own two-sided t tests, from which the q-values come."""
        return self._table("unit_p_values")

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
        """The discoveries, and the top and bottom units of each term. See `tidy`."""
        found = self._found
        table = self.tidy(level, interval, uniform, null, rearrange)
        table["raw"] = found.tables["unit_estimates"].to_numpy().T.ravel()
        lines, rows = [], []
        for term, units in table.groupby("term", sort=False):
            lines.append(self._discoveries(str(term), units))
            rows += _rows(str(term), _ends(units))
        percent = f"{100 * level:g}%"
        header = ["term", "unit", "rank", "raw", "shrunk", "std err", f"{percent} interval"]
        header += ["false sign", "q"]
        shown = markup.Table(header, rows, [place < 2 for place in range(len(header))])
        meanings = _PROMISE.format(level=percent), _COLUMNS.format(null=found.diagnostics["null"])
        short = "The intervals cover on average over units, not for each. q: false discovery rate."
        return Summary(found, lines, shown, Key([short], meanings), details=details)

    def _plot_curves(
        self, canvas: "Canvas", table: pd.DataFrame, band: str, level: float
    ) -> "Figure":
        from jaxhq.results.plots import plot_shrunk

        return plot_shrunk(canvas, table, self._found, band)

    def _printed(
        self, level: float, interval: str | None, uniform: bool, null: float, rearrange: bool
    ) -> pd.DataFrame:
        """The top and the bottom units. Stars go by their q-values."""
        table = self.tidy(level, interval, uniform, null, rearrange)
        ends = [_ends(units) for _, units in table.groupby("term", sort=False)]
        return pd.concat(ends).rename(columns={"q_value": "p_value"})

    def _discoveries(self, term: str, units: pd.DataFrame) -> str:
        facts = self._found.diagnostics
        null, chosen = facts["null"], units.loc[units["q_value"] <= _RATE, "raw"]
        found = (
            f"{term}: at a false discovery rate of {_RATE:.0%}, "
            f"{counted(int((chosen > null).sum()), 'unit')} above {null:g} and "
            f"{(chosen < null).sum():,} below."
        )
        if (share := facts["null_share"][term]) == 1 and len(chosen):  # a bound that says nothing
            return found
        return (
            f"{found} The share of units whose true coefficient is {null:g} is about {share:.0%} "
            "at most."
        )


def _ends(units: pd.DataFrame) -> pd.DataFrame:
    """The units with the highest and the lowest shrunk estimates, and their `place` from 0."""
    falling = np.argsort(-units["estimate"].to_numpy(), kind="stable")
    ranks = np.arange(len(units))
    ranks = ranks[(ranks < _LISTED) | (ranks >= len(units) - _LISTED)]
    return units.iloc[falling[ranks]].assign(place=ranks)


def _rows(term: str, listed: pd.DataFrame) -> list[list[str]]:
    shown = number_format(listed["estimate"].to_numpy(), listed["std_error"].to_numpy())
    rows = []
    for row in listed.itertuples():
        entry = markup.entry(
            shown, row.estimate, row.std_error, row.conf_low, row.conf_high, row.q_value
        )
        place = ["" if row.place else term, str(row.unit), f"{row.place + 1:,}"]
        evidence = [p_text(row.false_sign), p_text(row.q_value)]
        rows.append([*place, f"{row.raw:{shown}}", *entry, *evidence])
    return rows

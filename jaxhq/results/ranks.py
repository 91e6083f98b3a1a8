"""The result of coefficients by rank, with Liu's confidence sets.

The sets rest on where the order statistics of N uniform ranks lie, singly and all together.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from jaxhq.errors import InputError, check_choice
from jaxhq.results.findings import Findings, tables_by_group
from jaxhq.results.inference import check_level, unit_half_widths
from jaxhq.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxhq.results.canvas import Canvas


class RankResult(Result):
    """Its standard error is the replicates' interquartile range over that of the normal."""

    _PLOT_KINDS = (*Result._PLOT_KINDS, "rectangles", "intervals")

    def confidence_sets(
        self,
        level: float = 0.95,
        joint: bool = True,
        kind: str | None = None,
        monotone: str | None = None,
    ) -> pd.DataFrame:
        """Where each unit's point (its true rank, its coefficient) lies.

        The columns are `term, rank, unit, estimate, u_low, u_high, conf_low, conf_high`.

        Parameters
        ----------
        level : float
        joint : bool
            Whether all N sets of a term hold together, or each by itself.
        kind : {"intervals", "rectangles"}, optional
            Intervals bound the rank alone. Rectangles, the default when T > K, bound the
            coefficient too; a unit with T = K gets infinite bounds.
        monotone : {"increasing", "decreasing"}, optional
            Give the uniform band for a coefficient that is monotone in the rank. Row k then
            bounds the coefficient at every u from `u_low` = (k - 1) / N to `u_high` = k / N.
            Near either end one side is infinite.
        """
        alpha = 1 - check_level(level)
        check_choice("kind", kind, (None, "intervals", "rectangles"))
        check_choice("monotone", monotone, (None, "increasing", "decreasing"))
        if monotone and not joint:
            raise InputError("A uniform band joins the joint sets. Leave out joint=False.")
        groups = tables_by_group(self._found)
        tables = [_sets(own, alpha, joint, kind, monotone) for _, own in groups]
        if len(groups) == 1:
            return tables[0]
        for (label, _), table in zip(groups, tables, strict=True):
            table.insert(1, "group", label)
        return pd.concat(tables, ignore_index=True)

    def _own_plot(
        self, canvas: "Canvas", kind: str, terms: Sequence[str], level: float
    ) -> "Figure":
        from jaxhq.results.plots import plot_sets

        if kind in ("units", "halves"):
            return super()._own_plot(canvas, kind, terms, level)
        return plot_sets(
            canvas, self.confidence_sets(level, kind=kind), terms, f"Joint {100 * level:g}% {kind}"
        )


def _sets(
    found: Findings, alpha: float, joint: bool, kind: str | None, monotone: str | None
) -> pd.DataFrame:
    tables = found.tables
    ranking = tables["ranking"]["place"].to_numpy()
    noisy = tables["unit_std_errors"].notna().any(axis=None)
    if kind == "rectangles" and not noisy:
        raise InputError('With T = K there are no standard errors. Use kind="intervals".')
    estimates = tables["unit_estimates"].iloc[ranking]
    units, values = len(estimates), estimates.to_numpy()
    half = 0.0  # of a set's height
    if noisy and kind != "intervals":
        alpha /= 2  # half for the ranks, and half for the coefficients
        each = (1 - alpha) ** (1 / units if joint else 1)
        half = np.nan_to_num(unit_half_widths(found, each)[ranking], nan=np.inf)
    u_low, u_high = _rank_bounds(units, _joint_alpha(units, alpha) if joint else alpha)
    low, high = values - half, values + half
    if monotone == "increasing":
        low, high = _band(u_low, u_high, low, high)
    elif monotone == "decreasing":  # so its negative is increasing
        floor, ceiling = _band(u_low, u_high, -high, -low)
        low, high = -ceiling, -floor
    if monotone:
        u_low, u_high = np.arange(units) / units, np.arange(1, units + 1) / units
    terms = values.shape[1]
    return pd.DataFrame(
        {
            "term": estimates.columns.repeat(units),
            "rank": np.tile(np.arange(1, units + 1), terms),
            "unit": estimates.index.to_flat_index()[np.tile(np.arange(units), terms)],
            "estimate": values.T.ravel(),
            "u_low": np.tile(u_low, terms),
            "u_high": np.tile(u_high, terms),
            "conf_low": low.T.ravel(),
            "conf_high": high.T.ravel(),
        }
    )


def _band(
    u_low: np.ndarray, u_high: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An increasing coefficient is above each set to its left, and below each to its right."""
    cuts = np.arange(len(low) + 1) / len(low)  # the ends of the band's N steps
    wall = np.full((1, low.shape[1]), np.inf)  # the bound where no set lies to one side
    floors = np.maximum.accumulate(np.vstack([-wall, low]))
    ceilings = np.minimum.accumulate(np.vstack([high, wall])[::-1])[::-1]
    return floors[u_high.searchsorted(cuts[:-1], "right")], ceilings[u_low.searchsorted(cuts[1:])]


_EXACT_UNITS = 10_000


def _rank_bounds(units: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The k-th rank lies between these (N,) with probability 1 - `alpha`."""
    rank = np.arange(1, units + 1)
    low = scipy.special.betaincinv(rank, units + 1 - rank, alpha / 2)
    return low, 1 - low[::-1]


@lru_cache
def _joint_alpha(units: int, alpha: float) -> float:
    """The smaller alpha at which all N bounds hold together with probability 1 - `alpha`."""
    if units > _EXACT_UNITS:
        # The exact value, carried on by the approximation's own growth with N.
        growth = _approximate(units, alpha) / _approximate(_EXACT_UNITS, alpha)
        return _joint_alpha(_EXACT_UNITS, alpha) * growth

    def excess(logarithm: float) -> float:
        missed = 1 - _all_within(*_rank_bounds(units, math.exp(logarithm)))
        return math.log(max(missed, 1e-300) / alpha)

    bounds = math.log(alpha / units / 2), math.log(alpha)  # Bonferroni's lies between
    if excess(bounds[0]) > 0:  # alpha is lost in rounding
        return alpha / units
    return math.exp(scipy.optimize.brentq(excess, *bounds, xtol=1e-5))


def _approximate(units: int, alpha: float) -> float:
    """Goldman and Kaplan's (2018) formula, as in Liu's (2020) equation 27, less its constant."""
    alpha, size = min(max(alpha, 0.001), 0.9), math.log(units)
    power = -3.96 + 1.72 * alpha**0.171
    return math.exp(
        -(4.76 - 1.2 * alpha) * math.log(size) ** 0.5 - (1.15 - 2.39 * alpha) * size**power
    )


def _all_within(low: np.ndarray, high: np.ndarray) -> float:
    """The probability that each order statistic lies within its bounds.

    The ranks are a Poisson process of rate N, given that it has N points. Its count is followed
    from bound to bound, and the paths that cross one are dropped.
    """
    units = len(low)
    edges = np.sort(np.concatenate([low, high, [0, 1]]))
    fewest = np.searchsorted(high, edges[1:], "right")
    most = np.searchsorted(low, edges[:-1], "right")
    rates = units * np.diff(edges)
    jumps = np.arange(int(rates.max() + 12 * rates.max() ** 0.5) + 20)
    poisson = np.exp(
        scipy.special.xlogy(jumps, rates[:, None])
        - rates[:, None]
        - scipy.special.gammaln(jumps + 1)
    )
    chances, first = np.ones(1), 0
    for step, least, top in zip(poisson, fewest, most, strict=True):
        chances = np.convolve(chances, step)[least - first : top - first + 1]
        first = least
        if not len(chances):
            return 0.0
    return float(chances[-1] / math.exp(units * math.log(units) - units - math.lgamma(units + 1)))

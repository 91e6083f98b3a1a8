"""The result of coefficients by rank, with Liu's confidence sets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxhq.errors import InputError, check_choice
from jaxhq.results.intervals import check_level, unit_half_widths
from jaxhq.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RankResult(Result):
    """Its standard error is the replicates' interquartile range over that of the normal."""

    _KINDS = (*Result._KINDS, "rectangles", "intervals")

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
        from jaxhq.results.order_statistics import joint_alpha, rank_bounds

        alpha = 1 - check_level(level)
        check_choice("kind", kind, (None, "intervals", "rectangles"))
        check_choice("monotone", monotone, (None, "increasing", "decreasing"))
        if monotone and not joint:
            raise InputError("A uniform band joins the joint sets. Leave out joint=False.")
        tables = self._found.tables
        ranking, noisy = (
            tables["ranking"]["place"].to_numpy(),
            tables["unit_std_errors"].notna().any(axis=None),
        )
        if kind == "rectangles" and not noisy:
            raise InputError('With T = K there are no standard errors. Use kind="intervals".')
        estimates = tables["unit_estimates"].iloc[ranking]
        units, values, half = len(estimates), estimates.to_numpy(), 0.0
        if noisy and kind != "intervals":
            alpha /= 2
            each = (1 - alpha) ** (1 / units if joint else 1)
            half = np.nan_to_num(unit_half_widths(self._found, each)[ranking], nan=np.inf)
        u_low, u_high = rank_bounds(units, joint_alpha(units, alpha) if joint else alpha)
        low, high = values - half, values + half
        if monotone:
            low, high = (
                _band(u_low, u_high, low, high)
                if monotone == "increasing"
                else (-edge for edge in _band(u_low, u_high, -high, -low)[::-1])
            )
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

    def _own_plot(self, kind: str, terms: Sequence[str], level: float) -> "Figure":
        from jaxhq.results.plots import plot_sets

        if kind == "units":
            return super()._own_plot(kind, terms, level)
        return plot_sets(
            self.confidence_sets(level, kind=kind), terms, f"Joint {100 * level:g}% {kind}"
        )


def _band(
    u_low: np.ndarray, u_high: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An increasing coefficient is above each set to its left, and below each to its right."""
    cuts, wall = np.arange(len(low) + 1) / len(low), np.full((1, low.shape[1]), np.inf)
    floors = np.maximum.accumulate(np.vstack([-wall, low]))
    ceilings = np.minimum.accumulate(np.vstack([high, wall])[::-1])[::-1]
    return floors[u_high.searchsorted(cuts[:-1], "right")], ceilings[u_low.searchsorted(cuts[1:])]

"""A panel's units side by side in one set of arrays, each with its own least-squares fit."""

from dataclasses import dataclass, replace

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.errors import InputError
from jaxhq.kernels.least_squares import Factored, factor
from jaxhq.limits import require_memory


@dataclass(frozen=True)
class StackedUnits:
    """The N units that can be fitted. Each one's rows come first, in time order; zeros follow."""

    data: PanelData  # the whole panel, with the units that cannot be fitted
    places: np.ndarray  # (N,) among the panel's units, rising
    lengths: np.ndarray  # (N,)
    periods: np.ndarray  # (N, T) places in the calendar
    observed: np.ndarray  # (N, T) True for a row, False for padding
    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    fit: Factored

    def pulls(self, term: int) -> np.ndarray:
        """(N, T): how far a unit's estimate of `term` moves when each outcome rises by one."""
        pulls: np.ndarray = np.einsum("nk,nkt->nt", self.fit.inverse[:, term], self.fit.basis)
        return pulls

    def with_outcome(self, y: np.ndarray) -> PanelData:
        """The panel with these units' outcomes replaced by `y` (N, T). No shape changes."""
        row_of_unit = np.full(len(self.data.units), -1)
        row_of_unit[self.places] = np.arange(len(self.places))
        groups = []
        for group in self.data.groups:
            rows, outcome = row_of_unit[group.units], group.y.copy()
            outcome[rows >= 0] = y[rows[rows >= 0], : outcome.shape[1]]
            groups.append(group._replace(y=outcome))
        return replace(self.data, groups=tuple(groups))


def stack_units(data: PanelData) -> StackedUnits:
    """Fit each unit, and keep those with enough rows and no collinear term."""
    units, terms = len(data.units), len(data.terms)
    width = max(group.y.shape[1] for group in data.groups)
    require_memory(
        8 * units * width * (4 * terms + 8),
        "The units' rows, side by side,",
        "Use fewer units or terms.",
    )
    y, x = np.zeros((units, width)), np.zeros((units, width, terms))
    periods = np.tile(np.arange(width), (units, 1))
    for group in data.groups:
        own = (group.units, slice(group.y.shape[1]))
        y[own], x[own] = group.y, data.regressors(group)
        if group.periods is not None:
            periods[own] = group.periods

    fit = factor(y, x, data.lengths)
    long_enough = data.lengths >= max(terms + 1, data.min_periods)
    places = np.flatnonzero(long_enough & (fit.fault < 0))
    if len(places) < 2:
        raise InputError(
            f"Only {len(places)} of the {units:,} units can be fitted, and two or more are needed. "
            "Check the column of units, and that each term varies within a unit."
        )
    lengths = data.lengths[places]
    return StackedUnits(
        data=data,
        places=places,
        lengths=lengths,
        periods=periods[places],
        observed=np.arange(width) < lengths[:, None],
        y=y[places],
        x=x[places],
        fit=Factored(*(array[places] for array in fit)),
    )

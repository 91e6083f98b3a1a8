"""Whether common shocks are correlated with the regressors, which biases every unit's slopes.

Period means of the outcome and the regressors stand in for such shocks (Pesaran, 2006). So the
test asks whether adding them moves the mean slope by more than the shocks would by chance.
"""

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.first_step.stacked import StackedUnits, stack_units
from jaxhq.kernels.least_squares import factor

MOST_UNITS, LEAST_UNITS = 200, 20


def shifts_under_period_means(panel: PanelData, kept: np.ndarray) -> np.ndarray:
    """(K,) z-statistics, from evenly spaced units among those `kept`. 0 where nothing is known."""
    z = np.zeros(len(panel.terms))
    if panel.common_x is not None or kept.sum() < LEAST_UNITS:
        return z
    units = stack_units(panel.thinned(kept, MOST_UNITS))
    columns = np.concatenate([units.x, units.y[..., None]], axis=2)
    means = _period_means(units, columns)
    # Only a regressor that differs between units can be told from the shocks.
    own = np.abs(columns - means).max((0, 1)) > 1e-8 * np.abs(columns).max((0, 1))
    x = np.concatenate([units.x, means[..., own]], axis=2)
    wider, slopes = factor(units.y, x, units.lengths), np.flatnonzero(own[:-1]).tolist()
    good = (wider.fault < 0) & (units.lengths >= 2 * x.shape[2]) & units.fit.residuals.any(1)
    if good.sum() < max(LEAST_UNITS, len(good) / 2):
        return z
    for term in slopes:
        variances = wider.std_errors[good, term] ** 2 + units.fit.std_errors[good, term] ** 2
        weights = 1 / (variances + np.median(variances))  # so that no wild unit decides
        weights /= weights.sum()
        shifts = wider.coefficients[good, term] - units.fit.coefficients[good, term]
        shift = weights @ shifts
        scores = weights[:, None] * (units.pulls(term) * units.fit.residuals)[good]
        by_period = np.bincount(units.periods[good].ravel(), scores.ravel())
        variance = by_period @ by_period + weights**2 @ (shifts - shift) ** 2
        z[term] = shift / np.sqrt(variance)
    return z


def _period_means(units: StackedUnits, columns: np.ndarray) -> np.ndarray:
    """(N, T, J) each row's period's mean of `columns` (N, T, J), and 0 for padding."""
    periods = units.periods[units.observed]
    sums = np.column_stack([np.bincount(periods, own) for own in columns[units.observed].T])
    means = np.zeros(columns.shape)
    means[units.observed] = sums[periods] / np.bincount(periods)[periods, None]
    return means

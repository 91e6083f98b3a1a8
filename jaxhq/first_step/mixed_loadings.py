"""A test for common shocks that raise some units and lower others, so that their mean is zero.

Such shocks spread the estimates by an amount that changes from sample to sample. With thousands of
units that matters even if they are a few percent of the noise. They show in the product of two
periods' residuals, which then has the same sign in most units. Fitting and correlation over time
also give those products a pattern, so both are taken off first.
"""

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.stacked import StackedUnits
from jaxhq.kernels.least_squares import Factored
from jaxhq.kernels.unit_rows import residual_room, unit_length

GROUPS = 30  # of units, whose products are summed
STRETCH = 100  # periods; two that lie in different stretches are not compared


def agreement(
    units: StackedUnits, fit: Factored, panel_size: int, *, whitened: bool = False
) -> tuple[np.ndarray, float]:
    """How alike the products are in each pair of groups, and the least sum of those that counts.

    The first has a mean of zero if the units are independent. They are some or all of a panel's
    `panel_size` units.
    """
    residuals = unit_length(fit.residuals)
    left, right = factors_of_products(residuals, fit.basis)
    count, calendar = len(residuals), len(units.data.periods)
    groups = min(GROUPS, count)

    alike = np.zeros((groups, groups))
    stretches = -(-calendar // STRETCH)
    for periods in np.array_split(np.arange(calendar), stretches):
        products = _summed_products(units, left, right, periods, groups)
        alike += products @ products.T
    # Shocks that are a share s of the variance give a sum of about (s N / 2)² over the stretches.
    least = len(units.data.terms) * np.mean(1 / units.lengths) ** 2  # fitting's whole pattern
    if not whitened:  # one root does not whiten all errors, and what it leaves may be as large
        # A share of one over the root of the panel's size rivals its sampling error, so must count.
        least = min(tuning.LEFT_BY_FITTING * least, 1 / panel_size)
    if units.data.time_effects:  # whose error all units share
        least += _share_of_time_effects(units, fit.residuals) ** 2
    return alike[np.triu_indices(groups, 1)], least * count**2 / 4 / stretches


def _share_of_time_effects(units: StackedUnits, residuals: np.ndarray) -> float:
    """The mean share of a unit's residual variance that is the effects' error, which all share."""
    periods, squares = units.periods[units.observed], residuals[units.observed] ** 2
    variances = np.bincount(periods, squares) / np.bincount(periods).clip(1) ** 2
    owners = np.nonzero(units.observed)[0]
    shared, whole = np.bincount(owners, variances[periods]), np.bincount(owners, squares)
    return float(np.mean(shared / np.maximum(whole, shared).clip(1e-300)))


def factors_of_products(residuals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and R (N, K + 1, T), where L'R + R'L is ee' less its mean, off the diagonal.

    With M = I - Q'Q, that mean is MDM, and HC2 gives the rows' variances D.
    """
    scaled = basis * (residuals**2 / residual_room(basis))[:, None]  # QD
    fitted = scaled - scaled @ basis.mT @ basis / 2
    residuals = residuals[:, None]
    return np.hstack([residuals, basis]), np.hstack([residuals / 2, fitted])


def _summed_products(
    units: StackedUnits, left: np.ndarray, right: np.ndarray, periods: np.ndarray, groups: int
) -> np.ndarray:
    """(G, P) for each pair of the successive `periods`, less what their distance explains."""
    inside = units.observed & (units.periods >= periods[0]) & (units.periods <= periods[-1])
    present, width = np.flatnonzero(inside.any(1)), len(periods)
    first, second = np.triu_indices(width, 1)
    products, overlap = np.zeros((groups, len(first))), np.zeros(len(first))
    for group, total in enumerate(products):
        members = present[present % groups == group]
        member, row = np.nonzero(inside[members])
        unit = members[member]
        column = units.periods[unit, row] - periods[0]
        placed = np.zeros((2, len(members), left.shape[1], width))
        placed[0, member, :, column] = left[unit, :, row]
        placed[1, member, :, column] = right[unit, :, row]
        half = placed[0].reshape(-1, width).T @ placed[1].reshape(-1, width)
        total[:] = (half + half.T)[first, second]
        seen = np.zeros((len(members), width))
        seen[member, column] = 1
        overlap += (seen.T / units.lengths[members] @ seen)[first, second]

    # Correlation over time adds to a product in proportion to the units that have both periods.
    lags = second - first
    squares = np.bincount(lags, overlap**2).clip(1e-300)
    for total in products:
        total -= overlap * (np.bincount(lags, overlap * total) / squares)[lags]
    return products

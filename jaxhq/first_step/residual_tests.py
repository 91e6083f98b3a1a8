"""Tests of the least-squares residuals for correlation over time and for common shocks.

They allow for what fitting does to residuals, so they hold their size in short panels with
trending regressors. `dependence` has the simpler measures that serve any first step.
"""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.data.contents import PanelData
from jaxhq.first_step.mixed_loadings import agreement, factors_of_products
from jaxhq.first_step.stacked import StackedUnits, stack_units
from jaxhq.kernels.autoregression import autoregress, innovations_of
from jaxhq.kernels.least_squares import Factored, factor
from jaxhq.kernels.normal_scale import normal_score
from jaxhq.kernels.unit_rows import unit_length

MOST_PERSISTENT = 0.98
SIMULATED_ROWS = 200_000
MOST_PAIRED = 600  # units, whose pairs are tested for correlation


class ErrorPattern(NamedTuple):
    persistence: float  # the errors' AR(1) coefficient; 0 unless it is significant
    serial: bool  # whether they are correlated over time at all
    common: bool  # whether shocks hit units together
    correlation: float  # the mean square of that of two units' errors; 0 unless `common`


def error_pattern(panel: PanelData, kept: np.ndarray) -> ErrorPattern:
    """From evenly spaced units among those `kept` (N,). It does not depend on the call's seed."""
    units = studied_units(panel, kept)
    persistence = measure_persistence(units, np.random.default_rng(0))
    common, correlation = common_shocks(units, persistence, int(kept.sum()))
    # Where units have roots of either sign, only the second lag shows it.
    z = max(abs(_serial_z(units, lag, by_period=common)) for lag in (1, 2))
    return ErrorPattern(persistence, z > tuning.SIGNIFICANT, common, correlation)


def studied_units(panel: PanelData, kept: np.ndarray) -> StackedUnits:
    return stack_units(panel.thinned(kept, max(SIMULATED_ROWS // int(panel.lengths.max()), 100)))


def whitened_fit(units: StackedUnits, persistence: float) -> Factored:
    if not persistence:
        return units.fit
    y = innovations_of(units.y, persistence) * units.observed
    x = innovations_of(units.x, persistence) * units.observed[..., None]
    return factor(y, x, units.lengths)


def measure_persistence(units: StackedUnits, rng: np.random.Generator) -> float:
    """The errors' AR(1) coefficient, pooled over units; 0 unless it is significant.

    Residuals understate it, most in short and trending panels. So this is the coefficient whose
    simulated residuals, on the same regressors, are as correlated as the real ones.
    """
    if abs(z := _serial_z(units, 1, by_period=True)) <= tuning.SIGNIFICANT:
        return 0.0
    from scipy.optimize import brentq

    noisy = np.flatnonzero(units.fit.residuals.any(1))
    seen = _lagged_products(units.fit.residuals[noisy]).sum(1).mean()

    count = max(SIMULATED_ROWS // units.y.shape[1], 30)
    chosen = np.resize(rng.permutation(noisy), count)
    basis, observed = units.fit.basis[chosen], units.observed[chosen]
    shocks = rng.standard_normal(observed.shape)

    def simulated(persistence: float) -> np.ndarray:
        errors = autoregress(shocks, persistence) * observed
        fitted = np.einsum("nk,nkt->nt", np.einsum("nkt,nt->nk", basis, errors), basis)
        correlations: np.ndarray = _lagged_products(errors - fitted).sum(1)
        return correlations

    end = float(np.copysign(MOST_PERSISTENT, z))
    if (simulated(0).mean() - seen) * end >= 0:
        return 0.0
    if (simulated(end).mean() - seen) * end <= 0:
        return end
    return float(brentq(lambda value: simulated(value).mean() - seen, 0, end, xtol=1e-3))


def _serial_z(units: StackedUnits, lag: int, *, by_period: bool) -> float:
    """Against residuals `lag` rows apart that are only as correlated as fitting makes them.

    It is a t test over units. Units with common shocks err together, so `by_period` takes that over
    periods if it is the smaller. Both take out their mean, or they would have no power at small T.
    """
    left, right = factors_of_products(unit_length(units.fit.residuals), units.fit.basis)
    excess = (left[..., lag:] * right[..., :-lag] + right[..., lag:] * left[..., :-lag]).sum(1)
    paired = units.observed[:, lag:] & units.fit.residuals.any(1, keepdims=True)
    excess, scores = excess[paired], []
    owners, periods = np.nonzero(paired)[0], units.periods[:, lag:][paired]
    for labels in (owners, periods) if by_period else (owners,):
        if (freedom := int(np.count_nonzero(np.bincount(labels))) - 1) < 1:
            return 0.0
        sums = np.bincount(labels, excess - excess.mean())
        error = np.sqrt(sums @ sums * (freedom + 1) / freedom) + 1e-9
        scores.append(normal_score(excess.sum() / error, freedom))
    return min(scores, key=abs)


def common_shocks(units: StackedUnits, persistence: float, panel_size: int) -> tuple[bool, float]:
    """Whether units move together, on average or with loadings of either sign.

    If so, also the mean square of the correlation between two units' errors.
    """
    fit = whitened_fit(units, persistence)
    alike, least = agreement(units, fit, panel_size, whitened=bool(persistence))
    common = _exceeds_chance(alike) and bool(alike.sum() > least)
    # Time effects take out the average shock, and leave their own error in its place.
    if not common and not units.data.time_effects:
        common = _exceeds_chance(_correlations(units, fit.residuals))
    return common, max(4 * float(alike.sum()) / len(units.places) ** 2, 0) if common else 0.0


def _correlations(units: StackedUnits, residuals: np.ndarray) -> np.ndarray:
    """Of each pair among some evenly spaced units."""
    count, calendar = min(len(residuals), MOST_PAIRED), len(units.data.periods)
    count = min(count, max(10 * SIMULATED_ROWS // calendar, 30))
    some = np.linspace(0, len(residuals) - 1, count).astype(int)
    unit, row = np.nonzero(units.observed[some])
    table = np.zeros((count, calendar))
    table[unit, units.periods[some][unit, row]] = unit_length(residuals[some])[unit, row]
    return np.asarray((table @ table.T)[np.triu_indices(count, 1)])


def _exceeds_chance(of_pairs: np.ndarray) -> bool:
    """Whether a sum over all pairs of units, or of groups, is significantly above zero.

    If units are independent, its terms are uncorrelated with mean zero, however skewed the
    errors are (Chen and Qin, 2010, "A two-sample test for high-dimensional data").
    """
    return bool(of_pairs.sum() > tuning.SIGNIFICANT * np.linalg.norm(of_pairs))


def _lagged_products(residuals: np.ndarray) -> np.ndarray:
    """(N, T - 1): the terms of each unit's first autocorrelation."""
    scaled = unit_length(residuals)
    products: np.ndarray = scaled[:, 1:] * scaled[:, :-1]
    return products

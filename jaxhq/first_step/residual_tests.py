"""Tests of the least-squares residuals for correlation over time and for common shocks.

They allow for what fitting does to residuals, so they hold their size in short panels with
trending regressors. They cost more than `dependence`, which every call measures.
"""

from typing import NamedTuple

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.first_step.mixed_loadings import agreement
from jaxhq.first_step.stacked import StackedUnits, stack_units
from jaxhq.kernels.autoregression import autoregress, innovations_of
from jaxhq.kernels.least_squares import Factored, factor
from jaxhq.kernels.unit_rows import unit_length

SIGNIFICANT = 3.0  # z-statistics
MOST_PERSISTENT = 0.98
SIMULATED_ROWS = 200_000
MOST_PAIRED = 600  # units, whose pairs are tested for correlation


class ErrorPattern(NamedTuple):
    persistence: float  # the errors' AR(1) coefficient; 0 unless it is significant
    common: bool  # whether shocks hit units together


def error_pattern(panel: PanelData, kept: np.ndarray) -> ErrorPattern:
    """From evenly spaced units among those `kept` (N,). It does not depend on the call's seed."""
    units, rng = _studied(panel, kept), np.random.default_rng(0)
    persistence = measure_persistence(units, rng)
    innovations = restored_innovations(units, persistence, rng)
    common = shocks_are_common(units, persistence, innovations, int(kept.sum()))
    return ErrorPattern(persistence, common)


def error_persistence(panel: PanelData, kept: np.ndarray) -> float:
    """That part of `error_pattern` alone."""
    return measure_persistence(_studied(panel, kept), np.random.default_rng(0))


def _studied(panel: PanelData, kept: np.ndarray) -> StackedUnits:
    return stack_units(panel.thinned(kept, max(SIMULATED_ROWS // int(panel.lengths.max()), 100)))


def restored_innovations(
    units: StackedUnits, persistence: float, rng: np.random.Generator
) -> np.ndarray:
    """The residuals (N, T) of the whitened regressions, plus a draw of what the fit absorbed.

    Residuals are too small where leverage is high, and negatively correlated. Normal noise in
    the span of the regressors mends both, where a rescaling would mend the first only.
    """
    fit = _whitened_fit(units, persistence)
    sd = np.sqrt((fit.residuals**2).sum(1) / (units.lengths - len(units.data.terms)))
    absorbed = np.einsum("nk,nkt->nt", rng.standard_normal(fit.coefficients.shape), fit.basis)
    innovations: np.ndarray = fit.residuals + sd[:, None] * absorbed
    return innovations


def _whitened_fit(units: StackedUnits, persistence: float) -> Factored:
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
    from scipy.optimize import brentq

    noisy = np.flatnonzero(units.fit.residuals.any(1))
    if not len(noisy):
        return 0.0
    products = _lagged_products(units.fit.residuals[noisy])
    seen = products.sum(1).mean()

    count = max(SIMULATED_ROWS // units.y.shape[1], 30)
    chosen = np.resize(rng.permutation(noisy), count)
    basis, observed = units.fit.basis[chosen], units.observed[chosen]
    shocks = rng.standard_normal(observed.shape)

    def simulated(persistence: float) -> np.ndarray:
        errors = autoregress(shocks, persistence) * observed
        fitted = np.einsum("nk,nkt->nt", np.einsum("nkt,nt->nk", basis, errors), basis)
        correlations: np.ndarray = _lagged_products(errors - fitted).sum(1)
        return correlations

    # The variance is clustered by period, since units with common shocks err together.
    paired = units.observed[noisy, 1:]
    centred = (products - seen / paired.sum(1, keepdims=True)) * paired
    by_period = np.bincount(units.periods[noisy, 1:].ravel(), centred.ravel()) / len(noisy)
    independent = simulated(0.0)
    error = np.sqrt((by_period**2).sum() + independent.var() / count)
    if abs(seen - independent.mean()) <= SIGNIFICANT * error + 1e-9:
        return 0.0
    end = float(np.copysign(MOST_PERSISTENT, seen - independent.mean()))
    if (simulated(end).mean() - seen) * end <= 0:
        return end
    return float(brentq(lambda value: simulated(value).mean() - seen, 0, end, xtol=1e-3))


def shocks_are_common(
    units: StackedUnits, persistence: float, innovations: np.ndarray, panel_size: int
) -> bool:
    """Whether units move together, on average or with loadings of either sign."""
    # Time effects take out the average shock, and leave their own error in its place.
    if not units.data.time_effects and _exceeds_chance(_correlations(units, innovations)):
        return True
    alike, least = agreement(units, _whitened_fit(units, persistence), panel_size)
    return _exceeds_chance(alike) and bool(alike.sum() > least)


def _correlations(units: StackedUnits, innovations: np.ndarray) -> np.ndarray:
    """Of each pair among some evenly spaced units."""
    count, calendar = min(len(innovations), MOST_PAIRED), len(units.data.periods)
    count = min(count, max(10 * SIMULATED_ROWS // calendar, 30))
    some = np.linspace(0, len(innovations) - 1, count).astype(int)
    unit, row = np.nonzero(units.observed[some])
    table = np.zeros((count, calendar))
    table[unit, units.periods[some][unit, row]] = unit_length(innovations[some])[unit, row]
    return np.asarray((table @ table.T)[np.triu_indices(count, 1)])


def _exceeds_chance(of_pairs: np.ndarray) -> bool:
    """Whether a sum over all pairs of units, or of groups, is significantly above zero.

    If units are independent, its terms are uncorrelated with mean zero, however skewed the
    errors are (Chen and Qin, 2010, "A two-sample test for high-dimensional data").
    """
    return bool(of_pairs.sum() > SIGNIFICANT * np.linalg.norm(of_pairs))


def _lagged_products(residuals: np.ndarray) -> np.ndarray:
    """(N, T - 1): the terms of each unit's first autocorrelation."""
    scaled = unit_length(residuals)
    products: np.ndarray = scaled[:, 1:] * scaled[:, :-1]
    return products

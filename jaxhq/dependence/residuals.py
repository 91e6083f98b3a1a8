"""Tests of the residuals for correlation over time and for common shocks, in a sample of units.

Fitting itself correlates residuals: if errors are independent with variances D, then
E[ee′] = M D M for the residual maker M = I - QQ′. The tests take that off, so they hold their size
in short panels with trending regressors. No test depends on the call's seed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.data.contents import PanelData
from jaxhq.dependence.serial import autoregress, innovations_of
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.rows import StackedUnits, stack_units
from jaxhq.kernels.least_squares import (
    Influence,
    factor,
    hc1_errors,
    one_less_leverage,
    unit_length,
)
from jaxhq.kernels.normal import normal_score

STUDIED_ROWS = 200_000  # that are tested, and as many are simulated
MOST_PERSISTENT = 0.98
MOST_PAIRED = 600  # units, whose pairs are tested for correlation
GROUPS = 30  # of units, whose residuals' products are summed
STRETCH = 100  # periods; two that lie in different stretches are not compared
FEWEST_WITH_MEANS, MOST_WITH_MEANS = 20, 200  # units, to which period means are added


def studied_units(fits: UnitFits) -> StackedUnits:
    """Evenly spaced units of a linear first step."""
    return fits.linear_record.stacked(max(STUDIED_ROWS // int(fits.lengths.max()), 100))


class ResidualTests:
    """Each test is run when its answer is first asked for, and once. They need a linear step."""

    def __init__(self, fits: UnitFits) -> None:
        self._fits = fits

    @cached_property
    def units(self) -> StackedUnits:
        return studied_units(self._fits)

    @cached_property
    def persistence(self) -> float:
        """The errors' AR(1) coefficient; 0 unless it is significant."""
        return measure_persistence(self.units, self._products)

    @cached_property
    def _products(self) -> "_Excess":
        return _Excess.of(self.units.fit)

    @cached_property
    def _shocks(self) -> tuple[bool, float]:
        return common_shocks(self.units, self._products, self.persistence, len(self._fits.units))

    @property
    def common(self) -> bool:
        """Whether shocks hit units together."""
        return self._shocks[0]

    @property
    def squared_correlation(self) -> float:
        """The mean square of the correlation between two units' errors; 0 unless `common`."""
        return self._shocks[1]

    @cached_property
    def serial(self) -> bool:
        """Whether errors are correlated over time. Roots of either sign show only at lag 2."""
        each = (_serial_z(self.units, self._products, lag, by_period=self.common) for lag in (1, 2))
        return any(abs(z) > tuning.SIGNIFICANT for z in each)


def measure_persistence(units: StackedUnits, products: "_Excess | None" = None) -> float:
    """The errors' AR(1) coefficient, pooled over units; 0 unless it is significant.

    Residuals understate it, most in short and trending panels. So this is the coefficient whose
    simulated residuals, on the same regressors, are as correlated as the real ones.
    """
    products = products or _Excess.of(units.fit)
    if abs(z := _serial_z(units, products, 1, by_period=True)) <= tuning.SIGNIFICANT:
        return 0.0
    rng, noisy = np.random.default_rng(0), np.flatnonzero(units.fit.residuals.any(1))
    seen = _mean_autocorrelation(units.fit.residuals[noisy])
    chosen = np.resize(rng.permutation(noisy), max(STUDIED_ROWS // units.y.shape[1], 30))
    basis, observed = units.fit.basis[chosen], units.observed[chosen]
    shocks = rng.standard_normal(observed.shape)

    def excess(persistence: float) -> float:
        errors = autoregress(shocks, persistence) * observed
        fitted = np.einsum("nk,nkt->nt", np.einsum("nkt,nt->nk", basis, errors), basis)
        return _mean_autocorrelation(errors - fitted) - seen

    end = float(np.copysign(MOST_PERSISTENT, z))
    if excess(0) * end >= 0:
        return 0.0
    if excess(end) * end <= 0:
        return end
    return float(scipy.optimize.brentq(excess, 0, end, xtol=1e-3))


def _mean_autocorrelation(residuals: np.ndarray) -> float:
    scaled = unit_length(residuals)
    return (scaled[:, 1:] * scaled[:, :-1]).sum(1).mean()


class _Excess(NamedTuple):
    """L and R (N, K + 1, T), where L′R + R′L is ee′ - MDM off the diagonal.

    The residuals e have a length of one, and HC2 gives the rows' variances D.
    """

    left: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, fit: Influence) -> "_Excess":
        residuals, basis = unit_length(fit.residuals), fit.basis
        left, right = np.empty((2, len(residuals), basis.shape[1] + 1, basis.shape[2]))
        left[:, 0], left[:, 1:], right[:, 0] = residuals, basis, residuals / 2
        scaled = basis * (residuals**2 / one_less_leverage(basis))[:, None]  # Q′D
        np.subtract(scaled, (scaled @ basis.mT / 2) @ basis, out=right[:, 1:])
        return cls(left, right)


def _serial_z(units: StackedUnits, products: _Excess, lag: int, *, by_period: bool) -> float:
    """Against residuals `lag` rows apart that are only as correlated as fitting makes them.

    It is a t test over units, or clusters. Under common shocks they err together, so `by_period`
    takes that over periods if it is the smaller. Both take out their mean, or they would have no
    power at small T.
    """
    left, right = products
    excess = np.einsum("nkt,nkt->nt", left[..., lag:], right[..., :-lag])
    excess += np.einsum("nkt,nkt->nt", right[..., lag:], left[..., :-lag])
    paired = units.observed[:, lag:] & units.fit.residuals.any(1, keepdims=True)
    excess, scores = excess[paired], []
    labellings = [units.clusters.repeat(paired.sum(1))]
    if by_period:
        labellings.append(units.periods[:, lag:][paired])
    for labels in labellings:
        if (freedom := int(np.count_nonzero(np.bincount(labels))) - 1) < 1:
            return 0.0
        sums = np.bincount(labels, excess - excess.mean())
        error = np.sqrt(sums @ sums * (freedom + 1) / freedom) + 1e-9
        scores.append(normal_score(excess.sum() / error, freedom))
    return min(scores, key=abs)


def whitened_fit(units: StackedUnits, persistence: float) -> Influence:
    """The regressions after Prais and Winsten's transformation for this AR(1) coefficient."""
    if not persistence:
        return units.fit
    y = innovations_of(units.y, persistence) * units.observed
    x = innovations_of(units.x, persistence) * units.observed[..., None]
    fit = factor(y, x, units.lengths)
    return units.fit._replace(basis=fit.basis, inverse=fit.inverse, residuals=fit.residuals)


def common_shocks(
    units: StackedUnits, products: _Excess, persistence: float, panel_size: int
) -> tuple[bool, float]:
    """Whether some of a panel's units move together, on average or with loadings of either sign.

    If so, also the mean square of the correlation between two units' errors.
    """
    fit = whitened_fit(units, persistence)
    known = None if persistence else products
    alike, least = agreement(units, fit, panel_size, known, whitened=bool(persistence))
    common = _exceeds_chance(alike) and bool(alike.sum() > least)
    # Time effects take out the average shock, and leave their own error in its place.
    if not common and not units.data.time_effects:
        common = _exceeds_chance(_correlations(units, fit.residuals))
    return common, max(4 * float(alike.sum()) / len(units.places) ** 2, 0) if common else 0.0


def _correlations(units: StackedUnits, residuals: np.ndarray) -> np.ndarray:
    """Of each pair among some evenly spaced units, but for those within a cluster."""
    count, calendar = min(len(residuals), MOST_PAIRED), len(units.data.periods)
    count = min(count, max(10 * STUDIED_ROWS // calendar, 30))
    some = np.linspace(0, len(residuals) - 1, count).astype(int)
    unit, row = np.nonzero(units.observed[some])
    table = np.zeros((count, calendar))
    table[unit, units.periods[some][unit, row]] = unit_length(residuals[some])[unit, row]
    apart = units.clusters[some, None] != units.clusters[some]
    return (table @ table.T)[np.triu(apart)]


def _exceeds_chance(of_pairs: np.ndarray) -> bool:
    """Whether a sum over all pairs of units, or of groups, is significantly above zero.

    If units are independent, its terms are uncorrelated with mean zero, however skewed the
    errors are (Chen and Qin, 2010, "A two-sample test for high-dimensional data").
    """
    return bool(of_pairs.sum() > tuning.SIGNIFICANT * np.linalg.norm(of_pairs))


def agreement(
    units: StackedUnits,
    fit: Influence,
    panel_size: int,
    known: _Excess | None = None,
    *,
    whitened: bool = False,
) -> tuple[np.ndarray, float]:
    """Σ_s<t P_gst P_hst for each pair of groups g and h, and the least sum of those that counts.

    P_gst sums e_is e_it over a group's units, less what fitting and correlation over time explain.
    Shocks that raise some units and lower others have a mean of zero, but give that product the
    same sign in most units. With thousands of units they matter at a few percent of the noise.
    The fit's products may be `known` already.
    """
    left, right = known or _Excess.of(fit)
    count, calendar = len(left), len(units.data.periods)
    groups, stretches = min(GROUPS, int(units.clusters.max()) + 1), -(-calendar // STRETCH)
    first, last = units.periods[:, 0], units.periods[np.arange(count), units.lengths - 1]
    alike = np.zeros((groups, groups))
    for periods in np.array_split(np.arange(calendar), stretches):
        if len(present := np.flatnonzero((first <= periods[-1]) & (last >= periods[0]))):
            products = _summed_products(units, left, right, present, periods, groups)
            alike += products @ products.T
    # Shocks that are a share s of the variance give a sum of about (s N / 2)² over the stretches.
    least = units.x.shape[2] * np.mean(1 / units.lengths) ** 2  # fitting's whole pattern
    if not whitened:  # one root does not whiten all errors, and what it leaves may be as large
        # A share of one over the root of the panel's size rivals its sampling error, so must count.
        least = min(tuning.LEFT_BY_FITTING * least, 1 / panel_size)
    if units.data.time_effects:  # whose error all units share
        least += _share_of_time_effects(units, fit.residuals) ** 2
    return alike[np.triu_indices(groups, 1)], least * count**2 / 4 / stretches


def _summed_products(
    units: StackedUnits,
    left: np.ndarray,
    right: np.ndarray,
    present: np.ndarray,
    periods: np.ndarray,
    groups: int,
) -> np.ndarray:
    """P (G, pairs) for each pair of the successive `periods`, from the units that are `present`."""
    width, (first, second) = len(periods), np.triu_indices(len(periods), 1)
    products, overlap = np.zeros((groups, len(first))), np.zeros(len(first))
    dealt = units.clusters[present] % groups  # a cluster's own shocks stay within one group
    for group in np.unique(dealt):
        members = present[dealt == group]
        columns = units.periods[members] - periods[0]
        observed = np.arange(columns.shape[1]) < units.lengths[members, None]
        used = observed & (columns >= 0) & (columns < width)
        rows = np.flatnonzero(used[0])
        if len(rows) == width and (used == used[0]).all():  # they lie in their places already
            placed = [own[members, :, rows[0] : rows[-1] + 1] for own in (left, right)]
            seen = np.ones((len(members), width))
        else:
            member, row = np.nonzero(used)
            unit, column = members[member], columns[member, row]
            placed = [np.zeros((len(members), left.shape[1], width)) for _ in range(2)]
            for target, own in zip(placed, (left, right), strict=True):
                target[member, :, column] = own[unit, :, row]
            seen = np.zeros((len(members), width))
            seen[member, column] = 1
        half = placed[0].reshape(-1, width).T @ placed[1].reshape(-1, width)
        products[group] = (half + half.T)[first, second]
        overlap += (seen.T / units.lengths[members] @ seen)[first, second]

    # Correlation over time adds to a product in proportion to the units that have both periods.
    lags = second - first
    squares = np.bincount(lags, overlap**2).clip(1e-300)
    for total in products:
        total -= overlap * (np.bincount(lags, overlap * total) / squares)[lags]
    return products


def _share_of_time_effects(units: StackedUnits, residuals: np.ndarray) -> float:
    """The mean share of a unit's residual variance that is the effects' error, which all share."""
    periods, squares = units.periods[units.observed], residuals[units.observed] ** 2
    variances = np.bincount(periods, squares) / np.bincount(periods).clip(1) ** 2
    owners = np.nonzero(units.observed)[0]
    shared, whole = np.bincount(owners, variances[periods]), np.bincount(owners, squares)
    return float(np.mean(shared / np.maximum(whole, shared).clip(1e-300)))


def shifts_under_period_means(panel: PanelData, kept: np.ndarray) -> np.ndarray:
    """(K,) z-statistics against slopes that common shocks leave unbiased; 0 if nothing is known.

    Shocks that are correlated with the regressors bias every unit's slopes. Period means of the
    outcome and the regressors stand in for them (Pesaran, 2006). So this asks whether adding those
    moves the mean slope of some units that are `kept` by more than the shocks would by chance.
    """
    z = np.zeros(len(panel.terms))
    if panel.common_x is not None or kept.sum() < FEWEST_WITH_MEANS:
        return z
    units = stack_units(panel.thinned(kept, MOST_WITH_MEANS))
    columns = np.concatenate([units.x, units.y[..., None]], axis=2)
    means = _period_means(units, columns)
    # Only a regressor that differs between units can be told from the shocks.
    own = np.abs(columns - means).max((0, 1)) > 1e-8 * np.abs(columns).max((0, 1))
    x = np.concatenate([units.x, means[..., own]], axis=2)
    wider = factor(units.y, x, units.lengths)
    good = (wider.fault < 0) & (units.lengths >= 2 * x.shape[2]) & units.fit.residuals.any(1)
    if good.sum() < max(FEWEST_WITH_MEANS, len(good) / 2):
        return z
    wider_rows = Influence(units.lengths, None, wider.basis, wider.inverse, wider.residuals)
    errors, wider_errors = hc1_errors(units.fit)[0][good], hc1_errors(wider_rows)[0][good]
    all_shifts = (wider.coefficients[:, : len(z)] - units.coefficients)[good]
    for term in np.flatnonzero(own[:-1]).tolist():
        variances, shifts = wider_errors[:, term] ** 2 + errors[:, term] ** 2, all_shifts[:, term]
        weights = 1 / (variances + np.median(variances))  # so that no wild unit decides
        weights /= weights.sum()
        shift = weights @ shifts
        scores = weights[:, None] * (units.weights(term) * units.fit.residuals)[good]
        by_period = np.bincount(units.periods[good].ravel(), scores.ravel())
        z[term] = shift / np.sqrt(by_period @ by_period + weights**2 @ (shifts - shift) ** 2)
    return z


def _period_means(units: StackedUnits, columns: np.ndarray) -> np.ndarray:
    """(N, T, J) each row's period's mean of `columns` (N, T, J), and 0 for padding."""
    periods = units.periods[units.observed]
    sums = np.column_stack([np.bincount(periods, own) for own in columns[units.observed].T])
    means = np.zeros(columns.shape)
    means[units.observed] = sums[periods] / np.bincount(periods)[periods, None]
    return means

"""The bias in each unit's own estimate, as where a regressor depends on past errors.

It is of order 1 / T, so a half of the periods has twice the bias of the whole, and

    d = the mean over units of (m₁ a + m₂ b) / T - θ

measures it, for halves a and b of m₁ and m₂ rows (Dhaene and Jochmans, 2015). Those halves keep
the whole's x̂ where there are instruments, so two-stage least squares adds its bias by formula.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Bucket
from jaxhq.dependence.halves import FEWEST_UNITS
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.instruments import Strength
from jaxhq.first_step.step import SplitSample
from jaxhq.kernels.normal import normal_score, tamed

MOST_LOST = 0.1  # the share of units that the jackknife may cost
ROUNDING = 1e-8  # of an estimate's standard deviation across units
LONGEST_LAG = 12
UNITS_EXAMINED, ROWS_EXAMINED = 12, 100  # for regressors that repeat past outcomes


class UnitBias(NamedTuple):
    measured: np.ndarray  # (M,) on average over units; NaN where halves cannot be fitted
    error: np.ndarray  # (M,) its standard error, with common shocks counted
    size: np.ndarray  # (M,) the same as `measured` where that is significant, and otherwise 0
    slope: np.ndarray  # (M,) in the coefficient, if significant: an autoregression's grows
    periods: np.ndarray  # (M,) the harmonic mean of those of the units that it was measured on
    # (M,) whether a curved relation or an omitted shock would show as a bias too: where the
    # regressor trends, or shocks are common
    doubtful: np.ndarray
    lagged: tuple[str, ...]  # the regressors whose values repeat past outcomes
    # Whether the bias may differ with the coefficient: under a lagged outcome, or a function.
    dynamic: bool
    halves_fit: bool  # whether nearly every unit can be fitted on each half of its periods
    kappa: np.ndarray | None = None  # (M,) the mean of that in `Strength`, if it is significant

    def select_terms(self, places: np.ndarray) -> "UnitBias":
        names = ("measured", "error", "size", "slope", "periods", "doubtful")
        kappa = None if self.kappa is None else self.kappa[places]
        return self._replace(kappa=kappa, **{name: getattr(self, name)[places] for name in names})

    @property
    def removable(self) -> np.ndarray:
        """(M,) the part of `size` that is all of one shift, which deconvolution takes off."""
        return np.where(self.doubtful | self.dynamic, 0, self.size)

    def for_deconvolution(self, term: int) -> tuple[float, float]:
        """The shift that it takes off a term's estimates, and the standard error of that shift.

        A two-stage estimate that is too high by chance has a standard error that is too low, or
        the reverse, and deconvolution trusts it accordingly. That adds between nothing and about κ
        to the bias, so half of κ is taken off, and half is counted as error.
        """
        bias, half = self.removable[term], 0.0 if self.kappa is None else self.kappa[term] / 2
        error = np.hypot(self.error[term], tuning.CORRECTION_ERROR * bias) if bias else 0.0
        return float(bias + half), float(np.hypot(error, half))


def measure_unit_bias(
    split: SplitSample, fits: UnitFits, correlation: np.ndarray, lagged: tuple[str, ...]
) -> UnitBias:
    """`correlation` (M,) is that of two units' errors, on average."""
    lengths = fits.lengths[split.places]
    found = np.tile([[np.nan], [np.nan], [0], [0], [0], [0]], len(fits.terms))
    for term, kept in enumerate(split.fitted):
        if kept.sum() < FEWEST_UNITS:
            continue
        (whole, first, second), factors = (
            a[:, term, kept] for a in (split.values, split.variance_factors)
        )
        share = lengths[kept] // 2 / lengths[kept]
        gaps, whole = tamed(share * first + (1 - share) * second - whole), tamed(whole)
        if np.abs(gaps).max() <= ROUNDING * np.abs(whole).max():  # as for a mean
            gaps = 0 * gaps
        # A shock that all share is no part of the variance across units.
        shared = np.clip(correlation[term], 0, 1 - 1e-9)
        shared /= 1 - shared
        clusters = None if fits.clusters is None else fits.clusters[split.places][kept]
        size, error = _significant_mean(gaps, shared, clusters)
        centred, sd = whole - whole.mean(), whole.std() or 1
        slope, _ = _significant_mean(centred / sd * (gaps - gaps.mean()) / sd, shared, clusters)
        slope = np.clip(slope, -0.5, 0.5)
        periods, half_over_whole = (
            1 / np.mean(1 / lengths[kept]),
            np.median(factors[1:] / factors[0]),
        )
        found[:, term] = gaps.mean(), error, size, slope, periods, half_over_whole
    measured, error, size, slope, periods, half_over_whole = found
    trending = half_over_whole > tuning.TRENDING
    varies = (size != 0) & (slope != 0) & ~trending
    dynamic = bool(lagged) or not fits.linear or bool(varies.any())
    halves_fit = bool(split.fitted.all(0).mean() >= 1 - MOST_LOST)
    bias = UnitBias(measured, error, size, slope, periods, trending, lagged, dynamic, halves_fit)
    return bias if fits.strength is None else _with_instruments(bias, fits.strength, fits.lengths)


def _with_instruments(bias: UnitBias, strength: Strength, lengths: np.ndarray) -> UnitBias:
    def means(by_unit: np.ndarray) -> np.ndarray:
        return np.array([_significant_mean(tamed(own), 0.0) for own in by_unit.T]).T

    (added, error), (kappa, _) = means(strength.bias), means(strength.kappa)
    alone = bias.size == 0  # so that the halves have no say
    return bias._replace(
        measured=bias.measured + added,
        error=np.where(alone, error, np.hypot(error, bias.error)),
        size=bias.size + added,
        periods=np.where(alone, 1 / np.mean(1 / lengths), bias.periods),
        doubtful=bias.doubtful & ~alone,
        kappa=kappa,
    )


def _significant_mean(
    values: np.ndarray, shared: float, clusters: np.ndarray | None = None
) -> tuple[float, float]:
    """The mean, or 0 unless it is significant, and its standard error."""
    mean, error = values.mean(), values.std(ddof=1) * np.sqrt(1 / len(values) + shared)
    freedom = len(values) - 1
    if clusters is not None:
        sums, freedom = np.bincount(clusters, values - mean), max(len(np.unique(clusters)) - 1, 1)
        by_cluster = sums @ sums * (freedom + 1) / freedom / len(values) ** 2
        error = np.sqrt(by_cluster + shared * values.var(ddof=1))
    z = normal_score(mean / error, freedom) if error else 0.0
    return float(mean if abs(z) > tuning.SIGNIFICANT else 0), float(error)


def lagged_outcomes(panel: PanelData) -> tuple[str, ...]:
    """The terms whose values are a lag of the outcome. They name the cause of a measured bias."""
    return _follow_outcome(panel.as_given or panel, panel.terms, lambda bucket: bucket.x)


def lagged_controls(panel: PanelData) -> tuple[str, ...]:
    """The same among the pooled terms."""
    names = panel.pooled.controls
    return _follow_outcome(panel.as_given or panel, names, lambda bucket: bucket.controls)


def _follow_outcome(
    panel: PanelData, names: tuple[str, ...], columns: Callable[[Bucket], np.ndarray | None]
) -> tuple[str, ...]:
    """Which of a bucket's `columns` are a lag of the outcome or its level, whatever their names."""
    if not panel.buckets or columns(panel.buckets[0]) is None:  # what all share is no unit's past
        return ()
    found = np.zeros(len(names), bool)
    bucket = max(panel.buckets, key=lambda bucket: bucket.y.size)
    bucket = bucket.select(slice(None, None, -(-len(bucket.units) // UNITS_EXAMINED)))
    y, observed = bucket.y[:, :ROWS_EXAMINED], bucket.observed[:, :ROWS_EXAMINED]
    periods = bucket.places_in_calendar[:, :ROWS_EXAMINED]
    # Changes are compared, so that a shared trend does not count.
    steps = np.diff(np.asarray(columns(bucket))[:, :ROWS_EXAMINED].transpose(2, 0, 1))
    changes = np.diff(y)
    for lag in range(1, min(LONGEST_LAG, y.shape[1] - 2) + 1):
        unbroken = periods[:, lag + 1 :] - periods[:, : -lag - 1] == lag + 1
        rows = unbroken & observed[:, lag + 1 :]
        if rows.sum() >= 10:
            series = np.concatenate([steps[..., lag:], [changes[:, :-lag], y[:, 1:-lag]]])
            own = _directions(series.reshape(len(series), -1) if rows.all() else series[:, rows])
            found |= (np.abs(own[:-2] @ own[-2:].T) > 0.9999).any(1)
    return tuple(name for name, lag in zip(names, found, strict=True) if lag)


@np.errstate(all="ignore")
def _directions(series: np.ndarray) -> np.ndarray:
    """Each row (K, R) centred and of length one, so that their products are correlations."""
    centred = series - series.mean(1, keepdims=True)
    lengths = np.sqrt(np.vecdot(centred, centred))
    # A trend's steps are all alike, and so are those of any smooth outcome.
    varies = lengths > 1e-6 * np.abs(series).max(1) * np.sqrt(series.shape[1])
    return np.asarray(centred * np.where(varies, 1 / lengths, 0)[:, None])

"""The bias in each unit's own estimate, which is of order 1 / T where there is any.

A half of the periods has twice the bias of the whole, so the mean of the halves less the whole
measures it (Dhaene and Jochmans, 2015).
"""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.data.feedback import lagged_outcomes
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.replication import FEWEST_UNITS
from jaxhq.first_step.split_sample import SplitSample
from jaxhq.first_step.unit_model import UnitModel
from jaxhq.kernels.normal_scale import median_and_sd, normal_score

MOST_LOST = 0.1  # the share of units that the jackknife may cost
ROUNDING = 1e-8  # of an estimate's standard deviation across units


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

    def select_terms(self, places: np.ndarray) -> "UnitBias":
        names = ("measured", "error", "size", "slope", "periods", "doubtful")
        return self._replace(**{name: getattr(self, name)[places] for name in names})

    @property
    def removable(self) -> np.ndarray:
        """(M,) the part of `size` that is all of one shift, which deconvolution takes off."""
        return np.where(self.doubtful | self.dynamic, 0, self.size)


def lagged_terms(model: UnitModel) -> tuple[str, ...]:
    return lagged_outcomes(model.panel)


def measure_unit_bias(
    split: SplitSample, fits: UnitFits, correlation: np.ndarray, lagged: tuple[str, ...]
) -> UnitBias:
    """`correlation` (M,) is that of two units' errors, on average."""
    lengths = fits.lengths[split.places]
    found = np.tile([[np.nan], [np.nan], [0], [0], [0], [0]], len(fits.terms))
    for term, kept in enumerate(split.fitted):
        if kept.sum() < FEWEST_UNITS:
            continue
        (whole, first, second), exposure = (
            a[:, term, kept] for a in (split.values, split.exposure)
        )
        share = lengths[kept] // 2 / lengths[kept]
        gaps, whole = _tamed(share * first + (1 - share) * second - whole), _tamed(whole)
        if np.abs(gaps).max() <= ROUNDING * np.abs(whole).max():  # as for a mean
            gaps = 0 * gaps
        # A shock that all share is no part of the variance across units.
        shared = np.clip(correlation[term], 0, 1 - 1e-9)
        shared /= 1 - shared
        size, error = _significant_mean(gaps, shared)
        centred, sd = whole - whole.mean(), whole.std() or 1
        slope, _ = _significant_mean(centred / sd * (gaps - gaps.mean()) / sd, shared)
        slope = np.clip(slope, -0.5, 0.5)
        periods, noisier = 1 / np.mean(1 / lengths[kept]), np.median(exposure[1:] / exposure[0])
        found[:, term] = gaps.mean(), error, size, slope, periods, noisier
    measured, error, size, slope, periods, noisier = found
    trending = noisier > tuning.TRENDING
    varies = (size != 0) & (slope != 0) & ~trending
    dynamic = bool(lagged) or fits.rows is None or bool(varies.any())
    halves_fit = bool(split.fitted.all(0).mean() >= 1 - MOST_LOST)
    return UnitBias(measured, error, size, slope, periods, trending, lagged, dynamic, halves_fit)


def _tamed(values: np.ndarray) -> np.ndarray:
    """With those of wild units moved in."""
    median, sd = median_and_sd(values)
    reach = tuning.WILD * sd or np.inf
    return np.asarray(values.clip(median - reach, median + reach))


def _significant_mean(values: np.ndarray, shared: float) -> tuple[float, float]:
    """The mean, or 0 unless it is significant, and its standard error."""
    mean, error = values.mean(), values.std(ddof=1) * np.sqrt(1 / len(values) + shared)
    z = normal_score(mean / error, len(values) - 1) if error else 0.0
    return float(mean if abs(z) > tuning.SIGNIFICANT else 0), float(error)

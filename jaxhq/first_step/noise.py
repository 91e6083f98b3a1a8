"""How much of the spread in the unit estimates is noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.dependence import Dependence
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.replication import Replication
from jaxhq.kernels.normal_scale import median_and_sd


class Noise(NamedTuple):
    """Columns (M, 1), which leave out a few wild units."""

    median: np.ndarray
    spread: np.ndarray  # the estimates' standard deviation
    variance: np.ndarray  # the mean squared standard error
    spreading: np.ndarray  # the noise's variance, less that which moves all units together
    share: np.ndarray  # of the estimates' variance, that which is signal

    def select_terms(self, places: np.ndarray) -> "Noise":
        return Noise(*(column[places] for column in self))

    @property
    def scale(self) -> np.ndarray:
        """The spread, as a number to divide by."""
        return np.where(self.spread > 0, self.spread, 1)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.median) / self.scale).clip(-5, 5)

    @property
    def true_spread(self) -> np.ndarray:
        """The true coefficients' standard deviation, over the estimates'."""
        return np.asarray(np.sqrt(self.share))


def spreading_factors(
    fits: UnitFits,
    dependence: Dependence | None,
    replication: Sequence[Replication],
    *,
    in_blocks: bool,
) -> np.ndarray:
    """(M,) the variance of the noise that spreads the units, over their squared standard errors."""
    if dependence is None:
        return np.ones(len(fits.terms))
    # A bootstrap of blocks gives a function's standard errors their correlation over time.
    factors = (
        np.ones(len(fits.terms)) if fits.rows is None and in_blocks else dependence.understated
    )
    for term, found in enumerate(replication):
        if found.serial is not None or found.z(1) > tuning.SIGNIFICANT:
            factors[term] = found.factor
    return np.asarray((1 - dependence.shared) * factors)


def measure_noise(values: np.ndarray, std_errors: np.ndarray, factors: np.ndarray) -> Noise:
    """Of unit estimates (M, N) with these standard errors.

    The noise that spreads the units is `factors` (M,) times that of the standard errors.
    """
    rows = []
    for estimates, errors, factor in zip(values, std_errors, factors, strict=True):
        median, sd = median_and_sd(estimates)
        limit = tuning.WILD * max(sd, np.median(errors)) or np.inf
        tame = (np.abs(estimates - median) <= limit) & (errors <= limit)
        if tame.sum() < 2:
            tame[:] = True
        spread, variance = estimates[tame].std(ddof=1), np.mean(errors[tame] ** 2)
        spreading = factor * variance
        share = 1.0  # where there is no noise
        if spreading:
            share = 1 - spreading / max(spread**2, spreading)
        rows.append((median, spread, variance, spreading, share))
    return Noise(*np.array(rows).T[..., None])

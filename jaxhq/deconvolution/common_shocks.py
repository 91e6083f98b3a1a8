"""What shocks that hit units together add to the error of an average over units."""

import numpy as np

from jaxhq.deconvolution.standard_sample import Sample
from jaxhq.deconvolution.unit_noise import PeriodScores, bartlett


def shock_parts(
    swings: np.ndarray, sample: Sample, scores: np.ndarray, periods: PeriodScores
) -> tuple[np.ndarray, np.ndarray]:
    """Each period's part (M, T) in the error that common shocks add, and its freedom (M,).

    `swings` (B, M) is the move in each average when one unit errs by its standard error, and
    `scores` (B, T) is each period's part in a bin's summed error. The parts' products sum to the
    covariance clustered by period, less what independent units would have.
    """
    errors = np.sqrt(sample.variances)
    by_period = (swings / np.where(errors > 0, errors, 1)[:, None]).T @ scores  # (M, T)
    plain = (by_period**2).sum(1).clip(1e-300)
    # Satterthwaite's degrees of freedom. A normal score's fourth moment is 3 squared variances.
    shares = by_period**2 / plain[:, None]
    freedom = np.minimum(3 / (shares**2).sum(1).clip(1e-12), periods.calendar) - 1
    total = plain
    if periods.window > 1:
        # The scores already carry a typical unit's persistence. Common shocks may have more.
        total = np.maximum(plain, bartlett(by_period, periods.window) / periods.own_persistence)
        # The Bartlett window's equivalent degrees of freedom.
        freedom = np.minimum(freedom, 1.5 * periods.calendar / periods.window)
    added = (total - sample.counts @ swings**2).clip(0)
    return by_period * np.sqrt(added / plain)[:, None], freedom.clip(1)


def satterthwaite(
    shocks: np.ndarray, freedom: np.ndarray, variances: np.ndarray, units: float
) -> np.ndarray:
    """(M,) the degrees of freedom of `variances`, whose part from common `shocks` has `freedom`."""
    share = (shocks / variances.clip(1e-300)).clip(0, 1)
    return np.asarray(1 / (share**2 / freedom + (1 - share) ** 2 / (units - 1)))


def student_inflation(freedom: np.ndarray) -> np.ndarray:
    """Student's 97.5% point over the normal's. Results undo it for other levels."""
    from scipy.special import ndtri, stdtrit

    return np.asarray(stdtrit(freedom, 0.975) / ndtri(0.975))

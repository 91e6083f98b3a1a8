"""How noisy the halves of each unit's periods really are. The jackknife assumes twice as noisy."""

import numpy as np

from jaxhq.bootstrap.job import Job

WILD = 16.0  # a squared gap counts for this many variances at most


def noise_of_halves(job: Job, term: int, variances: np.ndarray) -> np.ndarray:
    """(2, N) each half's noise variance over the whole's, which is `variances` (N,).

    For least squares it follows from the unit's regressors: half of a trend gives about 8. The
    gaps between the two halves' estimates then correct it, as far as they differ beyond chance.
    That takes in errors that are correlated over time, and coefficients that drift.
    """
    fits = job.fits
    assert fits.halves is not None
    if fits.halves.noisier is not None and not job.dynamic:
        noisier = fits.halves.noisier[:, term]
    else:  # a lagged outcome is itself noisy, so only the degrees of freedom are counted
        spare = fits.lengths - fits.regressors
        noisier = np.tile(spare / (spare - fits.lengths / 2).clip(0.5), (2, 1))

    expected = noisier.sum(0) * variances
    common = job.scheme.common or (job.dependence is not None and job.dependence.shared[term] > 0)
    if common or (expected > 0).sum() < 2:  # under common shocks, the units' gaps err together
        return np.asarray(noisier)
    gaps = (fits.halves.first[term] - fits.halves.second[term])[expected > 0]
    squares = np.minimum((gaps - np.median(gaps)) ** 2 / expected[expected > 0], WILD)
    mean, margin = squares.mean(), 2 * max(squares.std(), np.sqrt(2)) / np.sqrt(len(squares))
    return np.asarray(noisier * np.clip(1, mean - margin, mean + margin))

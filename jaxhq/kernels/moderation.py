"""Noisy estimates of variances, shrunk towards those of the other units.

It has its own digamma and trigamma, since importing SciPy would double a plain call's first run.
"""

import numpy as np

from jaxhq import tuning
from jaxhq.kernels.normal_scale import median_and_sd

# With this many degrees of freedom a variance is as good as known.
KNOWN = 1e6
LEAST_FREEDOM = 3.0  # the fewest whole degrees at which Student's t has a variance


def moderate(variances: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moderated variances (N,) and their degrees of freedom (N,).

    A unit's true variance is a draw from a scaled inverse chi-squared law, which is
    fitted to the moments of the logs (Smyth, 2004, "Linear models and empirical Bayes methods",
    sections 3 and 6.2). An error over its moderated standard error is then Student's t.
    """
    # A perfect fit is exact, and says nothing of the other units' noise. Nor does a wild unit.
    alike = variances > 0
    moderated, total = variances.copy(), np.where(alike, freedom, KNOWN)
    if alike.sum() < 3:
        return moderated, total
    mean, variance = _log_chi_squared(freedom[alike])
    logs = np.log(variances[alike]) - mean
    middle, sd = median_and_sd(logs)
    tame = logs - middle <= tuning.WILD * np.maximum(sd, np.sqrt(variance))
    alike[alike] = tame

    grid = np.geomspace(KNOWN, 1e-3, 2000)  # to invert the trigamma function
    grid_mean, grid_variance = _log_chi_squared(grid)
    excess = logs[tame].var(ddof=1) - variance[tame].mean()
    prior, offset = (np.interp(excess, grid_variance, own) for own in (grid, grid_mean))
    typical = np.exp(logs[tame].mean() + offset)
    # The other units cannot lend more degrees of freedom than they have.
    own = freedom[alike]
    prior = min(prior, own.sum())
    moderated[alike] = (prior * typical + own * variances[alike]) / (prior + own)
    total[alike] = prior + own
    return moderated, total


def t_variance(scales: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The variance of Student's t with these squared `scales`."""
    return np.asarray(scales / (1 - 2 / freedom.clip(LEAST_FREEDOM)))


def _log_chi_squared(freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of log(χ²/f), which are ψ(f/2) - log(f/2) and ψ'(f/2).

    ψ's recurrence takes six steps up, where its asymptotic series is good to eight digits.
    """
    steps = 1 / (freedom / 2 + np.arange(6)[:, None])
    z = 1 / (freedom / 2 + 6)
    mean = -np.log(z * freedom / 2) - z / 2 - z**2 / 12 + z**4 / 120 - z**6 / 252 - steps.sum(0)
    return mean, z + z**2 / 2 + z**3 / 6 - z**5 / 30 + z**7 / 42 + (steps**2).sum(0)

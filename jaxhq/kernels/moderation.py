"""Noisy estimates of variances, shrunk towards those of the other units, for NumPy and JAX alike.

It has its own digamma and trigamma, since importing SciPy's would double a plain call's first run.
"""

from functools import cache

import numpy as np

from jaxhq import tuning
from jaxhq.kernels.arrays import among, may_hold, namespace
from jaxhq.kernels.normal import median_and_sd

# With this many degrees of freedom a variance is as good as known.
KNOWN = 1e6
LEAST_FREEDOM = 3.0  # the fewest whole degrees at which Student's t has a variance


def moderate(variances: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moderated variances (N,), and their degrees of freedom (N,):

        (d₀ s₀² + d_i s_i²) / (d₀ + d_i),    with d₀ + d_i degrees.

    The prior's d₀ and s₀² match the mean and the variance of log s_i² (Smyth, 2004, "Linear models
    and empirical Bayes methods", sections 3 and 6.2). An error over its moderated standard error
    is then Student's t. Ours: a perfect fit or a wild unit stays as it is, and informs no other.
    """
    xp, noisy = namespace(variances), variances > 0
    unmoderated, enough = xp.where(noisy, freedom, KNOWN), noisy.sum() >= 3
    if not may_hold(enough):
        return variances.copy(), unmoderated
    mean, variance = _log_chi_squared(xp.where(noisy, freedom, 1))
    logs = xp.log(xp.where(noisy, variances, 1)) - mean
    middle, sd = median_and_sd(logs, noisy)
    tame = enough & noisy & (logs - middle <= tuning.WILD * xp.maximum(sd, xp.sqrt(variance)))

    grid, grid_mean, grid_variance = _trigamma_table()
    excess = among("var", logs, tame, ddof=1) - among("mean", variance, tame)
    prior, offset = (xp.interp(excess, grid_variance, own) for own in (grid, grid_mean))
    typical = xp.exp(among("mean", logs, tame) + offset)
    # The other units cannot lend more degrees of freedom than they have.
    prior = xp.minimum(prior, among("sum", freedom, tame))
    total = xp.where(tame, prior + freedom, unmoderated)
    pooled = prior * typical + freedom * xp.where(tame, variances, 0)
    return xp.where(tame, pooled / xp.where(tame, total, 1), variances), total


def t_variance(scales: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The variance s² f / (f - 2) of Student's t with these squared `scales`."""
    return scales / (1 - 2 / freedom.clip(LEAST_FREEDOM))


@cache
def _trigamma_table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Degrees of freedom, with the mean and the (rising) variance of log(χ²/f) at each."""
    grid = np.geomspace(KNOWN, 1e-3, 2000)
    return grid, *_log_chi_squared(grid)


def _log_chi_squared(freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of log(χ²/f), which are ψ(f/2) - log(f/2) and ψ'(f/2).

    ψ's recurrence takes six steps up, where its asymptotic series is good to eight digits.
    """
    steps = 1 / (freedom / 2 + np.arange(6)[:, None])
    z = 1 / (freedom / 2 + 6)
    mean = -namespace(z).log(z * freedom / 2) - z / 2 - z**2 / 12 + z**4 / 120 - z**6 / 252
    variance = z + z**2 / 2 + z**3 / 6 - z**5 / 30 + z**7 / 42
    return mean - steps.sum(0), variance + (steps**2).sum(0)

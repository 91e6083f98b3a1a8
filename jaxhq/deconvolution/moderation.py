"""Noisy estimates of variances, pulled towards what the regressors alone imply."""

import numpy as np

# With this many degrees of freedom a variance is as good as known.
KNOWN = 1e6


def moderate(
    variances: np.ndarray, freedom: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moderated variances (N,) and their degrees of freedom (N,).

    A unit's true variance is its `exposure` times a draw from a scaled inverse chi-squared law,
    fitted to the moments of the logs (Smyth, 2004, "Linear models and empirical Bayes methods",
    sections 3 and 6.2). An error over its moderated standard error is then Student's t.
    """
    from scipy.optimize import brentq
    from scipy.special import digamma, polygamma

    # A perfect fit is exact, and says nothing of the other units' noise.
    noisy = variances > 0
    moderated, total = variances.copy(), np.where(noisy, freedom, KNOWN)
    if noisy.sum() < 3:
        return moderated, total

    own = freedom[noisy]
    logs = np.log(variances[noisy] / exposure[noisy]) - digamma(own / 2) + np.log(own / 2)
    excess = logs.var(ddof=1) - polygamma(1, own / 2).mean()
    prior = KNOWN
    if excess > polygamma(1, KNOWN / 2):
        prior = brentq(lambda degrees: polygamma(1, degrees / 2) - excess, 1e-4, KNOWN)
    typical = np.exp(logs.mean() + digamma(prior / 2) - np.log(prior / 2)) * exposure[noisy]
    # The other units cannot lend more degrees of freedom than they have.
    prior = min(prior, own.sum())
    moderated[noisy] = (prior * typical + own * variances[noisy]) / (prior + own)
    total[noisy] = prior + own
    return moderated, total

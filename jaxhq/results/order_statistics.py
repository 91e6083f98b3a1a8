"""Where the order statistics of N uniform ranks lie, singly and all together."""

import math
from functools import lru_cache

import numpy as np
from scipy import optimize, special

EXACT_UNITS = 10_000


def rank_bounds(units: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The k-th rank lies between these (N,) with probability 1 - `alpha`."""
    rank = np.arange(1, units + 1)
    low = special.betaincinv(rank, units + 1 - rank, alpha / 2)
    return low, 1 - low[::-1]


@lru_cache
def joint_alpha(units: int, alpha: float) -> float:
    """The smaller alpha at which all N bounds hold together with probability 1 - `alpha`."""
    if units > EXACT_UNITS:
        # The exact value, carried on by the approximation's own growth with N.
        growth = _approximate(units, alpha) / _approximate(EXACT_UNITS, alpha)
        return joint_alpha(EXACT_UNITS, alpha) * growth

    def excess(logarithm: float) -> float:
        missed = 1 - all_within(*rank_bounds(units, math.exp(logarithm)))
        return math.log(max(missed, 1e-300) / alpha)

    bounds = math.log(alpha / units / 2), math.log(alpha)  # Bonferroni's lies between
    if excess(bounds[0]) > 0:  # alpha is lost in rounding
        return alpha / units
    return math.exp(optimize.brentq(excess, *bounds, xtol=1e-5))


def _approximate(units: int, alpha: float) -> float:
    """Goldman and Kaplan's (2018) formula, as Liu's equation 27 gives it, less its constant."""
    alpha, size = min(max(alpha, 0.001), 0.9), math.log(units)
    power = -3.96 + 1.72 * alpha**0.171
    return math.exp(
        -(4.76 - 1.2 * alpha) * math.log(size) ** 0.5 - (1.15 - 2.39 * alpha) * size**power
    )


def all_within(low: np.ndarray, high: np.ndarray) -> float:
    """The probability that each order statistic lies within its bounds.

    The ranks are a Poisson process of rate N, given that it has N points. Its count is followed
    from bound to bound, and the paths that cross one are dropped.
    """
    units = len(low)
    edges = np.sort(np.concatenate([low, high, [0, 1]]))
    fewest = np.searchsorted(high, edges[1:], "right")
    most = np.searchsorted(low, edges[:-1], "right")
    rates = units * np.diff(edges)
    jumps = np.arange(int(rates.max() + 12 * rates.max() ** 0.5) + 20)
    poisson = np.exp(
        special.xlogy(jumps, rates[:, None]) - rates[:, None] - special.gammaln(jumps + 1)
    )
    chances, first = np.ones(1), 0
    for step, least, top in zip(poisson, fewest, most, strict=True):
        chances = np.convolve(chances, step)[least - first : top - first + 1]
        first = least
        if not len(chances):
            return 0.0
    return float(chances[-1] / math.exp(units * math.log(units) - units - math.lgamma(units + 1)))

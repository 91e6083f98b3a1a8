"""The AR(1) filter and its inverse, along each unit's rows."""

import numpy as np


def autoregress(shocks: np.ndarray, persistence: float) -> np.ndarray:
    """The AR(1) series (N, T) with these innovations, which starts at its stationary variance."""
    if not persistence:
        return shocks
    series: np.ndarray = shocks.copy()
    series[:, 0] /= np.sqrt(1 - persistence**2)
    for row in range(1, series.shape[1]):
        series[:, row] += persistence * series[:, row - 1]
    return series


def innovations_of(series: np.ndarray, persistence: float) -> np.ndarray:
    """The inverse of `autoregress` (Prais and Winsten), along the second axis."""
    shocks = series.copy()
    shocks[:, 1:] -= persistence * series[:, :-1]
    shocks[:, 0] *= np.sqrt(1 - persistence**2)
    return shocks

"""The standard normal law, without SciPy, whose import would slow down a plain call."""

from statistics import NormalDist

import numpy as np


def density(z: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def cdf(z: np.ndarray) -> np.ndarray:
    return np.asarray(np.vectorize(NormalDist().cdf, otypes=[float])(z))


def quantile(level: np.ndarray) -> np.ndarray:
    return np.asarray(np.vectorize(NormalDist().inv_cdf, otypes=[float])(level))

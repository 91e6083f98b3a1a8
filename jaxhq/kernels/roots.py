"""The root of a covariance matrix, from which to make normal draws."""

import numpy as np


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """It does not depend on the signs that LAPACK gives the axes."""
    sizes, axes = np.linalg.eigh(matrix)
    # The root would lift rounding in a singular matrix from 1e-16 to 1e-8.
    real = sizes > np.finfo(float).eps * len(sizes) * sizes.max(initial=0)
    return np.asarray(axes * np.sqrt(np.where(real, sizes, 0)) @ axes.T)

"""Spreads and test statistics, put on the scale of the normal law without SciPy."""

import numpy as np

ONE_SIDED, TWO_SIDED = 1.6448536269514722, 1.959963984540054  # critical values at 5%


def median_and_sd(values: np.ndarray) -> tuple[float, float]:
    """The standard deviation is that of a normal law with the same quartiles."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return float(median), float(high - low) / 1.349


def normal_score(t: float, freedom: float) -> float:
    """About the normal point that is as rare as this `t` is under Student's law."""
    return float(np.sign(t) * np.sqrt((freedom - 0.5) * np.log1p(t**2 / freedom)))

"""The true value of each row of an estimator's table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhq.simulation.shapes import PlantedLaw


def true_values(
    table: pd.DataFrame, laws: Mapping[str, PlantedLaw], coefficients: pd.DataFrame, method: str
) -> np.ndarray:
    """The targets (R,) of the rows of a `tidy()` table of quantiles, a CDF or moments.

    The stochastic design aims at the law. The deterministic one aims at the `coefficients` (units
    by terms) of the units that were kept, whose quantiles follow the rule `method`.
    """
    (axis,) = {"tau", "at", "moment"} & set(table.columns)
    values = {term: coefficients[term].to_numpy() for term in laws}
    truths = []
    for term, key, design in zip(table["term"], table[axis], table["design"], strict=True):
        if design == "stochastic":
            truths.append(_of_law(laws[term], axis, key))
        else:
            truths.append(_of_units(values[term], axis, key, method))
    return np.array(truths)


def _of_law(law: PlantedLaw, axis: str, key: float | str) -> float:
    if axis == "tau":
        return law.quantile(float(key))
    if axis == "at":
        return law.cdf(float(key))
    return law.centre if key == "mean" else law.sd**2


def _of_units(values: np.ndarray, axis: str, key: float | str, method: str) -> float:
    if axis == "tau":
        return _sample_quantile(values, float(key), method)
    if axis == "at":
        return float(np.mean(values <= float(key)))
    return float(values.mean() if key == "mean" else values.var(ddof=1))


def _sample_quantile(values: np.ndarray, tau: float, method: str) -> float:
    if method == "hazen":
        return float(np.quantile(values, tau, method="hazen"))
    if method == "linear":
        return float(np.quantile(values, tau, method="linear"))
    # 100 * 0.07 exceeds 7 in floating point, and the rank is still 7.
    return float(np.quantile(values, tau * (1 - 1e-14), method="inverted_cdf"))

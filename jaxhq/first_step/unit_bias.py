"""The bias in each unit's own estimate, which is of order 1 / T where there is any."""

from typing import NamedTuple

import numpy as np

from jaxhq.data.feedback import lagged_outcomes
from jaxhq.first_step.unit_model import UnitModel

MOST_UNITS = 2000  # whose halves are fitted
MOST_LOST = 0.1  # the share of units that fitting by halves may cost


class UnitBias(NamedTuple):
    """`size` and `slope` are 0 unless they are twice their standard errors."""

    size: np.ndarray  # (M,) on average over units
    slope: np.ndarray  # (M,) in the coefficient: an autoregression's bias grows with its root
    lagged: tuple[str, ...]  # the regressors that are made from past outcomes
    halves_fit: bool  # whether nearly every unit can be fitted on each half of its periods

    def select_terms(self, places: np.ndarray) -> "UnitBias":
        return self._replace(size=self.size[places], slope=self.slope[places])


def measure_unit_bias(model: UnitModel, kept: np.ndarray) -> UnitBias | None:
    """A half has twice the bias of the whole, so the gap between them measures it.

    None for least squares with no lagged outcome, which is taken as unbiased.
    """
    lagged = lagged_outcomes(model.panel)
    if model.kernel.function is None and not lagged:
        return None
    panel = model.panel.thinned(kept, MOST_UNITS)
    fitted = [np.empty((0, 3, len(model.terms)))]
    for group in panel.groups:
        group = group.select(group.lengths >= 2 * (model.least_rows - 1))
        if len(group.units):
            fit = model.fit(group, halves=True)
            fitted.append(fit.values[fit.fault < 0])
    values = np.concatenate(fitted)  # (n, 3, M): whole, first half, second half
    halves_fit = len(values) >= max((1 - MOST_LOST) * len(panel.units), 2)
    if len(values) < 3 or (lagged and not halves_fit):
        size = _textbook_bias(model, lagged, panel.lengths)
        return UnitBias(size, np.zeros_like(size), lagged, halves_fit)
    whole, gaps = _tamed(values[:, 0]), _tamed(values[:, 1:].mean(1) - values[:, 0])
    centred = whole - whole.mean(0)
    slope = _significant_mean(centred * (gaps - gaps.mean(0))) / centred.var(0).clip(1e-300)
    return UnitBias(_significant_mean(gaps), slope.clip(-0.5, 0.5), lagged, halves_fit)


def _textbook_bias(model: UnitModel, lagged: tuple[str, ...], lengths: np.ndarray) -> np.ndarray:
    """(M,) where no halves measure it: that of an autoregression whose root r is a half.

    It is -(1 + 3 r) / T with a constant (Kendall, 1954), and each further trend adds (1 + r) / T.
    """
    size = -(1.5 * len(model.panel.terms) - 0.5) * np.mean(1 / lengths)
    return np.array([size if term in lagged else 0.0 for term in model.terms])


def _tamed(values: np.ndarray) -> np.ndarray:
    """A few units are wild, so each column is clipped at its outer percentiles."""
    return np.asarray(values.clip(*np.quantile(values, [0.01, 0.99], axis=0)))


def _significant_mean(values: np.ndarray) -> np.ndarray:
    mean, error = values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))
    return np.where(np.abs(mean) > 2 * error, mean, 0)

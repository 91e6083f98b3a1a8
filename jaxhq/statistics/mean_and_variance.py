"""The mean across units, and the variance Σ_i (θ_i - mean)² / (N - 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.weighting import Weighting
from jaxhq.statistics.statistic import (
    Linearised,
    SharedErrors,
    SignalShare,
    Statistic,
    errors_of_means,
)

MEAN, VARIANCE = 0, 1  # their places among the statistic's two points


@register_dataclass
@dataclass(frozen=True)
class MeanAndVariance(Statistic):
    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        return namespace(values).stack([values.mean(-1), values.var(-1, ddof=1)], axis=-1)

    def influence(self, values: np.ndarray) -> Callable[[int], np.ndarray]:
        units = values.shape[1]
        squares = (values - values.mean(1, keepdims=True)) ** 2 * units / (units - 1)
        return lambda q: values if q == MEAN else squares

    def plug_in_errors(
        self, design: str, values: np.ndarray, std_errors: np.ndarray, signal: SignalShare
    ) -> np.ndarray:
        """With fixed units and normal noise of variance v, a square d² has the variance
        4 v d² + 2 v², where the true d² is estimated by the seen one less v.
        """
        if design == "stochastic":
            return errors_of_means(self.influence(values), 2)
        v, units = std_errors**2, values.shape[1]
        squares = (values - values.mean(1, keepdims=True)) ** 2
        of_variance = np.sqrt(4 * (v * (squares - v)).sum(1).clip(0) + 2 * (v**2).sum(1))
        return np.stack([np.sqrt(v.sum(1)) / units, of_variance / (units - 1)], axis=1)

    def bias_from_noise(self, estimate: np.ndarray, signal: SignalShare) -> np.ndarray:
        return np.hstack([np.zeros_like(signal.noise), signal.noise])

    def deconvolved(self, fitted: FittedDistribution, term: int) -> Deconvolved:
        return fitted.moments()

    def shift(self, signal: SignalShare) -> np.ndarray:
        return np.tile([1.0, 0.0], (len(signal.sd), 1))

    def moves(
        self, term: int, values: np.ndarray, signal: SignalShare, errors: SharedErrors
    ) -> np.ndarray:
        units = len(values)
        slopes = 1 / units, 2 * (values - values.mean()) / (units - 1)
        return np.vstack([errors(np.zeros(units, int), weights) for weights in slopes])

    def weighted(
        self, values: AnyArray, weights: AnyArray, ranking: AnyArray | None = None
    ) -> AnyArray:
        """With shares a_i of the weight, m = Σ a_i θ_i and Σ a_i (θ_i - m)² / (1 - Σ a_i²)."""
        xp, shares = namespace(values), (weights / weights.sum(-1, keepdims=True))[:, None]
        mean = (shares * values).sum(-1)
        squares = (shares * (values - mean[..., None]) ** 2).sum(-1)
        return xp.stack([mean, squares / (1 - (shares**2).sum(-1)).clip(1e-16)], axis=-1)

    def linearised(
        self, values: np.ndarray, std_errors: np.ndarray, weighting: Weighting
    ) -> Callable[[int], Linearised]:
        """The noise in a square is as in `plug_in_errors`, and 2 v² at least in the sum."""
        gaps, v = values - weighting.mean(values)[:, None], std_errors**2
        divisor, squares = max(1 - 1 / weighting.effective_units, 1e-16), weighting.shares**2
        seen, least = 4 * v * gaps**2, 2 * v**2 @ squares
        wanted = np.maximum(seen @ squares - least, least)
        noise = np.sqrt(seen * (wanted / (seen @ squares).clip(1e-300))[:, None])
        mean = Linearised(values, np.ones(values.shape), std_errors)
        variance = Linearised(
            gaps**2 / divisor, 2 * gaps / divisor, noise / divisor, weighting.freedom_of_squares
        )
        return lambda q: mean if q == MEAN else variance

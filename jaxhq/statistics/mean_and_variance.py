"""The mean across units, and the variance Σ_i (θ_i - mean)² / (N - 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.statistics.statistic import SharedErrors, SignalShare, Statistic, errors_of_means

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

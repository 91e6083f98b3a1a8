"""The share of units at or below each point: F̂(x) = Σ_i 1{θ_i ≤ x} / N."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from jax.tree_util import register_dataclass

from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.kernels import normal, order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.weighting import Weighting, weighted_shares
from jaxhq.statistics.statistic import (
    Curve,
    Linearised,
    SharedErrors,
    SignalShare,
    below_point,
    errors_of_means,
    moves_near,
)


@register_dataclass
@dataclass(frozen=True)
class Cdf(Curve):
    points: np.ndarray  # (M, Q), lifted by what rounding may add to a tie

    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        points = self._for_rows(values.shape[-2])
        return order.count_each(order.sort(values), points) / values.shape[-1]

    def influence(self, values: np.ndarray) -> Callable[[int], np.ndarray]:
        points = self._for_rows(len(values))
        return lambda q: (values <= points[:, [q]]).astype(float)

    def plug_in_errors(
        self, design: str, values: np.ndarray, std_errors: np.ndarray, signal: SignalShare
    ) -> np.ndarray:
        """With fixed units, the variance is Σ p_i (1 - p_i) / N², p_i = Φ((x - θ_i) / se_i)."""
        if design == "stochastic":
            return errors_of_means(self.influence(values), self.points.shape[1])

        @np.errstate(all="ignore")
        def at(point: np.ndarray) -> np.ndarray:
            p = np.where(
                std_errors > 0, scipy.special.ndtr((point[:, None] - values) / std_errors), 0
            )
            return np.sqrt((p * (1 - p)).sum(1)) / values.shape[1]

        return np.stack([at(point) for point in self.points.T], axis=1)

    def bias_from_noise(self, estimate: np.ndarray, signal: SignalShare) -> np.ndarray:
        z = signal.standardised(self.points)
        return normal.cdf(z) - normal.cdf(z / signal.sd_ratio.clip(1e-6))

    def deconvolved(self, fitted: FittedDistribution, term: int) -> Deconvolved:
        return fitted.cdf(self.points[term])

    def of_known(self, cdf: TabledCDF, term: int) -> np.ndarray:
        return cdf.cdf(self.points[term])

    def shift(self, signal: SignalShare) -> np.ndarray:
        density = normal.density(signal.standardised(self.points)) / signal.scale
        return np.where(signal.sd > 0, density, 0)

    def moves(
        self, term: int, values: np.ndarray, signal: SignalShare, errors: SharedErrors
    ) -> np.ndarray:
        ordered, points = np.sort(values), self.points[term]
        # The density over a window that is as wide as Silverman's bandwidth on either side.
        reach = 1.06 * signal.scale[term, 0] * len(ordered) ** -0.2
        inside = np.diff(ordered.searchsorted([points - reach, points + reach]), axis=0)[0]
        density = inside / (2 * reach * len(ordered))
        return -density[:, None] * moves_near(points, values, errors)

    def weighted(
        self, values: AnyArray, weights: AnyArray, ranking: AnyArray | None = None
    ) -> AnyArray:
        """Σ_i w_i 1{θ_i ≤ x} / Σ_i w_i."""
        return weighted_shares(values, weights, self._for_rows(values.shape[-2]), ranking)

    def linearised(
        self, values: np.ndarray, std_errors: np.ndarray, weighting: Weighting
    ) -> Callable[[int], Linearised]:
        points = self._for_rows(len(values))
        return lambda q: below_point(values, std_errors, points[:, [q]])

    def _for_rows(self, rows: int) -> np.ndarray:
        """The points, repeated for the halves if the estimates have rows for them."""
        return namespace(self.points).tile(self.points, (rows // len(self.points), 1))

"""The share of units at or below each point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.second_step import mean_errors
from jaxhq.bootstrap.shared_error import moves_near
from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.statistics import normal
from jaxhq.statistics.curve import Curve


@register_dataclass
@dataclass(frozen=True)
class Cdf(Curve):
    points: np.ndarray  # (M, Q), lifted by what rounding may add to a tie

    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        points = self._for_rows(values.shape[-2])
        return order.count_each(order.sort(values), points) / values.shape[-1]

    def influence(self, job: Job) -> Callable[[int], np.ndarray]:
        values = job.fits.stacked()
        points = np.asarray(self._for_rows(len(values)))
        return lambda q: (values <= points[:, [q]]).astype(float)

    def plug_in_errors(self, job: Job) -> dict[str, np.ndarray]:
        found = {}
        if "stochastic" in job.designs:
            found["stochastic"] = mean_errors(self.influence(job), self.points.shape[1])
        if "deterministic" in job.designs:
            errors = [_error_from_noise(job, point) for point in self.points.T]
            found["deterministic"] = np.stack(errors, axis=1)
        return found

    def bias_from_noise(self, job: Job) -> np.ndarray:
        z = job.noise.standardised(self.points)
        return np.asarray(normal.cdf(z) - normal.cdf(z / job.noise.true_spread.clip(1e-6)))

    def of_law(self, law: FittedDistribution, term: int) -> Deconvolved:
        return law.cdf(self.points[term])

    def of_spread(self, spread: TabledCDF, term: int) -> np.ndarray:
        return spread.cdf(self.points[term])

    def shift(self, job: Job) -> np.ndarray:
        density = normal.density(job.noise.standardised(self.points)) / job.noise.scale
        return np.where(job.noise.spread > 0, density, 0)

    def moves(self, job: Job, term: int) -> np.ndarray:
        ordered, points = job.fits.ordered[term], self.points[term]
        # The density over a window that is as wide as Silverman's bandwidth on either side.
        reach = 1.06 * job.noise.scale[term, 0] * len(ordered) ** -0.2
        inside = np.diff(ordered.searchsorted([points - reach, points + reach]), axis=0)[0]
        density = inside / (2 * reach * len(ordered))
        return np.asarray(-density[:, None] * moves_near(job, term, points))

    def _for_rows(self, rows: int) -> AnyArray:
        """The points, repeated for the halves if the estimates have rows for them."""
        repeated: AnyArray = namespace(self.points).tile(self.points, (rows // len(self.points), 1))
        return repeated


def _error_from_noise(job: Job, point: np.ndarray) -> np.ndarray:
    """The standard error (M,) at one point, where only the noise is random."""
    from scipy.special import ndtr

    values, errors = job.fits.values, job.fits.std_errors
    with np.errstate(all="ignore"):
        chance = np.where(errors > 0, ndtr((point[:, None] - values) / errors), 0)
    return np.asarray(np.sqrt((chance * (1 - chance)).sum(1)) / values.shape[1])

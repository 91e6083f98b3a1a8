"""The mean and the variance across units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.second_step import mean_errors
from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.statistics.statistic import Statistic

MEAN, VARIANCE = 0, 1  # their places among the statistic's two points


@register_dataclass
@dataclass(frozen=True)
class MeanAndVariance(Statistic):
    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        both: AnyArray = namespace(values).stack([values.mean(-1), values.var(-1, ddof=1)], axis=-1)
        return both

    def influence(self, job: Job) -> Callable[[int], np.ndarray]:
        values, units = job.fits.stacked(), len(job.fits.units)
        squares = (values - values.mean(1, keepdims=True)) ** 2 * units / (units - 1)
        return lambda q: values if q == MEAN else squares

    def plug_in_errors(self, job: Job) -> dict[str, np.ndarray]:
        found = {}
        if "stochastic" in job.designs:
            found["stochastic"] = mean_errors(self.influence(job), 2)
        if "deterministic" in job.designs:
            values, variances, units = job.fits.values, job.fits.std_errors**2, len(job.fits.units)
            squares = (values - values.mean(1, keepdims=True)) ** 2
            # Under normal noise a square's variance is 4 v (its true square) + 2 v^2.
            signal = (variances * (squares - variances)).sum(1).clip(0)
            of_variance = np.sqrt(4 * signal + 2 * (variances**2).sum(1)) / (units - 1)
            of_mean = np.sqrt(variances.sum(1)) / units
            found["deterministic"] = np.stack([of_mean, of_variance], axis=1)
        return found

    def bias_from_noise(self, job: Job) -> np.ndarray:
        return np.hstack([np.zeros_like(job.noise.variance), job.noise.spreading])

    def of_law(self, law: FittedDistribution, term: int) -> Deconvolved:
        return law.moments()

    def shift(self, job: Job) -> np.ndarray:
        return np.tile([1.0, 0.0], (len(job.fits.terms), 1))

    def moves(self, job: Job, term: int) -> np.ndarray:
        assert job.fits.time_effects is not None
        values, units = job.fits.values[term], len(job.fits.units)
        slopes = np.full(units, 1 / units), 2 * (values - values.mean()) / (units - 1)
        return np.stack([job.fits.time_effects.total_move(term, weights) for weights in slopes])

"""Quantiles across units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.shared_error import moves_near
from jaxhq.bootstrap.sqb_cdqb import bootstrap_quantiles
from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.engine.task import STATIC
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray
from jaxhq.statistics import normal
from jaxhq.statistics.curve import Curve


class _Windows(NamedTuple):
    """The ranks (Q,) to either side of each level, between which a curve's slope is taken."""

    low: np.ndarray
    high: np.ndarray

    def slope(self, ordered: np.ndarray) -> np.ndarray:
        """One over the density (M, Q), from sorted estimates (M, N)."""
        rise = ordered[:, self.high] - ordered[:, self.low]
        return np.asarray(rise * ordered.shape[1] / (self.high - self.low))


@register_dataclass
@dataclass(frozen=True)
class QuantileCurve(Curve):
    levels: np.ndarray  # (Q,)
    at: order.Ranks
    method: str = field(metadata=STATIC)  # the quantile rule

    @classmethod
    def among(cls, units: int, levels: np.ndarray, method: str) -> "QuantileCurve":
        return cls(levels, order.ranks(levels, units, method), method)

    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        return order.pick(order.sort(values), self.at)

    def plain(self, job: Job) -> np.ndarray:
        """The uncorrected quantiles (M, Q)."""
        return np.asarray(order.pick(job.fits.ordered, self.at))

    def slope(self, job: Job) -> np.ndarray:
        """One over the estimates' density (M, Q) at each quantile."""
        return self._windows(len(job.fits.units)).slope(job.fits.ordered)

    def influence(self, job: Job) -> Callable[[int], np.ndarray]:
        values = job.fits.stacked()
        ordered = np.sort(values)
        quantiles = np.asarray(order.pick(ordered, self.at))
        slope = self._windows(values.shape[1]).slope(ordered)
        return lambda q: np.where(values <= quantiles[:, [q]], slope[:, [q]], 0)

    def plug_in_errors(self, job: Job) -> dict[str, np.ndarray]:
        fits, units, slope = job.fits, len(job.fits.units), self.slope(job)
        low, high = self._windows(units)
        errors = np.take_along_axis(fits.std_errors, np.argsort(fits.values), axis=1)
        # However wild a unit's noise is, it can move the quantile by one rank at most.
        errors = np.minimum(errors, 3 * job.noise.spread)
        running = np.cumsum(np.pad(errors, ((0, 0), (1, 0))), axis=1)
        nearby = (running[:, high + 1] - running[:, low]) / (high + 1 - low)
        both = {
            "stochastic": slope * np.sqrt(self.levels * (1 - self.levels) / units),
            "deterministic": np.sqrt(nearby * slope / (np.sqrt(np.pi) * units)),
        }
        return {design: both[design] for design in job.designs}

    def normal_errors(self, job: Job) -> np.ndarray:
        """The standard errors (M, Q) that sample quantiles of normal estimates would have."""
        of_share = np.sqrt(self.levels * (1 - self.levels) / len(job.fits.units))
        return np.asarray(
            job.noise.spread * of_share / normal.density(normal.quantile(self.levels))
        )

    def bias_from_noise(self, job: Job) -> np.ndarray:
        stretch = 1 - job.noise.true_spread
        return np.asarray((self.plain(job) - job.noise.median) * stretch)

    def of_law(self, law: FittedDistribution, term: int) -> Deconvolved:
        if self.at.weight is None:
            return law.quantiles(self.levels)
        # The other rules interpolate between two neighbouring ranks.
        lower = np.asarray(self.at.lower)
        ranks = np.union1d(lower, np.minimum(lower + 1, law.units - 1))
        at_ranks = law.quantiles((ranks + 0.5) / law.units)
        between = np.searchsorted(ranks, lower) + np.asarray(self.at.weight)
        places = np.interp(between, np.arange(len(ranks)), at_ranks.places)
        return replace(at_ranks.between_knots(between), places=places)

    def of_spread(self, spread: TabledCDF, term: int) -> np.ndarray:
        return spread.quantiles(self.levels)

    def shift(self, job: Job) -> np.ndarray:
        return np.ones((len(job.fits.terms), len(self.levels)))

    def moves(self, job: Job, term: int) -> np.ndarray:
        return moves_near(job, term, self.plain(job)[term])

    def bootstrap(self, job: Job, estimate: np.ndarray) -> dict[str, np.ndarray]:
        if job.fits.refitting is None:
            return super().bootstrap(job, estimate)
        if not job.grouped or "stochastic" not in job.designs:
            return bootstrap_quantiles(job, self.at, estimate, self.method)
        # SQB counts each unit's noise twice, which would blunt a comparison of groups. So their
        # stochastic draws are those of any other statistic.
        replicates = super().bootstrap(replace(job, designs=("stochastic",)), estimate)
        if "deterministic" in job.designs:
            fixed = replace(job, designs=("deterministic",))
            replicates |= bootstrap_quantiles(fixed, self.at, estimate, self.method)
        return replicates

    def _windows(self, units: int) -> _Windows:
        reach = np.maximum(order.hall_sheather(self.levels, units) * units, 1)
        low = np.floor(self.levels * units - 0.5 - reach).clip(0, units - 2).astype(int)
        high = np.ceil(self.levels * units - 0.5 + reach).clip(low + 1, units - 1).astype(int)
        return _Windows(low, high)

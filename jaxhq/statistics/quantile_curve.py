"""Quantiles across units. By default q̂(τ) is the ⌈Nτ⌉-th smallest estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from jax.tree_util import register_dataclass

from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.engine.task import STATIC
from jaxhq.kernels import normal, order
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.weighting import Weighting, weighted_quantiles
from jaxhq.statistics.statistic import (
    Curve,
    Linearised,
    SharedErrors,
    SignalShare,
    below_point,
    moves_near,
)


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

    def of_sorted(self, ordered: np.ndarray) -> np.ndarray:
        """The plain quantiles (M, Q) of sorted estimates (M, N)."""
        return np.asarray(order.pick(ordered, self.at))

    def sparsity(self, ordered: np.ndarray) -> np.ndarray:
        """1 / f (M, Q): the slope of the sorted estimates (M, N) over Hall and Sheather's span."""
        low, high = self._span(ordered.shape[1])
        return (ordered[:, high] - ordered[:, low]) * ordered.shape[1] / (high - low)

    def influence(self, values: np.ndarray) -> Callable[[int], np.ndarray]:
        """1{θ_i ≤ q̂} / f."""
        ordered = np.sort(values)
        quantiles, sparsity = self.of_sorted(ordered), self.sparsity(ordered)
        return lambda q: np.where(values <= quantiles[:, [q]], sparsity[:, [q]], 0)

    def plug_in_errors(
        self, design: str, values: np.ndarray, std_errors: np.ndarray, signal: SignalShare
    ) -> np.ndarray:
        """The variances of Galvao, Hounyo and Lin, with se the mean among the units near q̂:

        stochastic  τ (1 - τ) / (N f²),        deterministic  se / (√π f N).
        """
        units, sparsity = values.shape[1], self.sparsity(np.sort(values))
        if design == "stochastic":
            return sparsity * np.sqrt(self.levels * (1 - self.levels) / units)
        errors = np.take_along_axis(std_errors, np.argsort(values), axis=1)
        # Ours: however wild a unit's noise is, it can move the quantile by one rank at most.
        errors = np.minimum(errors, 3 * signal.sd)
        running, (low, high) = (
            np.cumsum(np.pad(errors, ((0, 0), (1, 0))), axis=1),
            self._span(units),
        )
        nearby = (running[:, high + 1] - running[:, low]) / (high + 1 - low)
        return np.sqrt(nearby * sparsity / (np.sqrt(np.pi) * units))

    def normal_errors(self, units: int, signal: SignalShare) -> np.ndarray:
        """The standard errors (M, Q) that sample quantiles of normal estimates would have."""
        of_share = np.sqrt(self.levels * (1 - self.levels) / units)
        return signal.sd * of_share / normal.density(normal.quantile(self.levels))

    def bias_from_noise(self, estimate: np.ndarray, signal: SignalShare) -> np.ndarray:
        return (estimate - signal.median) * (1 - signal.sd_ratio)

    def deconvolved(self, fitted: FittedDistribution, term: int) -> Deconvolved:
        if self.at.weight is None:
            return fitted.quantiles(self.levels)
        # The other rules interpolate between two neighbouring ranks.
        lower = np.asarray(self.at.lower)
        ranks = np.union1d(lower, np.minimum(lower + 1, fitted.units - 1))
        at_ranks = fitted.quantiles((ranks + 0.5) / fitted.units)
        between = np.searchsorted(ranks, lower) + np.asarray(self.at.weight)
        places = np.interp(between, np.arange(len(ranks)), at_ranks.places)
        return replace(at_ranks.between_knots(between), places=places)

    def of_known(self, cdf: TabledCDF, term: int) -> np.ndarray:
        return cdf.quantiles(self.levels)

    def shift(self, signal: SignalShare) -> np.ndarray:
        return np.ones((len(signal.sd), len(self.levels)))

    def moves(
        self, term: int, values: np.ndarray, signal: SignalShare, errors: SharedErrors
    ) -> np.ndarray:
        return moves_near(self.of_sorted(np.sort(values)), values, errors)

    def weighted(
        self, values: AnyArray, weights: AnyArray, ranking: AnyArray | None = None
    ) -> AnyArray:
        """The least θ_i at or below which a share τ of the weight lies."""
        return weighted_quantiles(values, weights, self.levels, ranking)

    def linearised(
        self, values: np.ndarray, std_errors: np.ndarray, weighting: Weighting
    ) -> Callable[[int], Linearised]:
        """The CDF's at q̂, over a density. For noise, that is Σ_i a_i φ(z_i) / se_i."""
        quantiles = np.asarray(self.weighted(values[None], weighting.shares[None]))[0]
        sparsity = self._woodruff(values, quantiles, weighting)

        def at(q: int) -> Linearised:
            below, slope, noise, _ = below_point(values, std_errors, quantiles[:, [q]])
            # A unit that has no noise and lies at q̂ holds it there.
            held = ((values == quantiles[:, [q]]) & (std_errors == 0)).any(1)
            density = np.where(held, np.inf, -weighting.mean(slope).clip(max=-1e-300))[:, None]
            below = below - (values == quantiles[:, [q]]) / 2  # the unit at q̂ is on both sides
            return Linearised(-below * sparsity[:, [q]], -slope / density, noise / density)

        return at

    def _woodruff(
        self, values: np.ndarray, quantiles: np.ndarray, weighting: Weighting
    ) -> np.ndarray:
        """1 / f (M, Q), from the quantiles at the ends of the CDF's interval (Woodruff, 1952).

        Ours: the ends are taken on the probit scale. Heavy units make that interval lopsided, so
        with weights its longer arm counts.
        """
        reach = np.empty(quantiles.shape)
        for (row, q), point in np.ndenumerate(quantiles):
            found = weighting.variance_of_mean((values[row] <= point) - (values[row] == point) / 2)
            reach[row, q] = scipy.special.stdtrit(found.freedom, 0.975) * np.sqrt(found.variance)
        probits, reach = normal.quantile(self.levels), reach.clip(1 / values.shape[1])
        ends = scipy.special.ndtr(probits + np.stack([-reach, reach]) / normal.density(probits))
        low, high = (
            np.asarray(weighted_quantiles(values[None], weighting.shares[None], end))[0]
            for end in ends
        )
        longer = np.maximum(high - quantiles, quantiles - low)
        return (longer if weighting.weighted else (high - low) / 2) / reach

    def _span(self, units: int) -> tuple[np.ndarray, np.ndarray]:
        """The ranks (Q,) to either side of each level, between which the slope is taken."""
        reach = np.maximum(order.hall_sheather(self.levels, units) * units, 1)
        low = np.floor(self.levels * units - 0.5 - reach).clip(0, units - 2).astype(int)
        high = np.ceil(self.levels * units - 0.5 + reach).clip(low + 1, units - 1).astype(int)
        return low, high

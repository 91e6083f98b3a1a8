"""The delta method of `variance.py`, for units that have weights or lie in clusters.

With a_i unit i's share of the weight, an estimate is A = sum_i a_i p_i. Coefficients may be related
to the weights, so the prior is that of the weighted units: it maximises sum_i v_i log f_i, less the
penalty, with the weights v of `fitting_weights`. Unit i's influence on A is then

    psi_i  =  a_i (p_i - A) + v_i (S_i'R - its mean).

The stochastic variance is that of `Weighting.variance_of_mean`. The deterministic one is

    sum_i a_i^2 Var[phi(theta_i) | y_i]  +  D'R  +  `Weighting.shared_noise`.

Common shocks add only what the clusters have not counted. A quantity that is linear in (a_i, v_i),
as psi is, is held as two blocks of B rows, which the `loadings` (N, 2 B) take to the units.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from jaxhq.deconvolution.curves import DESIGNS, ClusterSums, Sources
from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.deconvolution.prior import Likelihood, Prior
from jaxhq.deconvolution.sample import Standardised
from jaxhq.deconvolution.variance import AverageErrors, DeltaMethod, Feature, as_reported
from jaxhq.dependence.clusters import cluster_cells
from jaxhq.kernels.weighting import Weighting


def fitting_weights(weighting: Weighting) -> np.ndarray:
    """(N,) v_i, in proportion to min(a_i, 1 / sqrt(N)), which is Ionides' (2008) truncation.

    It keeps a few heavy units from being the whole prior, and fades as N grows. The v_i sum to
    their own effective number, so that the likelihood claims no more information than it has.
    """
    if not weighting.weighted:
        return np.ones(len(weighting.shares))
    weights = np.minimum(weighting.shares, len(weighting.shares) ** -0.5)
    return weights * weights.sum() / (weights @ weights)


class WeightedDeltaMethod(DeltaMethod):
    """The counts in `data.sample` are the bins' sums of the `fitting_weights`."""

    def __init__(
        self,
        data: Standardised,
        noise: UnitNoise,
        prior: Prior,
        like: Likelihood,
        weighting: Weighting,
    ) -> None:
        self.weighting, self.weights = weighting, (weighting.shares, fitting_weights(weighting))
        super().__init__(data, noise, prior, like)
        units, count = len(data.bins), len(self.counts)
        self.shares = np.bincount(data.bins, weighting.shares)
        values, columns = np.concatenate(self.weights), np.append(data.bins, count + data.bins)
        self.loadings, self.by_cluster = (
            scipy.sparse.csr_array((values, (np.tile(rows, 2), columns)))
            for rows in (np.arange(units), weighting.clusters)
        )
        self.cells = None
        if weighting.clustered and noise.source is not None:
            self.cells = cluster_cells(*noise.source, weighting.clusters)
        if weighting.clustered and not self.shifted:
            self.shifted = self._shifted(prior)
        self.period_scores = []
        if noise.period_scores is not None:
            sizes = noise.std_errors / data.normal.scale
            summed = noise.period_scores.summed
            self.period_scores = [summed(data.bins, own * sizes) for own in self.weights]

    def of_averages(
        self,
        features: Sequence[Feature],
        posterior_covariance: Callable[[np.ndarray], np.ndarray],
        squares: np.ndarray | bool = False,
    ) -> AverageErrors:
        """`posterior_covariance` gives N^2 sum_i a_i^2 Cov[phi(theta_i) | y_i]."""
        weighting, units, count = self.weighting, len(self.data.bins), len(features)
        parts = zip(*map(self._expectation_and_derivative, features), strict=True)
        p, derivative = (np.stack(part, axis=-1) for part in parts)
        response = self.covariance @ derivative
        through_prior = self.prior_scores @ response
        influence = np.vstack([p - self.shares @ p, self._centred(through_prior)])
        by_error, by_log_variance = np.zeros(influence.shape), np.zeros(count)
        if self.shifted:
            up, down = (
                np.vstack([np.column_stack([at.average(f(at)) for f in features]), own @ response])
                for at, own in self.shifted
            )
            by_error, bend = (up - down) / 2, (up + down) / 2 - np.vstack([p, through_prior])
            by_log_variance = np.append(self.shares, self.counts) @ bend

        found = np.empty((5, count))
        for knot in range(count):
            summands = self.loadings @ influence[:, knot] / weighting.shares
            effects = self.loadings @ by_error[:, knot]
            shared = weighting.shared_noise(effects, summands, self.cells)
            found[:, knot] = *weighting.variance_of_mean(summands)[:2], effects @ effects, *shared
        variance, of_clusters, own_noise, shared_noise, of_cells = found
        of_clusters = of_clusters.clip(max=np.where(squares, weighting.freedom_of_squares, np.inf))
        sums = {
            "stochastic": self._cluster_sums(influence, variance),
            "deterministic": self._cluster_sums(by_error, shared_noise),
        }
        own = {
            "stochastic": response.T * self.penalty @ response,
            "deterministic": posterior_covariance(p) / units**2 + derivative.T @ response,
        }

        halves = np.split(by_error, 2)
        noise_model, floor = self._noise_size(by_log_variance), np.zeros(count)
        by_period, shock_freedom = np.zeros((count, 0)), np.ones(count)
        if self.noise.skewness is not None:
            floor = self._lasting_bias(halves[1] + self._per_count(halves[0]), by_log_variance)
        if self.moves is not None:
            shifts = sum(map(self._effect_of, np.split(self.moves, 2), halves), np.zeros(()))
            noise_model = noise_model + shifts @ shifts.T
        if self.period_scores:
            z = sum(map(self._effect_of, self.period_scores, halves), np.zeros(()))
            by_period, shock_freedom = self._common_shocks(z, own_noise + shared_noise)

        covariances, freedom = {}, {}
        degrees = {"stochastic": of_clusters, "deterministic": of_cells.clip(max=units - 1)}
        for design in DESIGNS:
            rest = own[design] + sums[design].covariance(sums[design]) + noise_model
            covariances[design], freedom[design] = as_reported(
                rest, degrees[design], by_period, shock_freedom, floor
            )
        # Another group shares the whole of a cluster's shock, with its part in a unit's own noise.
        whole = self._cluster_sums(by_error).variances()
        correlation = (shared_noise / (whole - own_noise).clip(1e-300)).clip(max=1)
        sums["deterministic"] = self._cluster_sums(by_error, correlation * whole)
        return AverageErrors(covariances, freedom, Sources(self.data.bins, p, by_period, sums))

    def _parameter_covariance(self) -> np.ndarray:
        """C (sum_g s_g s_g' / (1 - a_g) + Lambda) C, for the clusters' sums s_g of the scores."""
        sums = self.by_cluster[:, len(self.counts) :] @ self._centred(self.prior_scores)
        middle = sums.T / (1 - self.weighting.cluster_shares) @ sums + np.diag(self.penalty)
        return self.covariance @ middle @ self.covariance

    def _summed_moves(self) -> np.ndarray | None:
        if (moves := self.noise.moves) is None:
            return None
        summed = [moves(self.data.bins, weights) for weights in self.weights]
        return np.vstack(summed) / self.data.normal.scale

    def _mean_move(self, moves: np.ndarray) -> np.ndarray:
        return moves[: len(self.counts)].sum(0)

    def _centred(self, by_bin: np.ndarray) -> np.ndarray:
        return by_bin - self.counts @ by_bin / self.units

    def _per_count(self, by_share: np.ndarray) -> np.ndarray:
        """(B, M) on the scale of the second block."""
        return by_share * (self.shares / self.counts)[:, None]

    def _cluster_sums(self, blocks: np.ndarray, variances: np.ndarray | None = None) -> ClusterSums:
        """Those of the `blocks` (2 B, M), scaled to any given `variances` (M,)."""
        weighting = self.weighting
        sums = ClusterSums(weighting.codes, weighting.clustered, self.by_cluster, blocks)
        if variances is None:
            return sums
        squares = sums.variances()
        scale = np.sqrt(variances / np.where(squares > 0, squares, np.inf))
        return sums._replace(blocks=blocks * scale)

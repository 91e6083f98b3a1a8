"""Units that have weights or lie in clusters, and the variance of a mean over them.

Unit i has the share a_i of all the weight, and cluster g the share a_g. Without clusters, each
unit is its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.order import argsort, count_each


class MeanVariance(NamedTuple):
    variance: float
    freedom: float  # of Student's t
    uncorrected: float  # Σ_g s_g², with no allowance for few or uneven clusters


@dataclass(frozen=True)
class Weighting:
    shares: np.ndarray  # (N,) a_i
    clusters: np.ndarray  # (N,) from 0 to G - 1
    codes: np.ndarray  # (G,) the clusters' numbers, which all groups of `by` share
    weighted: bool  # whether the shares differ
    clustered: bool

    @classmethod
    def of(cls, weights: np.ndarray | None, codes: np.ndarray | None) -> "Weighting | None":
        """From each unit's weight and cluster (N,). None where neither makes a difference."""
        if weights is not None and np.ptp(weights) > 0:
            shares, weighted = weights / weights.sum(), True
        elif codes is not None:
            shares, weighted = np.full(len(codes), 1 / len(codes)), False
        else:
            return None
        numbers = np.arange(len(shares)) if codes is None else codes
        distinct, clusters = np.unique(numbers, return_inverse=True)
        return cls(shares, clusters, distinct, weighted, codes is not None)

    @cached_property
    def cluster_shares(self) -> np.ndarray:
        """(G,) a_g."""
        return self.by_cluster(self.shares)

    @cached_property
    def effective_units(self) -> float:
        """Kish's (1965) count, 1 / Σ a_i²."""
        return float(1 / (self.shares @ self.shares))

    @cached_property
    def effective_clusters(self) -> float:
        """1 / Σ a_g²."""
        return float(1 / (self.cluster_shares @ self.cluster_shares))

    @property
    def freedom_of_squares(self) -> float:
        """The most that a variance has. A normal cluster effect's square has a kurtosis of 15,
        which a sample understates just when its variance is too low. So Satterthwaite's degrees
        are 2 K / (15 - 1) for K effective clusters. Ours: plus one, as the least there can be.
        """
        return 1 + self.effective_clusters / 7 if self.clustered else np.inf

    def by_cluster(self, each: np.ndarray) -> np.ndarray:
        """(G,) the sums of `each` (N,)."""
        return np.bincount(self.clusters, each)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(...) of `values` (..., N)."""
        return values @ self.shares

    def variance_of_mean(self, summands: np.ndarray) -> MeanVariance:
        """Of Σ_i a_i ψ_i over draws of clusters, for `summands` ψ (N,).

        With s_g = Σ_{i in g} a_i (ψ_i - mean), it is Bell and McCaffrey's (2002) sandwich,

            V = Σ_g s_g² / (1 - a_g).

        Its degrees of freedom are Satterthwaite's under random effects, after Imbens and Kolesár
        (2016): d (G - 1) / G, where d = (Σ v_g)² / Σ v_g² and v_g is the variance of s_g. They
        are no more than the sums' own kurtosis allows, 3 (Σ s_g²)² / Σ s_g⁴ - 1.

        Ours: a few heavy units say little of their own variance, and nothing of a tail that none
        of them lies in. So with weights, V rises to Kish's variance Σ v_g, as far as its own upper
        97.5% limit V d / χ²_d allows, and it has 1 / Σ a_g² - 1 degrees of freedom.
        """
        gaps = summands - self.mean(summands)
        sums = self.by_cluster(self.shares * gaps)
        variance = float(sums**2 @ (1 / (1 - self.cluster_shares).clip(1e-16)))
        expected = self._under_random_effects(gaps, sums)
        if not (pooled := float(expected.sum())):
            return MeanVariance(variance, len(sums) - 1, float(sums @ sums))
        d = float(1 / np.sum((expected / pooled) ** 2))
        freedom = min(d * (1 - 1 / len(sums)), _freedom_of(sums))
        if self.weighted:
            limit = variance * d / scipy.special.chdtri(d, 0.975)
            variance, freedom = min(max(variance, pooled), limit), self.effective_clusters - 1
        return MeanVariance(variance, max(freedom, 1), float(sums @ sums))

    def _under_random_effects(self, gaps: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """(G,) v_g = B a_g² + W Σ_{i in g} a_i².

        B and W are the variances between and within clusters, by weighted analysis of variance.
        """
        of_cluster, squares = self.cluster_shares, self.by_cluster(self.shares**2)
        explained, own = sums**2 @ (1 / of_cluster), squares @ (1 / of_cluster)
        within = max(self.mean(gaps**2) - explained, 0) / (1 - own) if own < 1 - 1e-9 else 0
        between = max(explained - within * (own - squares.sum()), 0)
        between /= max(1 - 1 / self.effective_clusters, 1e-16)
        return between * of_cluster**2 + within * squares

    def shared_noise(
        self, effects: np.ndarray, summands: np.ndarray, cells: "scipy.sparse.csr_array | None"
    ) -> tuple[float, float]:
        """What errors that are correlated within clusters add to the variance of Σ_i u_i ε_i.

        Each ε_i has a variance of one, and u (N,) are the `effects`. With e_it period t's part in
        ε_i, which the `cells` hold as in `dependence.clusters`, it is

            max(Σ_g Σ_t (Σ_{i in g} u_i e_it)² - Σ_i u_i², 0).

        Without residuals, errors that a cluster shares cannot be told from coefficients that it
        shares. All the covariance of its `summands` then counts, up to a correlation of one.

        With it come the degrees of freedom of the sum of squares that it rests on.
        """
        if not self.clustered:
            return 0.0, np.inf
        if cells is not None:
            sums = cells @ effects
            return max(float(sums @ sums - effects @ effects), 0), _freedom_of(sums)
        gaps = self.shares * (summands - self.mean(summands))
        seen = self.by_cluster(gaps) ** 2 @ (1 / (1 - self.cluster_shares)) - gaps @ gaps
        most = np.sum(self.by_cluster(np.abs(effects)) ** 2) - effects @ effects
        return max(float(min(seen, most)), 0), max(self.effective_clusters - 1, 1)


def _freedom_of(sums: np.ndarray) -> float:
    """Satterthwaite's, of Σ s². A normal number's fourth moment is 3 squared variances."""
    parts = sums**2 / max(sums @ sums, 1e-300)
    return float(3 / max(parts @ parts, 1e-300) - 1)


def running_shares(
    values: AnyArray, weights: AnyArray, ranking: AnyArray | None = None
) -> tuple[AnyArray, AnyArray]:
    """`values` (B, M, N) sorted, and the share of the `weights` (B, N) at or before each.

    Either argument may have a first axis of 1. The `ranking` that sorts them may be known.
    """
    xp = namespace(values)
    order = argsort(values) if ranking is None else ranking
    running = xp.take_along_axis(weights[:, None], order, -1).cumsum(-1)
    return xp.take_along_axis(values, order, -1), running / running[..., -1:]


def weighted_quantiles(
    values: AnyArray, weights: AnyArray, levels: AnyArray, ranking: AnyArray | None = None
) -> AnyArray:
    """(B, M, Q) the least value at which the running share reaches each of `levels` (Q,) or (M, Q).

    That is NumPy's rule "inverted_cdf".
    """
    xp, (ordered, running) = namespace(values), running_shares(values, weights, ranking)
    # A sum of N shares can fall short of a level that it equals, by up to about N roundings.
    lowered = levels * (1 - 1e-14 - values.shape[-1] * np.finfo(np.float64).eps)
    ranks = count_each(running, xp.broadcast_to(lowered, (values.shape[1], levels.shape[-1])))
    return xp.take_along_axis(ordered, ranks.clip(max=values.shape[-1] - 1), -1)


def weighted_shares(
    values: AnyArray, weights: AnyArray, points: AnyArray, ranking: AnyArray | None = None
) -> AnyArray:
    """(B, M, Q) the share of the weight at or below each of `points` (M, Q)."""
    xp, (ordered, running) = namespace(values), running_shares(values, weights, ranking)
    counts = count_each(ordered, points)
    return xp.take_along_axis(running, (counts - 1).clip(0), -1) * (counts > 0)

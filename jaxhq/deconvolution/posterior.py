"""A unit's true coefficient given its estimate: for each bin, and then for each single unit.

The symbols are those of `prior.Likelihood`.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.deconvolution.prior import COMPONENT_MEANS, Likelihood, likelihood, off_the_grid
from jaxhq.deconvolution.sample import FARTHEST, NormalFit, Sample, Standardised, padded, sum_by
from jaxhq.engine.passes import Passes
from jaxhq.kernels.arrays import assign, namespace, repeat, replace_where, special

# A normal distribution has no mass to speak of beyond this many standard deviations.
REACH = 6.0
# A component with less probability than this is not worth the cost of a normal CDF.
NEGLIGIBLE = 1e-7
# Where a posterior's CDF is tabled, in standard deviations from its mean: closest in the middle.
SHAPE_GRID = np.sinh(np.arange(-32, 33) / 8) / 2
LEAST_PROBABILITY = 1e-15
# A unit's posterior holds some twenty arrays of K + 1 at once, so its tiles are made smaller.
UNIT_CELLS = 4 * (len(COMPONENT_MEANS) + 1)


class Posterior(NamedTuple):
    """For each of B bins, a mixture of normals: the K components, and then the outlier one."""

    probabilities: np.ndarray  # (B, K + 1)
    means: np.ndarray  # (B, K + 1)
    sds: np.ndarray  # (B, K + 1)

    def below(self, point: float) -> np.ndarray:
        """(B, K + 1) P(theta <= point | y, k)."""
        gaps, ndtr = point - self.means, special(self.means).ndtr
        near = (abs(gaps) < REACH * self.sds) & (self.probabilities > NEGLIGIBLE)
        step = (gaps >= 0).astype(np.float64)
        return replace_where(near, step, lambda gap, sd: ndtr(gap / sd), gaps, self.sds)

    def power(self, order: int, centre: float) -> np.ndarray:
        """(B, K + 1) M_n = E[(theta - centre)^n | y, k] = M_1 M_(n-1) + (n - 1) sd^2 M_(n-2)."""
        gaps, variances = self.means - centre, self.sds**2
        lower, moment = np.ones_like(gaps), gaps
        for reached in range(1, order):
            lower, moment = moment, gaps * moment + reached * variances * lower
        return moment

    def average(self, given_component: np.ndarray) -> np.ndarray:
        """(B,) E[. | y], from E[. | y, k] (B, K + 1)."""
        return namespace(given_component).einsum("bk,bk->b", self.probabilities, given_component)

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (B,)."""
        means = self.average(self.means)
        return means, self.average((self.means - means[:, None]) ** 2 + self.sds**2)

    def towards(self, probabilities: np.ndarray, share: float) -> "Posterior":
        """Mixed with a `share` of the posterior that has these other `probabilities`."""
        own = self.probabilities
        return self._replace(probabilities=own + share * (probabilities - own))


def component_probabilities(like: Likelihood, weights: np.ndarray) -> np.ndarray:
    """(B, K + 1) Bayes' rule, P(k | y_i) = g_k f_ik / f_i."""
    joint = namespace(like.densities).column_stack([like.densities * weights, like.outlier])
    joint /= joint.sum(1, keepdims=True)
    return joint


def posterior(sample: Sample, like: Likelihood, weights: np.ndarray) -> Posterior:
    """Tweedie's formula (Efron, 2011), from the first two derivatives of log f_ik in location:

        E[theta | y, k]    =  m + w r,       w  =  v (1 + c) / (V + c r^2),
        Var[theta | y, k]  =  v (1 - w) + 2 w^2 c r^2 / (1 + c).

    For normal noise c = 0, and this is the usual shrinkage. Ours: a bin adds w^2 times the
    variance of y within it.
    """
    xp, r, v, c = namespace(like.densities), like.residuals, like.variances, like.tails
    y, noise, within = sample.values, sample.variances, sample.within_variances
    excess = c * r**2
    inflated = like.totals + excess
    w = v * (1 + c) / inflated
    shrinkage = (noise[:, None] + excess - c * v) / inflated  # 1 - w, exactly zero without noise
    variances = v * shrinkage + w**2 * (2 * excess / (1 + c) + within[:, None])
    # These are equal but for rounding, which would swamp the first for a unit that says nothing.
    means = xp.where(shrinkage < w, y[:, None] - shrinkage * r, like.means + w * r)
    # An outlier's prior is as wide as the grid, unless its estimate lies plainly beyond that.
    w_0 = xp.where(off_the_grid(sample), 1, 1 / (1 + noise / COMPONENT_MEANS[-1] ** 2))
    return Posterior(
        probabilities=component_probabilities(like, weights),
        means=xp.column_stack([means, w_0 * y]),
        sds=xp.sqrt(xp.column_stack([variances, w_0 * (noise + w_0 * within)])),
    )


class AveragedPrior(NamedTuple):
    """The fitted prior and the one with edges, whose posteriors are averaged."""

    link: np.ndarray  # (2,)
    smooth: np.ndarray  # (K,) component weights
    edged: np.ndarray  # (K,)
    edged_share: float
    outlier: np.ndarray  # (B,) f_i0


class UnitPosteriors(NamedTuple):
    """Each unit has its own mean and standard deviation. Those in a bin share their shape."""

    means: np.ndarray  # (N,)
    sds: np.ndarray  # (N,)
    bins: np.ndarray  # (N,)
    # (B, G) the probit of the CDF at each point of SHAPE_GRID. A normal's is the point itself.
    shapes: np.ndarray

    def probability_below(self, point: float, passes: Passes) -> np.ndarray:
        """(N,) P(theta_i < point | y_i)."""
        units, shapes = (self.means, self.sds, self.bins), padded(self.shapes, passes)
        return passes.each("posteriors", _probability_below, [units], shapes, float(point))[0]


def unit_posteriors(
    values: np.ndarray,
    noise: UnitNoise,
    data: Standardised,
    prior: AveragedPrior,
    by_bin: Posterior,
    added: np.ndarray,
) -> UnitPosteriors:
    """For the units whose `values` and `noise` gave `data`. Each variance gains `added` (B,)."""
    passes, sample, count = noise.passes, data.sample, len(added)
    totals = passes.call(
        "posteriors",
        _summed_variances,
        noise.std_errors,
        data.bins,
        data.normal,
        size=len(padded(added, passes)),
    )
    # A bin's variance leaves out a shock that all units share, and so must each unit's.
    kept = sample.variances * sample.counts / totals[:count]
    ((means, sds),) = passes.each(
        "posteriors",
        _unit_moments,
        [(values, np.atleast_1d(noise.bias), noise.std_errors, noise.freedom, data.bins)],
        tuple(padded(column, passes) for column in (sample.log_se, kept, added)),
        prior._replace(outlier=padded(prior.outlier, passes)),
        data.normal,
        data.shared_variance,
        cells=[UNIT_CELLS],
    )
    wider = by_bin._replace(sds=np.sqrt(by_bin.sds**2 + added[:, None]))
    bins = Posterior(*(padded(column, passes) for column in wider))
    below = passes.each("posteriors", _standard_cdfs, [bins])[0][:count]
    probits = scipy.special.ndtri(below.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
    return UnitPosteriors(means, sds, data.bins, np.maximum.accumulate(probits, axis=1))


def _standard_variances(std_errors: np.ndarray, normal: NormalFit) -> np.ndarray:
    return (std_errors / normal.scale).clip(1 / FARTHEST, FARTHEST) ** 2


def _summed_variances(
    std_errors: np.ndarray, bins: np.ndarray, normal: NormalFit, *, size: int
) -> np.ndarray:
    return sum_by(bins, _standard_variances(std_errors, normal), size=size)


def _unit_moments(
    units: tuple[np.ndarray, ...],
    by_bin: tuple[np.ndarray, ...],
    prior: AveragedPrior,
    normal: NormalFit,
    shared: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and standard deviations (n,), on the data's scale. The variance is

        Var[theta_i | y_i] + added_i + 2 k_i (cov_i - S).

    S is the variance of the `shared` shock, which `added` holds, and cov_i is its covariance with
    the unit's error. k_i is the share of that error which reaches the posterior mean. So a unit
    that the shock hits harder than most gains variance, and a precise one loses what it never had.
    """
    values, bias, std_errors, freedom, bins = units
    xp = namespace(values)
    h, kept, added = (column[bins] for column in by_bin)
    y = ((values - bias - normal.centre) / normal.scale).clip(-FARTHEST, FARTHEST)
    whole = _standard_variances(std_errors, normal)
    own, zeros = whole * kept, xp.zeros(len(y))  # the variance without the shared shock
    sample = Sample(y, own, freedom, h, zeros + 1, zeros, zeros, zeros > 0)

    like = likelihood(sample, prior.link, prior.outlier[bins])
    smooth, edged = (
        posterior(sample, like, prior.smooth),
        component_probabilities(like, prior.edged),
    )
    means, variances = smooth.towards(edged, prior.edged_share).mean_and_variance()
    k = variances / xp.maximum(own, variances).clip(1e-300)
    cross = xp.where(shared > 0, k * (whole - own - shared), 0)
    return normal.centre + normal.scale * means, normal.scale * xp.sqrt(variances + added + cross)


def _standard_cdfs(mixture: Posterior) -> np.ndarray:
    """(B, G) the CDF of (theta - its mean) / its standard deviation, at SHAPE_GRID."""
    xp = namespace(mixture.means)
    means, variances = mixture.mean_and_variance()
    sds, points = xp.sqrt(variances.clip(1e-300))[:, None], xp.asarray(SHAPE_GRID)
    standard = mixture._replace(means=(mixture.means - means[:, None]) / sds, sds=mixture.sds / sds)

    def fill(state: tuple[int, np.ndarray]) -> tuple[int, np.ndarray]:
        row, table = state
        return row + 1, assign(table, row, standard.average(standard.below(points[row])))

    empty = xp.zeros((len(points), len(means)))
    return repeat(fill, lambda state: state[0] < len(points), (0, empty))[1].T


def _probability_below(
    units: tuple[np.ndarray, ...], shapes: np.ndarray, point: float
) -> np.ndarray:
    means, sds, bins = units
    xp = namespace(means)
    places = xp.interp((point - means) / sds, SHAPE_GRID, np.arange(len(SHAPE_GRID), dtype=float))
    left = xp.minimum(places.astype(int), len(SHAPE_GRID) - 2)
    low, high = shapes[bins, left], shapes[bins, left + 1]
    return special(means).ndtr(low + (places - left) * (high - low))

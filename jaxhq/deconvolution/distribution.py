"""The fitted distribution of the true coefficients, and its quantiles, CDF and moments.

Each is an average over units of posterior expectations, so without noise it is the sample's own.
Where units have weights w_i, with a mean of one, each sum over units is weighted by them.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.deconvolution.alternatives import all_alike, with_edges, with_point_mass
from jaxhq.deconvolution.curves import DESIGNS, Deconvolved, knots_for
from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.deconvolution.posterior import (
    NEGLIGIBLE,
    REACH,
    AveragedPrior,
    Posterior,
    UnitPosteriors,
    unit_posteriors,
)
from jaxhq.deconvolution.prior import RIDGE, Likelihood, Prior, component_densities, fit_prior
from jaxhq.deconvolution.sample import FARTHEST, Sample, standardise
from jaxhq.deconvolution.variance import LINK_STEP, AverageErrors, DeltaMethod, OfPrior
from jaxhq.deconvolution.weighted import WeightedDeltaMethod, fitting_weights
from jaxhq.errors import InputError
from jaxhq.kernels.normal import ONE_SIDED, TWO_SIDED
from jaxhq.kernels.order import hall_sheather
from jaxhq.kernels.weighting import Weighting

# With fewer units than this beyond a point, the distribution there is an extrapolation. The third
# unit from an end counts as a half.
FEWEST_BEYOND = 2.4
# The expected count is flat at 0 and at N, so it is inverted no nearer than this to either.
MARGIN = 0.025


def fit_distribution(
    values: np.ndarray, noise: UnitNoise, weighting: Weighting | None = None
) -> "FittedDistribution":
    """Fit the distribution of the true coefficients behind the estimates `values` (N,)."""
    values = np.asarray(values, dtype=np.float64)
    if values.shape != noise.std_errors.shape:
        raise InputError(
            f"There are {values.size:,} estimates and {noise.std_errors.size:,} standard errors. "
            "Give one of each for every unit."
        )
    if len(values) < 2:
        raise InputError("Deconvolution requires at least two units. Add units.")
    if not (np.isfinite(values) & np.isfinite(noise.std_errors)).all():
        raise InputError(
            "Deconvolution requires finite estimates and standard errors. "
            "Drop the units that have none, or rescale the data."
        )
    return FittedDistribution(values, noise, weighting)


class FittedDistribution:
    """The distribution of one term's true coefficients. `fit_distribution` makes it.

    Attributes
    ----------
    converged : bool
        Whether the fit reached a maximum.
    misfits : bool
        Whether the estimates reject the fitted prior and the model of their noise.
    posterior : Posterior
        Row `bins[i]` is that of unit i's `(coefficient - normal.centre) / normal.scale`.
    """

    def __init__(
        self, values: np.ndarray, noise: UnitNoise, weighting: Weighting | None = None
    ) -> None:
        data = standardise(values, noise)
        # The bins' sums (B,) of the units' weights, and of their squares.
        self._masses = self._squares = data.sample.counts
        self._weighted, self._effective = False, float(len(values))
        if weighting is not None and weighting.weighted:
            weights = len(values) * weighting.shares
            self._masses, self._squares, counts = (
                np.bincount(data.bins, each)
                for each in (weights, weights**2, fitting_weights(weighting))
            )
            self._weighted, self._effective = True, weighting.effective_units
            data = data._replace(sample=data.sample._replace(counts=counts))
        self._values, self._noise, self._data = values, noise, data
        self.units = len(values)
        self.normal, self.sample, self.bins = data.normal, data.sample, data.bins
        noise.passes.on_cpu.note("prior")
        prior, like = fit_prior(self.sample)
        self.prior, self.converged = prior, prior.converged
        self.delta_method = (
            DeltaMethod(data, noise, prior, like)
            if weighting is None
            else WeightedDeltaMethod(data, noise, prior, like, weighting)
        )

        smooth = self.delta_method.posterior
        edged = with_edges(self.sample, like, prior, smooth)
        massed = with_point_mass(self.sample, like, prior, smooth)
        self._alternatives = [(own.posterior, own.akaike_weight()) for own in (edged, massed)]
        if not noise.lasts:  # the intervals then reach the case in which all units are alike
            self._alternatives.append((all_alike(self.sample, smooth), TWO_SIDED**-2))
        # The spline can follow no more, or a likelihood ratio test favours the point mass.
        too_sharp = prior.smoothing <= RIDGE or 2 * massed.gain > TWO_SIDED**2
        self.misfits = too_sharp or _kolmogorov_rejects(self.sample, like, prior)
        # The estimates move towards the prior with edges, as far as the data favour an edge.
        share = edged.akaike_weight(parameters=1)
        self._averaged = AveragedPrior(
            prior.link, prior.weights, edged.weights, share, like.outlier
        )
        self.posterior = smooth.towards(edged.posterior.probabilities, share)

    def quantiles(self, levels: np.ndarray) -> Deconvolved:
        """For `levels` tau (Q,), the q at which sum_i P(theta_i <= q | y_i) = ceil(N tau) - 1/2.

        Its standard error is the CDF's at q, over the CDF's slope f there (Woodruff, 1952):

            se^2  =  max(k^2 V, floor^2) / f^2  +  sum_j w_j (q_j - q_smooth)^2.

        `variance.py` gives V (sampling, the size of the noise, shared errors and common shocks),
        the floor, and k, which is Student's 97.5% point over the normal's. Alternative prior j has
        the quantile q_j and the Akaike weight w_j. The 95% interval is q ± 1.96 se.
        """
        levels = np.asarray(levels, dtype=np.float64)
        if levels.ndim != 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("Quantile levels must be a list of numbers from 0 to 1.")
        # A product such as 100 x 0.07 lands a rounding above its whole number.
        ranks = np.ceil(self.units * levels * (1 - 1e-14)).clip(1, self.units)
        # With weights no unit's step is typical, so the sum is to reach N tau itself.
        wanted = (self.units * levels).clip(MARGIN, self.units - MARGIN)
        targets, places = knots_for(wanted if self._weighted else ranks - 0.5)
        curve = ExpectedCount(self.posterior, self._masses)
        points = curve.points_at(targets, tolerance=1e-3)
        errors = self._cdf_errors(points)
        below = targets / self.units
        unresolved = self._unresolved(np.minimum(below, 1 - below))

        def under(other: Posterior) -> np.ndarray:
            tolerance = 0.01 * self.units**0.5
            return ExpectedCount(other, self._masses).points_at(targets, tolerance)

        scales = {}
        for design in DESIGNS:
            of_count = self.units * errors.std_errors(design)
            scales[design] = self.units * curve.inverse_slopes(targets, of_count, self._effective)
        found = self._with_alternatives(points, under, errors, scales, unresolved)
        return found.in_units(self.normal.centre, self.normal.scale).between_knots(places)

    def cdf(self, points: np.ndarray) -> Deconvolved:
        """F(x) = sum_i P(theta_i <= x | y_i) / N, at `points` (Q,)."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 1 or not points.size or np.isnan(points).any():
            raise InputError("The CDF's points must be a list of numbers.")
        knots, places = knots_for(self._standard(points))

        def under(posterior: Posterior) -> np.ndarray:
            curve = ExpectedCount(posterior, self._masses)
            below = np.array([curve.count(knot) for knot in knots]) / self.units
            return np.maximum.accumulate(below.clip(0, 1))

        estimate, errors = under(self.posterior), self._cdf_errors(knots)
        scales = {
            design: _towards_wilson(estimate, errors.std_errors(design)) for design in DESIGNS
        }
        beyond = np.minimum(estimate, 1 - estimate) + errors.std_errors("stochastic")
        found = self._with_alternatives(estimate, under, errors, scales, self._unresolved(beyond))
        return found.between_knots(places)

    def moments(self) -> Deconvolved:
        """The mean m = sum_i E[theta_i | y_i] / N, and the variance,

            (sum_i E[(theta_i - m)^2 | y_i] - sum_i Var[theta_i | y_i] / N) / (N - 1).

        Its second term is there because m misses the units' own mean. With weights, that term
        has w_i^2, and the divisor is N - sum_i w_i^2 / N.
        """
        counts, squared, units = self._masses, self._squares, self.units
        divisor = max(units - units / self._effective, 1e-16)
        mean = float(counts @ self.posterior.average(self.posterior.power(1, 0)) / units)
        # The posterior that the errors are built on, so that the two parts of a covariance agree.
        smooth = self.delta_method.posterior
        powers = [squared @ smooth.average(smooth.power(order, mean)) for order in (2, 3, 4)]
        products = np.array([powers[:2], powers[1:]])
        errors = self.delta_method.of_averages(
            [partial(Posterior.power, order=order, centre=mean) for order in (1, 2)],
            lambda p: products - p.T * squared @ p,
            squares=np.array([False, True]),
        )

        def under(posterior: Posterior) -> np.ndarray:
            gaps, squares = (posterior.average(posterior.power(order, mean)) for order in (1, 2))
            missed = squared @ (squares - gaps**2) / units
            variance = max(counts @ squares - missed, 0) / divisor
            return np.array([mean + counts @ gaps / units, variance])

        unresolved = dict.fromkeys(DESIGNS, np.array([False, self._shape_unknown()]))
        scales = dict.fromkeys(DESIGNS, np.array([1, units / divisor]))
        found = self._with_alternatives(under(self.posterior), under, errors, scales, unresolved)
        return found.in_units(
            np.array([self.normal.centre, 0]), self.normal.scale ** np.array([1, 2])
        )

    def density(self, points: np.ndarray) -> np.ndarray:
        """(Q,) the prior's density at `points` (Q,), without outliers and point masses."""
        standard, prior = self._standard(np.asarray(points, dtype=np.float64)), self._averaged
        weights = prior.smooth + prior.edged_share * (prior.edged - prior.smooth)
        on_grid = 1 - self._masses @ self.posterior.probabilities[:, -1] / self.units
        density = component_densities(standard, prior.link, self.sample) @ weights
        return max(on_grid, 0) * density / self.normal.scale

    def density_errors(self, points: np.ndarray) -> np.ndarray:
        """(Q,) the standard errors of `density`, as an estimate of the population's.

        They have the parts that a quantile's have, and the shift under the prior with edges.
        """
        standard, prior = self._standard(points), self._averaged
        links = prior.link + LINK_STEP * np.eye(3, 2, -1)  # as fitted, and after a step in each
        components, *stepped = (component_densities(standard, own, self.sample) for own in links)
        by_link = [(own - components) @ prior.smooth / LINK_STEP for own in stepped]
        derivatives = np.column_stack(
            [components * prior.smooth @ self.delta_method.basis, *by_link]
        )
        errors = self.delta_method.of_averages(
            [OfPrior(own) for own in derivatives], lambda p: np.zeros((len(points), len(points)))
        )
        _, weight_of_edges = self._alternatives[0]
        shift = components @ (prior.edged - prior.smooth)
        variances = errors.std_errors("stochastic") ** 2 + weight_of_edges * shift**2
        return np.sqrt(variances) / self.normal.scale

    def unit_posteriors(self) -> UnitPosteriors:
        """Each is widened by the error in the prior itself, and by any that all units share."""
        added = self.delta_method.of_posterior_means()
        return unit_posteriors(
            self._values, self._noise, self._data, self._averaged, self.posterior, added
        )

    def _standard(self, points: np.ndarray) -> np.ndarray:
        standard = (points - self.normal.centre) / self.normal.scale
        return standard.clip(-10 * FARTHEST, 10 * FARTHEST)

    def _cdf_errors(self, points: np.ndarray) -> AverageErrors:
        """At rising `points` (M,) on the standard scale."""

        def posterior_covariance(p: np.ndarray) -> np.ndarray:
            # For x <= z, the covariance of lying below x and below z is p(x) (1 - p(z)).
            upper = np.triu(p.T * self._squares @ (1 - p).clip(0))
            return upper + np.triu(upper, 1).T

        features = [partial(Posterior.below, point=point) for point in points]
        return self.delta_method.of_averages(features, posterior_covariance)

    def _unresolved(self, beyond: np.ndarray) -> dict[str, np.ndarray]:
        """(M,) by design, at points that leave a share `beyond` in the nearer tail."""
        everywhere = np.full(len(beyond), self._shape_unknown())
        return {
            "stochastic": everywhere | (self.units * beyond < FEWEST_BEYOND),
            "deterministic": everywhere,
        }

    def _shape_unknown(self) -> bool:
        """Whether noise hides that units differ at all, or the model does not fit."""
        if not self.sample.variances.any():
            return False
        return bool(self.normal.variance_z < ONE_SIDED or self.misfits)

    def _with_alternatives(
        self,
        estimate: np.ndarray,
        statistic: Callable[[Posterior], np.ndarray],
        errors: AverageErrors,
        scales: dict[str, np.ndarray],
        unresolved: dict[str, np.ndarray],
    ) -> Deconvolved:
        """The `estimate` (M,) of a `statistic`, whose error is `scales` (M,) times an average's:

            se^2  =  (scale se_average)^2  +  sum_j weight_j shift_j^2.

        Ours: alternative prior j shifts the statistic, and has its Akaike weight.
        """
        between = np.zeros((len(estimate), len(estimate)))
        smooth = statistic(self.delta_method.posterior)
        for posterior, weight in self._alternatives:
            if weight > 1e-4:
                shift = statistic(posterior) - smooth
                between += weight * np.outer(shift, shift)
        covariances, std_errors = {}, {}
        for design, scale in scales.items():
            within = (scale * errors.std_errors(design)) ** 2
            std_errors[design] = np.sqrt(within + np.diag(between))
            rescaled = between / np.outer(scale, scale).clip(1e-100)
            covariances[design] = errors.covariances[design] + rescaled
        places = np.arange(len(estimate), dtype=float)
        return Deconvolved(
            estimate, std_errors, errors.freedom, unresolved, covariances, places, errors.sources
        )


class ExpectedCount:
    """sum_i P(theta_i <= x | y_i), and its inverse. It keeps its values, to bracket later roots."""

    def __init__(self, posterior: Posterior, counts: np.ndarray) -> None:
        kept = posterior.probabilities > NEGLIGIBLE
        self.masses = (posterior.probabilities * counts[:, None])[kept]
        self.means, self.sds = posterior.means[kept], posterior.sds[kept]
        self.starts = self.means - REACH * self.sds
        self.ends = self.means + REACH * self.sds
        self.points = [float(np.nextafter(self.starts.min(), -np.inf)), float(self.ends.max())]
        self.counts = [0.0, float(counts.sum())]

    def count(self, point: float) -> float:
        passed = self.ends <= point
        near = np.flatnonzero((self.starts < point) & ~passed)
        partly = scipy.special.ndtr((point - self.means[near]) / self.sds[near])
        return float(self.masses @ passed + self.masses[near] @ partly)

    def points_at(self, targets: np.ndarray, tolerance: float) -> np.ndarray:
        """(M,) the inverse at rising `targets` (M,)."""
        return np.maximum.accumulate([self.inverse(target, tolerance) for target in targets])

    def inverse(self, target: float, tolerance: float) -> float:
        """The least point whose count reaches `target`, to within `tolerance` units."""
        missed = np.inf
        stalled = False  # whether the last guess failed to halve the miss, so the next bisects
        for _ in range(300):
            place = bisect_left(self.counts, target)
            low, high = self.points[place - 1 : place + 1]
            counts = np.array([self.counts[place - 1], target, self.counts[place]])
            point = _between(low, high, 0.5 if stalled else self._share(counts))
            if np.abs(counts[::2] - target).min() <= tolerance and not stalled:
                return point
            if high - low <= 1e-14 * max(abs(low), abs(high), 1):
                break
            count = float(np.clip(self.count(point), counts[0], counts[2]))
            self.points.insert(place, point)
            self.counts.insert(place, count)
            stalled, missed = not stalled and abs(count - target) > missed / 2, abs(count - target)
        return high

    def inverse_slopes(
        self, targets: np.ndarray, std_errors: np.ndarray, effective: float
    ) -> np.ndarray:
        """(M,) dx / d count, by a chord over the counts `targets` ± 1.96 `std_errors`.

        Ours: the chord is taken on the probit scale, where a normal CDF is a straight line.
        There are so many `effective` units.
        """
        ndtr, ndtri, units = scipy.special.ndtr, scipy.special.ndtri, self.counts[-1]
        # The errors count units, so the square applies only below one. Then a single unit is
        # uncertain, and the chord must not reach to its neighbours.
        spans = TWO_SIDED * np.minimum(std_errors, std_errors**2).clip(0.005)
        # Nor does it reach past Hall and Sheather's bandwidth, where the last few units decide it.
        spans = np.minimum(spans, units * hall_sheather(targets / units, round(effective)))
        probits = ndtri(targets / units)
        slopes = units * np.exp(-(probits**2) / 2) / np.sqrt(2 * np.pi)  # d count / d probit
        ends = units * ndtr([probits - spans / slopes, probits + spans / slopes])
        lows, highs = ends.clip(MARGIN, units - MARGIN)
        chords = [
            self.inverse(high, (high - low) / 60) - self.inverse(low, (high - low) / 60)
            for low, high in zip(lows, highs, strict=True)
        ]
        return np.maximum(chords, 0) / slopes / (ndtri(highs / units) - ndtri(lows / units))

    def _share(self, counts: np.ndarray) -> float:
        """How far the middle one of three `counts` lies between the others, on the probit scale."""
        under, wanted, over = scipy.special.ndtri((counts + 1e-3) / (self.counts[-1] + 2e-3))
        return float((wanted - under) / (over - under)) if over > under else 0.5


def _between(low: float, high: float, share: float) -> float:
    """The point at that `share` of the way, on a scale that brings outliers near."""
    left, right = 3 * np.arcsinh(np.array([low, high]) / 3)
    return float(np.clip(3 * np.sinh((left + share * (right - left)) / 3), low, high))


def _kolmogorov_rejects(sample: Sample, like: Likelihood, prior: Prior) -> bool:
    """Kolmogorov's test that the fitted P(Y_i <= y_i) are uniform, in thirds of the units by noise.

    Ours: a distance under LEAST_MISFIT never rejects.
    """
    ndtr, free = scipy.special.ndtr, np.flatnonzero(~sample.point_mass)
    # Student's t is taken to the normal score, which is far quicker than its own CDF.
    c, r = like.tails[free].clip(1e-7), like.residuals[free]
    squares = (1 / c - 0.5) * np.log1p(c * r**2 / like.totals[free])
    levels, counts = ndtr(np.copysign(np.sqrt(squares), r)) @ prior.weights, sample.counts[free]
    # Equally noisy units stay together, lest their order, which may be by value, part them.
    _, alike = np.unique(np.log(sample.variances[free].clip(1e-300)).round(6), return_inverse=True)
    sizes = np.bincount(alike, counts)
    thirds = (3 * (sizes.cumsum() - sizes / 2) / sizes.sum()).astype(int)[alike]
    critical = scipy.special.kolmogi(2 * ndtr(-tuning.SIGNIFICANT) / 3)
    for third in np.unique(thirds):
        order = np.flatnonzero(thirds == third)[np.argsort(levels[thirds == third])]
        units = counts[order].sum()
        uniform = (counts[order].cumsum() - counts[order] / 2) / units
        distance = np.abs(levels[order] - uniform).max()
        if distance > max(critical / np.sqrt(units), tuning.LEAST_MISFIT):
            return True
    return False


def _towards_wilson(shares: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The factors at which intervals F ± d reach towards the far end of Wilson's (1927).

    A share that is estimated too near to 0 or 1 has too small an error as well. For the number of
    trials that would give this error, and w = d^2 / (F (1 - F) + d^2), that end is away from F by

        w |1/2 - F| + sqrt(d^2 (1 - w)^2 + w^2 / 4).
    """
    d = TWO_SIDED * std_errors
    w = d**2 / (shares * (1 - shares) + d**2).clip(1e-300)
    far = w * np.abs(0.5 - shares) + np.sqrt((d * (1 - w)) ** 2 + w**2 / 4)
    # At a share of 0 or 1, that interval is the whole range however small the error.
    return 1 + tuning.TOWARDS_WILSON * (far / d.clip(1e-300) - 1).clip(0, 2)

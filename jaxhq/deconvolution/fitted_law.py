"""The fitted law of the true coefficients, and its quantiles, CDF and moments."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxhq.deconvolution.bumps import likelihood
from jaxhq.deconvolution.count_curve import CountCurve, run_per_unit
from jaxhq.deconvolution.deconvolved import DESIGNS, Deconvolved, knots_for
from jaxhq.deconvolution.penalised_fit import MOST_SMOOTHING, UNDERSMOOTH, fit_parameters
from jaxhq.deconvolution.posterior import Posterior, bump_chances, posterior
from jaxhq.deconvolution.rivals import fit_rivals
from jaxhq.deconvolution.smooth_curve import SmoothCurve
from jaxhq.deconvolution.standard_sample import FARTHEST, Sample, standardise
from jaxhq.deconvolution.uncertainty import Averages, Uncertainty
from jaxhq.deconvolution.unit_noise import UnitNoise
from jaxhq.errors import InputError

# With fewer units than this beyond a point, the law there is an extrapolation. The third
# unit from an end counts as a half.
FEWEST_BEYOND = 2.4
# With a variance fewer standard errors above zero than this, the units may not differ at all.
LEAST_EVIDENCE = 1.5
# Errors this skewed come from a row or two. Units that have not yet had such a row look both
# extreme and precise, and their residuals cannot show it.
MOST_SKEWNESS = 0.45
# The skewness at a level is that of the units ranked within this share of it.
NEIGHBOURS = 0.1
# Under the most smoothing, the data ask for no more than a bell. Two modes this many times as high
# as the valley between them then show only that the noise hides the shape.
DEEPEST_BY_CHANCE = 2.0
# An interval reaches this many standard errors past the estimate under a credible point mass.
PAST_ATOM = 1.3


class FittedLaw:
    """The law of one term's true coefficients. `fit_law` makes it.

    Attributes
    ----------
    converged : bool
        Whether the fit reached a maximum.
    signal_share : float
        The true coefficients' share in the variance of a typical unit's estimate.
    posterior : Posterior
        Row `bins[i]` is the law of unit i's `(coefficient - frame.centre) / frame.scale`.
    shared_variance : float
        Of the shock that moves all units together and that `sample` leaves out, in frame units.
    """

    def __init__(self, values: np.ndarray, noise: UnitNoise) -> None:
        data = standardise(values, noise)
        self.units = len(values)
        self.frame, self.sample, self.bins = data.frame, data.sample, data.bins
        self.shared_variance = data.shared
        self.fit, under = fit_parameters(self.sample)
        self.converged = self.fit.converged
        total = self.frame.signal + float(np.median(self.sample.variances[self.bins]))
        self.signal_share = float(self.frame.signal / total) if total > 0 else 0.0

        self._rivals = fit_rivals(self.sample, under, self.fit)
        self._uncertainty = Uncertainty(data, noise, self.fit, under, self._rivals)
        # The estimates average the fit and its edged rival, as far as the data favour an edge.
        plain, edged = self._uncertainty.posterior, self._rivals.edged
        share, self._stray = self._rivals.edged_share, under.stray
        chances = plain.chances + share * (edged.chances - plain.chances)
        weights = self.fit.weights + share * (edged.weights - self.fit.weights)
        self.posterior = plain._replace(chances=chances)
        self._smooth = SmoothCurve(weights, self.fit.tie, self.sample.noisiness[self.bins])

    def quantiles(self, levels: np.ndarray) -> Deconvolved:
        """The points below which ⌈Nτ⌉ - 1/2 units are expected, for `levels` τ (Q,).

        Without noise these are the sample's quantiles. The error in the count below a point is
        carried to the quantile through the curve itself (Woodruff, 1952).
        """
        levels = np.asarray(levels, dtype=np.float64)
        if levels.ndim != 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("Quantile levels must be a list of numbers from 0 to 1.")
        # A product such as 100 x 0.07 lands a rounding above its whole number.
        ranks = np.ceil(self.units * levels * (1 - 1e-14)).clip(1, self.units)
        targets, places = knots_for(ranks - 0.5)
        curve = CountCurve(self.posterior, self.sample.counts)
        points = curve.points_at(targets, tolerance=1e-3)
        shares = self._shares_below(points)
        below = targets / self.units
        unresolved = self._unresolved(below, np.minimum(below, 1 - below))

        def under_rival(law: Posterior) -> np.ndarray:
            return CountCurve(law, self.sample.counts).points_at(targets, 0.01 * self.units**0.5)

        shifts = self._atom_shifts(under_rival, points)
        # Smoothing fills a valley between two modes, the more so the more noise there is.
        valley = self._smooth.depth(points) ** (1 - self.signal_share)
        std_errors = {}
        for design in DESIGNS:
            spreads = self.units * shares.std_errors(design)
            errors = spreads * self._runs(curve, targets, spreads, design) * valley
            std_errors[design] = self.frame.scale * _reaching(errors, shifts)
        estimate = self.frame.centre + self.frame.scale * points
        at_knots = Deconvolved(
            estimate, std_errors, unresolved, shares.covariances, places, shares.sources
        )
        return at_knots.between_knots(places)

    def cdf(self, points: np.ndarray) -> Deconvolved:
        """The expected share of units at or below `points` (Q,)."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 1 or not points.size or np.isnan(points).any():
            raise InputError("The CDF's points must be a list of numbers.")
        knots, places = knots_for(self._standard(points))

        def under(law: Posterior) -> np.ndarray:
            curve = CountCurve(law, self.sample.counts)
            below = np.array([curve.count(knot) for knot in knots]) / self.units
            return np.asarray(np.maximum.accumulate(below.clip(0, 1)))

        estimate = under(self.posterior)
        shares = self._shares_below(knots)
        shifts = self._atom_shifts(under, estimate)
        std_errors = {
            design: _reaching(_towards_wilson(estimate, shares.std_errors(design)), shifts)
            for design in DESIGNS
        }
        beyond = np.minimum(estimate, 1 - estimate) + std_errors["stochastic"]
        unresolved = self._unresolved(estimate, beyond)
        at_knots = Deconvolved(
            estimate, std_errors, unresolved, shares.covariances, places, shares.sources
        )
        return at_knots.between_knots(places)

    def moments(self) -> Deconvolved:
        """The mean, and the variance over N - 1."""
        law, counts, units = self.posterior, self.sample.counts, self.units
        mean = float(counts @ law.average(law.power(1, 0)) / units)
        # Those that the errors are built on, so that the two parts of a covariance agree.
        plain = self._uncertainty.posterior
        powers = [counts @ plain.average(plain.power(order, mean)) for order in (2, 3, 4)]
        products = np.array([powers[:2], powers[1:]])
        found = self._uncertainty.averages(
            [partial(Posterior.power, order=order, centre=mean) for order in (1, 2)],
            lambda each: products - each.T * counts @ each,
        )
        # The squares are about the estimated mean, which misses the units' own.
        squares = counts @ law.average(law.power(2, mean))
        missed = (squares - counts @ law.average(law.power(1, mean)) ** 2) / units
        variance = max(squares - missed, 0) / units

        scales = np.array([self.frame.scale, self.frame.scale**2 * units / (units - 1)])
        estimate = scales * [mean, variance] + [self.frame.centre, 0]
        std_errors = {design: scales * found.std_errors(design) for design in DESIGNS}
        skewed = self._too_skewed(np.linspace(0.1, 0.9, 5)).any()
        unresolved = {
            design: np.array([skewed, skewed or self._shape_unknown()]) for design in DESIGNS
        }
        return Deconvolved(
            estimate, std_errors, unresolved, found.covariances, np.arange(2.0), found.sources
        )

    def density(self, points: np.ndarray) -> np.ndarray:
        """(Q,) the smooth law's density at `points` (Q,), averaged over the units' noisiness."""
        standard = self._standard(np.asarray(points, dtype=np.float64))
        on_grid = 1 - self.sample.counts @ self.posterior.chances[:, -1] / self.units
        return np.asarray(max(on_grid, 0) * self._smooth.density(standard) / self.frame.scale)

    def posterior_of(self, units: Sample, bins: np.ndarray) -> Posterior:
        """For single `units`, which were fitted as members of these `bins`."""
        under = likelihood(units, self.fit.tie)._replace(stray=self._stray[bins])
        plain, share = posterior(units, under, self.fit.weights), self._rivals.edged_share
        edged = bump_chances(under, self._rivals.edged.weights)
        return plain._replace(chances=plain.chances + share * (edged - plain.chances))

    def added_variances(self) -> np.ndarray:
        """(B,) of a unit's coefficient, beyond what `posterior` holds, in the frame's units."""
        return self._uncertainty.of_posterior_means()

    def _standard(self, points: np.ndarray) -> np.ndarray:
        standard = (points - self.frame.centre) / self.frame.scale
        return np.asarray(standard.clip(-10 * FARTHEST, 10 * FARTHEST))

    def _shares_below(self, points: np.ndarray) -> Averages:
        """The CDF's errors at rising `points` (M,) in the frame's units."""

        def unknown(below: np.ndarray) -> np.ndarray:
            # For a <= b, the covariance of lying below a and below b is p(a) (1 - p(b)).
            upper = np.triu(below.T * self.sample.counts @ (1 - below).clip(0))
            return np.asarray(upper + np.triu(upper, 1).T)

        features = [partial(Posterior.below, point=point) for point in points]
        return self._uncertainty.averages(features, unknown)

    def _unresolved(self, levels: np.ndarray, beyond: np.ndarray) -> dict[str, np.ndarray]:
        """(M,) by design, at `levels` of the CDF that leave a share `beyond` in the nearer tail."""
        doubtful = self._too_skewed(levels) | self._shape_unknown()
        return {
            "stochastic": doubtful | (self.units * beyond < FEWEST_BEYOND),
            "deterministic": doubtful,
        }

    def _shape_unknown(self) -> bool:
        """Whether noise hides that units differ at all, or a law too sharp for the spline."""
        if not self.sample.variances.any():
            return False
        little_signal = self.frame.evidence < LEAST_EVIDENCE
        return bool(little_signal or self._rivals.too_rough or self._has_chance_valley())

    def _has_chance_valley(self) -> bool:
        if self.fit.smoothing < 0.97 * MOST_SMOOTHING * UNDERSMOOTH:
            return False
        deciles = [self._smooth.inverse(self.units * tenth / 10, 0) for tenth in range(1, 10)]
        return bool(self._smooth.depth(np.array(deciles)).max() > DEEPEST_BY_CHANCE)

    def _too_skewed(self, levels: np.ndarray) -> np.ndarray:
        """(M,) whether the units ranked near each of `levels` have errors that are too skewed."""
        order = np.argsort(self.posterior.average(self.posterior.means))
        counts = self.sample.counts[order]
        ranks = np.concatenate([[0], np.cumsum(counts)])
        sums = np.concatenate([[0], np.cumsum(counts * self.sample.skewness[order])])
        reach = max(NEIGHBOURS * self.units, 8)  # fewer units' skewness is mostly chance
        low, high = np.clip(self.units * levels + [[-reach], [reach]], 0, self.units)
        skewness = (np.interp(high, ranks, sums) - np.interp(low, ranks, sums)) / (high - low)
        return np.asarray(np.abs(skewness) > MOST_SKEWNESS)

    def _runs(
        self, curve: CountCurve, targets: np.ndarray, spreads: np.ndarray, design: str
    ) -> np.ndarray:
        """(M,) the distance over which the count rises by one unit, at each of `targets`."""
        own = run_per_unit(curve.inverse, targets, spreads, self.units)
        if design == "deterministic":
            return own
        # With little noise the units' own spacings are erratic, and the smooth law's are not.
        # But it leaves out wild values, so the units' own count where they are wider.
        smooth = run_per_unit(self._smooth.inverse, targets, spreads, self.units)
        return np.asarray(np.maximum(smooth, (smooth + own) / 2))

    def _atom_shifts(
        self, statistic: Callable[[Posterior], np.ndarray], estimate: np.ndarray
    ) -> np.ndarray:
        """(M,) how far a point mass would move the `estimate`, discounted by its credence."""
        shifts = np.zeros(len(estimate))
        for atom in self._rivals.atoms:
            theirs = statistic(atom.posterior(self.sample, self.posterior))
            shifts = np.maximum(shifts, atom.credence * np.abs(theirs - estimate))
        return shifts


def _towards_wilson(shares: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """Standard errors whose intervals reach halfway to the far end of Wilson's (1927).

    A share that is estimated too near to 0 or 1 has too small an error as well.
    """
    half = 1.96 * std_errors
    # Wilson's interval, for the number of trials that would give this error.
    pull = half**2 / (shares * (1 - shares) + half**2).clip(1e-300)
    far = pull * np.abs(0.5 - shares) + np.sqrt((half * (1 - pull)) ** 2 + pull**2 / 4)
    # At a share of 0 or 1, that interval is the whole range however small the error.
    return np.asarray(((half + far) / 2).clip(half, 2 * half) / 1.96)


def _reaching(std_errors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Standard errors whose 95% intervals also hold estimates that lie `shifts` away."""
    return np.asarray(np.maximum(std_errors, (shifts + PAST_ATOM * std_errors) / 1.96))


def fit_law(values: np.ndarray, noise: UnitNoise) -> FittedLaw:
    """Fit the law of the true coefficients behind the unbiased estimates `values` (N,)."""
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
    return FittedLaw(values, noise)

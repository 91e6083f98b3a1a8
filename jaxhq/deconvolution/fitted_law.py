"""The fitted law of the true coefficients, and its quantiles, CDF and moments."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.bumps import Likelihood, likelihood, mean_density
from jaxhq.deconvolution.count_curve import CountCurve
from jaxhq.deconvolution.deconvolved import DESIGNS, Deconvolved, knots_for
from jaxhq.deconvolution.penalised_fit import RIDGE, LawFit, fit_parameters
from jaxhq.deconvolution.posterior import Posterior, bump_chances, posterior
from jaxhq.deconvolution.rivals import all_alike, edged_rival, massed_rival
from jaxhq.deconvolution.standard_sample import FARTHEST, Sample, standardise
from jaxhq.deconvolution.uncertainty import Averages, Uncertainty
from jaxhq.deconvolution.unit_noise import UnitNoise
from jaxhq.errors import InputError
from jaxhq.kernels.normal_scale import ONE_SIDED, TWO_SIDED

# With fewer units than this beyond a point, the law there is an extrapolation. The third
# unit from an end counts as a half.
FEWEST_BEYOND = 2.4


class FittedLaw:
    """The law of one term's true coefficients. `fit_law` makes it.

    Attributes
    ----------
    converged : bool
        Whether the fit reached a maximum.
    misfits : bool
        Whether the estimates reject the fitted law and the model of their noise.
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

        self._uncertainty = Uncertainty(data, noise, self.fit, under)
        plain, self._stray = self._uncertainty.posterior, under.stray
        self._edged = edged_rival(self.sample, under, self.fit, plain)
        massed = massed_rival(self.sample, under, self.fit, plain)
        self._rivals = [(own.posterior, own.chance()) for own in (self._edged, massed)]
        if not noise.lasts:  # the intervals then reach the law in which all units are alike
            self._rivals.append((all_alike(self.sample, self.bins, plain), TWO_SIDED**-2))
        # The spline can follow no more, or a likelihood ratio test favours the point mass.
        too_sharp = self.fit.smoothing <= RIDGE or 2 * massed.gain > TWO_SIDED**2
        self.misfits = too_sharp or _misfits(self.sample, under, self.fit)
        # The estimates average the fit and its edged rival, as far as the data favour an edge.
        self._edged_share = share = self._edged.chance(parameters=1)
        chances = plain.chances + share * (self._edged.posterior.chances - plain.chances)
        self._weights = self.fit.weights + share * (self._edged.weights - self.fit.weights)
        self.posterior = plain._replace(chances=chances)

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
        unresolved = self._unresolved(np.minimum(below, 1 - below))

        def under_rival(law: Posterior) -> np.ndarray:
            return CountCurve(law, self.sample.counts).points_at(targets, 0.01 * self.units**0.5)

        scales = {}
        for design in DESIGNS:
            spreads = self.units * shares.std_errors(design)
            scales[design] = self.units * curve.run_per_unit(targets, spreads)
        found = self._with_rivals(points, under_rival, shares, scales, unresolved)
        return found.in_units(self.frame.centre, self.frame.scale).between_knots(places)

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
        scales = {
            design: _towards_wilson(estimate, shares.std_errors(design)) for design in DESIGNS
        }
        beyond = np.minimum(estimate, 1 - estimate) + shares.std_errors("stochastic")
        unresolved = self._unresolved(beyond)
        return self._with_rivals(estimate, under, shares, scales, unresolved).between_knots(places)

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

        def under(law: Posterior) -> np.ndarray:
            gaps, squares = (law.average(law.power(order, mean)) for order in (1, 2))
            # The squares are about the estimated mean, which misses the units' own.
            missed = counts @ (squares - gaps**2) / units
            variance = max(counts @ squares - missed, 0) / (units - 1)
            return np.array([mean + counts @ gaps / units, variance])

        unresolved = dict.fromkeys(DESIGNS, np.array([False, self._shape_unknown()]))
        scales = dict.fromkeys(DESIGNS, np.array([1, units / (units - 1)]))
        moments = self._with_rivals(under(law), under, found, scales, unresolved)
        return moments.in_units(
            np.array([self.frame.centre, 0]), self.frame.scale ** np.array([1, 2])
        )

    def density(self, points: np.ndarray) -> np.ndarray:
        """(Q,) the smooth law's density at `points` (Q,), averaged over the units' noisiness."""
        standard = self._standard(np.asarray(points, dtype=np.float64))
        on_grid = 1 - self.sample.counts @ self.posterior.chances[:, -1] / self.units
        density = mean_density(
            standard, self._weights, self.fit.tie, self.sample.noisiness[self.bins]
        )
        return np.asarray(max(on_grid, 0) * density / self.frame.scale)

    def posterior_of(self, units: Sample, bins: np.ndarray) -> Posterior:
        """For single `units`, which were fitted as members of these `bins`."""
        under = likelihood(units, self.fit.tie)._replace(stray=self._stray[bins])
        plain, share = posterior(units, under, self.fit.weights), self._edged_share
        edged = bump_chances(under, self._edged.weights)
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

    def _unresolved(self, beyond: np.ndarray) -> dict[str, np.ndarray]:
        """(M,) by design, at points that leave a share `beyond` in the nearer tail."""
        doubtful = np.full(len(beyond), self._shape_unknown())
        return {
            "stochastic": doubtful | (self.units * beyond < FEWEST_BEYOND),
            "deterministic": doubtful,
        }

    def _shape_unknown(self) -> bool:
        """Whether noise hides that units differ at all, or the model does not fit."""
        if not self.sample.variances.any():
            return False
        return bool(self.frame.evidence < ONE_SIDED or self.misfits)

    def _with_rivals(
        self,
        estimate: np.ndarray,
        statistic: Callable[[Posterior], np.ndarray],
        errors: Averages,
        scales: dict[str, np.ndarray],
        unresolved: dict[str, np.ndarray],
    ) -> Deconvolved:
        """The `estimate` (M,), whose errors are those of some averages times `scales` (M,).

        Each rival adds the square of its shift in the `statistic`, times its Akaike weight.
        """
        doubt = np.zeros((len(estimate), len(estimate)))
        smooth = statistic(self._uncertainty.posterior)
        for rival, chance in self._rivals:
            if chance > 1e-4:
                shift = statistic(rival) - smooth
                doubt += chance * np.outer(shift, shift)
        covariances, std_errors = {}, {}
        for design, scale in scales.items():
            own = (scale * errors.std_errors(design)) ** 2
            std_errors[design] = np.sqrt(own + np.diag(doubt))
            covariances[design] = errors.covariances[design] + doubt / np.outer(scale, scale).clip(
                1e-100
            )
        places = np.arange(len(estimate), dtype=float)
        return Deconvolved(
            estimate, std_errors, errors.freedom, unresolved, covariances, places, errors.sources
        )


def _misfits(sample: Sample, under: Likelihood, fit: LawFit) -> bool:
    """Kolmogorov's test of the estimates against the fit, within thirds of the units by noise."""
    from scipy.special import kolmogi, ndtr

    free = np.flatnonzero(~sample.pinned)
    # Student's t is taken to the normal score, which is far quicker than its own CDF.
    tails, gaps = under.tails[free].clip(1e-7), under.gaps[free]
    squares = (1 / tails - 0.5) * np.log1p(tails * gaps**2 / under.totals[free])
    levels, counts = ndtr(np.copysign(np.sqrt(squares), gaps)) @ fit.weights, sample.counts[free]
    # Equally noisy units stay together, lest their order, which may be by value, part them.
    _, alike = np.unique(np.log(sample.variances[free].clip(1e-300)).round(6), return_inverse=True)
    sizes = np.bincount(alike, counts)
    thirds = (3 * (sizes.cumsum() - sizes / 2) / sizes.sum()).astype(int)[alike]
    critical = kolmogi(2 * ndtr(-tuning.SIGNIFICANT) / 3)
    for third in np.unique(thirds):
        order = np.flatnonzero(thirds == third)[np.argsort(levels[thirds == third])]
        units = counts[order].sum()
        distance = np.abs(
            levels[order] - (counts[order].cumsum() - counts[order] / 2) / units
        ).max()
        if distance > max(critical / np.sqrt(units), tuning.LEAST_MISFIT):
            return True
    return False


def _towards_wilson(shares: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The factors at which intervals reach towards the far end of Wilson's (1927).

    A share that is estimated too near to 0 or 1 has too small an error as well.
    """
    half = TWO_SIDED * std_errors
    # Wilson's interval, for the number of trials that would give this error.
    pull = half**2 / (shares * (1 - shares) + half**2).clip(1e-300)
    far = pull * np.abs(0.5 - shares) + np.sqrt((half * (1 - pull)) ** 2 + pull**2 / 4)
    # At a share of 0 or 1, that interval is the whole range however small the error.
    return np.asarray(1 + tuning.TOWARDS_WILSON * (far / half.clip(1e-300) - 1).clip(0, 2))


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

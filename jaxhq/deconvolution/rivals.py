"""Other laws that fit the estimates about as well. Where they disagree, the data cannot tell.

Noise hides sharp features, and the penalty smooths them away. A standard error does not show
that bias, so each rival puts one kind of feature back, and the intervals widen by its effect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.bumps import CENTRES, SPACINGS, Likelihood, bump_weights, student
from jaxhq.deconvolution.penalised_fit import SETTLED, LawFit, bell, fit_shape, objective
from jaxhq.deconvolution.posterior import Posterior, bump_chances
from jaxhq.deconvolution.standard_sample import Sample

# The rough law's smoothing, as a share of the fitted law's.
ROUGHER = 0.03
# The beta law keeps this share of the fitted one, so that a few outliers do not rule it out.
BEYOND_EDGE = 0.01
# Bounds on the beta law's mean, its standard deviation, and the reciprocal roots of its two
# orders. An order of 400 gives no edge to speak of, and one of 1/4 piles the mass against it.
BETA_BOUNDS = [(-5.0, 5.0), (0.1, 10.0), (0.05, 2.0), (0.05, 2.0)]
# A point mass has this variance, lest one exact estimate give it an infinite likelihood.
ATOM_VARIANCE = 1e-4
# The shares of units on the two point masses that are tried.
MINORITY, MAJORITY = 0.35, 0.7
# A rival's credence rises from 0 to 1 as its gain in log likelihood crosses its range. An edge,
# or a mass with most of the units, counts unless the data are against it. A rough law or a
# smaller mass can mimic any peak, and must gain more than it does by chance on a normal law.
EDGED_GAINS, MAJORITY_GAINS = (-0.5, 0.5), (-1.5, -0.5)
ROUGH_GAINS, MINORITY_GAINS = (0.5, 1.5), (1.0, 2.0)
# An edge moves the estimates themselves only if it too gains more than by chance.
FAVOURED_GAINS = (0.5, 2.0)
# Where the smaller mass loses this much, the larger one is not tried.
HOPELESS = -5.0
# A rough law that gains this much shows that the spline cannot follow the true law.
TOO_ROUGH = 5.0


class Rival(NamedTuple):
    """Another smooth law, on the same bumps."""

    weights: np.ndarray  # (K,)
    chances: np.ndarray  # (B, K + 1) that a unit came from each bump
    gain: float  # in penalised log likelihood, over the fitted law
    credence: float  # from 0 to 1


class Atom(NamedTuple):
    """A law with a point mass, as where most units have no effect at all."""

    place: float
    share: float
    chances: np.ndarray  # (B, K + 2) that a unit came from each bump, and last from the mass
    gain: float
    credence: float

    def posterior(self, sample: Sample, smooth: Posterior) -> Posterior:
        """The `smooth` posterior with new chances, and one more component for the mass."""
        trust = ATOM_VARIANCE / (ATOM_VARIANCE + sample.variances)
        means = self.place + trust * (sample.values - self.place)
        return Posterior(
            chances=self.chances,
            means=np.column_stack([smooth.means, means]),
            spreads=np.column_stack([smooth.spreads, np.sqrt(trust * sample.variances)]),
        )


class Rivals(NamedTuple):
    edged: Rival
    rough: Rival
    atoms: list[Atom]  # those with any credence

    @property
    def edged_share(self) -> float:
        """The edged rival's weight in the estimates. The fitted law has the rest."""
        return _credence(self.edged.gain, FAVOURED_GAINS)

    @property
    def too_rough(self) -> bool:
        """Whether the law has sharp features that neither an edge nor one large mass explains."""
        gains = [self.edged.gain, *(atom.gain for atom in self.atoms if atom.share == MAJORITY)]
        # A rival that explains the features gains clearly more than mere roughness does.
        return self.rough.gain > max(TOO_ROUGH, max(gains) - 1)


def fit_rivals(sample: Sample, under: Likelihood, fit: LawFit) -> Rivals:
    atoms = [atom for atom in _atoms(sample, under, fit) if atom.credence > 0]
    return Rivals(_edged(sample, under, fit), _rough(sample, under, fit), atoms)


def _credence(gain: float, gains: tuple[float, float]) -> float:
    return float(np.interp(gain, gains, [0, 1]))


def _rough(sample: Sample, under: Likelihood, fit: LawFit) -> Rival:
    """The same fit with much less smoothing."""
    start = fit._replace(smoothing=fit.smoothing * ROUGHER)
    rough, _ = fit_shape(under, sample.counts, start)
    gain = objective(under, sample.counts, rough) - objective(under, sample.counts, start)
    chances = bump_chances(under, rough.weights)
    return Rival(rough.weights, chances, gain, _credence(gain, ROUGH_GAINS))


def _edged(sample: Sample, under: Likelihood, fit: LawFit) -> Rival:
    """The same fit, with a penalty that pulls towards the likeliest beta law, not a bell.

    Beta laws can end sharply on either side, as where coefficients cannot be negative. The
    uniform law is among them, and the gamma and normal laws are their limits.
    """
    offset = np.log(_likeliest_beta(sample, under, fit.weights).clip(1e-100) / bump_weights(bell()))
    edged, _ = fit_shape(under, sample.counts, fit._replace(shape=bell(), offset=offset))
    gain = objective(under, sample.counts, edged) - objective(under, sample.counts, fit)
    chances = bump_chances(under, edged.weights)
    return Rival(edged.weights, chances, gain, _credence(gain, EDGED_GAINS))


def _likeliest_beta(sample: Sample, under: Likelihood, fitted: np.ndarray) -> np.ndarray:
    """(K,) its weights, with a trace of the `fitted` ones."""
    from scipy.optimize import minimize

    units = sample.counts.sum()

    def weights(parameters: np.ndarray) -> np.ndarray:
        return np.asarray((1 - BEYOND_EDGE) * _beta_weights(*parameters) + BEYOND_EDGE * fitted)

    def loss(parameters: np.ndarray) -> float:
        each = under.densities @ weights(parameters) + under.stray
        return float(-sample.counts @ np.log(each) / units)

    mean = fitted @ CENTRES
    sd = np.sqrt(fitted @ (CENTRES - mean) ** 2)
    start = np.clip([mean, sd, 0.4, 0.4], *np.transpose(BETA_BOUNDS))
    options = {"ftol": SETTLED / units}
    return weights(minimize(loss, start, method="L-BFGS-B", bounds=BETA_BOUNDS, options=options).x)


def _beta_weights(mean: float, sd: float, left: float, right: float) -> np.ndarray:
    """(K,) the mass nearest to each bump, under a beta law of orders 1/left² and 1/right²."""
    from scipy.special import betainc

    first, second = left**-2, right**-2
    middle = first / (first + second)
    spread = np.sqrt(middle * (1 - middle) / (first + second + 1))
    borders = (CENTRES[1:] + CENTRES[:-1]) / 2
    below = betainc(first, second, (middle + spread * (borders - mean) / sd).clip(0, 1))
    return np.asarray(np.diff(below, prepend=0, append=1).clip(0))


def _atoms(sample: Sample, under: Likelihood, fit: LawFit) -> Iterator[Atom]:
    """Laws with a minority, then a majority, of their weight on one point."""
    counts, level = sample.counts, objective(under, sample.counts, fit)
    place = float(CENTRES[np.argmax(fit.weights / SPACINGS)])  # the fitted law's mode
    rest = fit._replace(shape=bell())
    for share, gains in ((MINORITY, MINORITY_GAINS), (MAJORITY, MAJORITY_GAINS)):
        odds = share / (1 - share)
        for _ in range(2):
            # To the rest of the law, the mass is one more source of strays.
            mass = odds * _atom_density(sample, place)
            rest = fit_shape(under._replace(stray=under.stray + mass), counts, rest)[0]
            smooth = under.densities @ rest.weights + under.stray
            place = _better_place(sample, place, odds, smooth)
        mass = odds * _atom_density(sample, place)
        reached = objective(under._replace(stray=under.stray + mass), counts, rest)
        gain = float(reached + counts @ ~sample.pinned * np.log1p(-share) - level)
        joint = np.column_stack([under.densities * rest.weights, under.stray, mass])
        yield Atom(place, share, joint / (smooth + mass)[:, None], gain, _credence(gain, gains))
        if gain < HOPELESS:
            return


def _better_place(sample: Sample, place: float, odds: float, smooth: np.ndarray) -> float:
    """Five steps of the EM algorithm on the mass's place, given the rest's densities (B,)."""
    for _ in range(5):
        mass = odds * _atom_density(sample, place)
        pull = sample.counts * mass / (mass + smooth) / (sample.variances + ATOM_VARIANCE)
        if pull.any():
            place = float(pull @ sample.values / pull.sum())
    return place


def _atom_density(sample: Sample, place: float) -> np.ndarray:
    """(B,) the density of each estimate, if its coefficient is at `place`."""
    totals = sample.variances + ATOM_VARIANCE
    return student(sample.values - place, totals, sample.variances / sample.freedom / totals)

"""The error in an average over units of posterior expectations.

Every estimate is such an average: of the chance of lying below a point, or of a power. Its error
has up to six parts: which units were drawn, or what their coefficients are given their estimates;
the law's parameters; common shocks; time effects; the model of the noise; and the smoothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.bumps import Likelihood, likelihood, spline_basis
from jaxhq.deconvolution.common_shocks import shock_parts, student_inflation
from jaxhq.deconvolution.deconvolved import DESIGNS, Sources
from jaxhq.deconvolution.penalised_fit import (
    MOST_SMOOTHING,
    UNDERSMOOTH,
    LawFit,
    penalty,
    unit_scores,
)
from jaxhq.deconvolution.posterior import Feature, Posterior, posterior
from jaxhq.deconvolution.rivals import Rivals
from jaxhq.deconvolution.standard_sample import Sample, Standardised
from jaxhq.deconvolution.unit_noise import UnitNoise

# The step in the tie for a numerical derivative.
NUDGE = 1e-3
# Skewed noise acts like a shift of this share of its skewness, in standard errors. Cornish and
# Fisher's expansion moves a median by 1/6, and a unit's error is only a part of its estimate.
SKEW_SHIFT = 0.1
# Rivals differ by chance too. A squared shift below this share of the variance is put down to it.
CHANCE_SHIFT = 0.15
# Where the data favour an edge, the edged rival still rounds it, and removes about half of the
# bias. Its squared shift then counts this many more times. The number rests on simulation.
EDGE_SHORTFALL = 1.5
# The penalty takes roughness to be spread evenly. A law that is far from a bell has it in a few
# places, so the squared bias that the penalty implies counts this many more times for each
# factor of e by which the smoothing has fallen. The number rests on simulation.
UNEVEN = 1.2


class Averages(NamedTuple):
    """The errors in M averages."""

    covariances: dict[str, np.ndarray]  # (M, M) by design
    sources: Sources

    def std_errors(self, design: str) -> np.ndarray:
        return np.asarray(np.sqrt(np.diag(self.covariances[design]).clip(0)))


class Expectations(NamedTuple):
    """Of M features."""

    each: np.ndarray  # (B, M) for a unit of each bin
    slopes: np.ndarray  # (P + 2, M) of their average, in the law's parameters
    edged: np.ndarray  # (M,) the shift in their average under the edged rival
    rough: np.ndarray  # (M,) and under the rough one


class FromNoise(NamedTuple):
    """What the noise adds to the errors in M averages."""

    model: np.ndarray  # (M, M) the covariance from its model, and from any time effects
    floor: np.ndarray  # (M,) the least standard error, signed so that it adds up in a spread
    by_period: np.ndarray  # (M, T) from common shocks
    freedom: np.ndarray  # (M,) of that part


def lasting_bias(
    sample: Sample, by_log_variance: np.ndarray, by_skewness: np.ndarray
) -> np.ndarray:
    """(M,) the size of the bias that the noise's model leaves, which more units do not shrink.

    Estimated variances act as if they were all off by about one over their degrees of freedom,
    which rests on simulation. And a t statistic's mean is off by half its error's skewness.
    """
    off_by = np.average(1 / sample.freedom, weights=sample.counts)
    size = off_by * np.abs(by_log_variance) + np.abs(by_skewness) / 2
    return np.asarray(np.copysign(size, by_log_variance))


class Uncertainty:
    """What the errors of all averages share, computed once for a fitted law."""

    def __init__(
        self, data: Standardised, noise: UnitNoise, fit: LawFit, under: Likelihood, rivals: Rivals
    ) -> None:
        sample, weights = data.sample, fit.weights
        self.data, self.noise, self.rivals = data, noise, rivals
        self.counts, self.units = sample.counts, float(sample.counts.sum())
        self.posterior = posterior(sample, under, weights)
        self.basis = spline_basis() - weights @ spline_basis()  # (K, P)
        self.scores = unit_scores(sample, under, fit)  # (B, P + 2)
        self.penalty = penalty(fit.smoothing)
        self.unevenness = UNEVEN * max(np.log(MOST_SMOOTHING * UNDERSMOOTH / fit.smoothing), 0)
        information = self.scores.T * sample.counts @ self.scores
        self.covariance = np.linalg.inv(information + np.diag(self.penalty))
        self.retied = [
            posterior(sample, likelihood(sample, fit.tie + NUDGE * axis), weights)
            for axis in np.eye(2)
        ]
        # The posterior and the scores once each estimate moves up, then down, by its error.
        self.moved: list[tuple[Posterior, np.ndarray]] = []
        self.moves = None if noise.moves is None else noise.moves(data.bins) / data.frame.scale
        if data.scores is not None or noise.log_error > 0 or noise.moves is not None:
            for sign in (1, -1):
                moved = sample._replace(values=sample.values + sign * np.sqrt(sample.variances))
                there = likelihood(moved, fit.tie)
                self.moved.append(
                    (posterior(moved, there, weights), unit_scores(moved, there, fit))
                )

    def averages(
        self, features: Sequence[Feature], unknown: Callable[[np.ndarray], np.ndarray]
    ) -> Averages:
        """The errors in the averages over units of M `features`.

        `unknown` takes the units' expectations (B, M), and gives the sum over units of the
        features' posterior covariances (M, M).
        """
        parts = zip(*map(self._expectations, features), strict=True)
        found = Expectations(*(np.stack(part, axis=-1) for part in parts))
        response = self.covariance @ found.slopes  # (P + 2, M) of the averages to a unit's scores
        influence = found.each / self.units + self.scores @ response  # (B, M)
        centred = influence - self.counts @ influence / self.units
        # The squared bias that the penalty implies, when it is read as a prior (Wahba, 1983).
        implied = response.T * self.penalty @ response
        # The deterministic design's last term holds that bias already.
        sampling = {
            "stochastic": self._sandwich(centred) + implied,
            "deterministic": unknown(found.each) / self.units**2 + found.slopes.T @ response,
        }
        model, floor, by_period, freedom = self._from_noise(features, influence, response)
        shocks = by_period @ by_period.T

        covariances = {}
        for design in DESIGNS:
            total = sampling[design] + self.unevenness * implied + model + shocks
            inflation = student_inflation(np.diag(shocks), freedom, np.diag(total), self.units)
            total *= np.outer(inflation, inflation)
            total += self._smoothing_bias(found, np.diag(total))
            lacking = np.sign(floor) * np.sqrt((floor**2 - np.diag(total)).clip(0))
            covariances[design] = total + np.outer(lacking, lacking)
        return Averages(covariances, Sources(self.data.bins, centred, by_period))

    def of_posterior_means(self) -> np.ndarray:
        """(B,) the variance that each one has from the law's error and from shared errors.

        The first is by the delta method (Kass and Steffey, 1989).
        """
        posterior = self.posterior
        means = posterior.average(posterior.means)
        by_bump = posterior.chances * (posterior.means - means[:, None])
        by_tie = [(other.average(other.means) - means) / NUDGE for other in self.retied]
        slopes = np.column_stack([by_bump[:, :-1] @ self.basis, *by_tie])  # (B, P + 2)
        shared = self.data.shared
        if self.moves is not None:
            shared += float(((self.moves.sum(0) / self.units) ** 2).sum())
        return np.asarray(np.einsum("bp,bp->b", slopes @ self.covariance, slopes) + shared)

    def _expectations(self, feature: Feature) -> Expectations:
        """For one feature, so each array lacks its last axis."""
        shares, chances = self.counts / self.units, self.posterior.chances
        given_bump = feature(self.posterior)
        each = self.posterior.average(given_bump)
        by_bump = shares @ (chances * given_bump) - (shares * each) @ chances
        by_tie = [shares @ (other.average(feature(other)) - each) / NUDGE for other in self.retied]
        edged, rough = (
            shares @ (np.einsum("bk,bk->b", rival.chances, given_bump) - each)
            for rival in (self.rivals.edged, self.rivals.rough)
        )
        return Expectations(each, np.concatenate([by_bump[:-1] @ self.basis, by_tie]), edged, rough)

    def _sandwich(self, centred: np.ndarray) -> np.ndarray:
        """(M, M) the covariance of a sum over independent units, from their `centred` parts."""
        return np.asarray(centred.T * self.counts @ centred * self.units / (self.units - 1))

    def _from_noise(
        self, features: Sequence[Feature], influence: np.ndarray, response: np.ndarray
    ) -> FromNoise:
        count = len(features)
        no_shocks = np.zeros((count, 0)), np.ones(count)
        if not self.moved:
            return FromNoise(np.zeros((count, count)), np.zeros(count), *no_shocks)
        up, down = (
            np.column_stack([there.average(feature(there)) for feature in features]) / self.units
            + scores @ response
            for there, scores in self.moved
        )
        swings = (up - down) / 2  # (B, M) when one unit errs by its standard error
        # Noise of a greater variance moves an average by half its second difference.
        by_log_variance = self.counts @ (up + down - 2 * influence) / 2
        by_size = self.noise.log_error * by_log_variance
        by_skewness = (self.counts * self.data.sample.skewness) @ swings
        by_skew = SKEW_SHIFT * by_skewness
        floor = lasting_bias(self.data.sample, by_log_variance, by_skewness)
        model = np.outer(by_size, by_size) + np.outer(by_skew, by_skew)
        if self.moves is not None:
            errors = np.sqrt(self.data.sample.variances)
            shared = (swings / np.where(errors > 0, errors, 1)[:, None]).T @ self.moves
            model += shared @ shared.T
        if self.data.scores is None or self.noise.scores is None:
            return FromNoise(model, floor, *no_shocks)
        shocks = shock_parts(swings, self.data.sample, self.data.scores, self.noise.scores)
        return FromNoise(model, floor, *shocks)

    def _smoothing_bias(self, found: Expectations, variances: np.ndarray) -> np.ndarray:
        """(M, M) the square of the larger shift under a credible rival."""
        # While the smoothing is at its most, an edge is favoured by chance if at all.
        shortfall = min(EDGE_SHORTFALL, self.unevenness) * self.rivals.edged_share
        weight = self.rivals.edged.credence + shortfall
        edged = found.edged * np.sqrt(weight)
        rough = found.rough * np.sqrt(self.rivals.rough.credence)
        shift = np.where(np.abs(edged) > np.abs(rough), edged, rough)
        bias = np.sign(shift) * np.sqrt((shift**2 - CHANCE_SHIFT * variances).clip(0))
        return np.outer(bias, bias)

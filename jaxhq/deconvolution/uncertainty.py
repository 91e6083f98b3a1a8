"""The error in an average over units of posterior expectations.

Every estimate is such an average: of the chance of lying below a point, or of a power. Its error
has up to five parts: which units were drawn, or what their coefficients are given their estimates;
the law's parameters; common shocks; errors that all units share; and the size of the noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.bumps import Likelihood, likelihood, spline_basis
from jaxhq.deconvolution.common_shocks import satterthwaite, shock_parts, student_inflation
from jaxhq.deconvolution.deconvolved import DESIGNS, Sources
from jaxhq.deconvolution.penalised_fit import LawFit, penalty, unit_scores
from jaxhq.deconvolution.posterior import Feature, Posterior, posterior
from jaxhq.deconvolution.standard_sample import Standardised
from jaxhq.deconvolution.unit_noise import UnitNoise

# The step in the tie for a numerical derivative.
NUDGE = 1e-3


class Averages(NamedTuple):
    """The errors in M averages."""

    covariances: dict[str, np.ndarray]  # (M, M) by design
    freedom: dict[str, np.ndarray]  # (M,) by design
    sources: Sources

    def std_errors(self, design: str) -> np.ndarray:
        return np.asarray(np.sqrt(np.diag(self.covariances[design]).clip(0)))


class Expectations(NamedTuple):
    """Of M features."""

    each: np.ndarray  # (B, M) for a unit of each bin
    slopes: np.ndarray  # (P + 2, M) of their average, in the law's parameters


class FromNoise(NamedTuple):
    """What the noise adds to the errors in M averages."""

    model: np.ndarray  # (M, M) the covariance from its model, and from any time effects
    floor: np.ndarray  # (M,) the least standard error, signed so that it adds up in a spread
    by_period: np.ndarray  # (M, T) from common shocks
    freedom: np.ndarray  # (M,) of that part


class Uncertainty:
    """What the errors of all averages share, computed once for a fitted law."""

    def __init__(
        self, data: Standardised, noise: UnitNoise, fit: LawFit, under: Likelihood
    ) -> None:
        sample, weights = data.sample, fit.weights
        self.data, self.noise = data, noise
        self.counts, self.units = sample.counts, float(sample.counts.sum())
        self.posterior = posterior(sample, under, weights)
        self.basis = spline_basis() - weights @ spline_basis()  # (K, P)
        self.scores = unit_scores(sample, under, fit)  # (B, P + 2)
        self.penalty = penalty(fit.smoothing)
        information = self.scores.T * sample.counts @ self.scores
        self.covariance = np.linalg.inv(information + np.diag(self.penalty))
        self.retied = [
            posterior(sample, likelihood(sample, fit.tie + NUDGE * axis), weights)
            for axis in np.eye(2)
        ]
        # The posterior and the scores once each estimate moves up, then down, by its error.
        self.moved: list[tuple[Posterior, np.ndarray]] = []
        self.moves = None if noise.moves is None else noise.moves(data.bins) / data.frame.scale
        if noise.skewness is not None:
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

        covariances, degrees = {}, {}
        for design in DESIGNS:
            total = sampling[design] + model + shocks
            degrees[design] = satterthwaite(np.diag(shocks), freedom, np.diag(total), self.units)
            inflation = student_inflation(degrees[design])
            total *= np.outer(inflation, inflation)
            lacking = np.sign(floor) * np.sqrt((floor**2 - np.diag(total)).clip(0))
            covariances[design] = total + np.outer(lacking, lacking)
        return Averages(covariances, degrees, Sources(self.data.bins, centred, by_period))

    def of_posterior_means(self) -> np.ndarray:
        """(B,) each one's variance from errors in the law, in the noise and in all units.

        The first is by the delta method (Kass and Steffey, 1989).
        """
        posterior = self.posterior
        means = posterior.average(posterior.means)
        by_bump = posterior.chances * (posterior.means - means[:, None])
        by_tie = [(other.average(other.means) - means) / NUDGE for other in self.retied]
        slopes = np.column_stack([by_bump[:, :-1] @ self.basis, *by_tie])  # (B, P + 2)
        # More noise shrinks an estimate further, and also leaves the law less variance.
        sample, weights = self.data.sample, self.counts / (1 + self.data.sample.variances) ** 2
        by_noise = (sample.values - means) / (1 + sample.variances)
        by_noise *= 1 + weights @ sample.variances / weights.sum()
        shared = self.data.shared + (self.noise.log_error * by_noise) ** 2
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
        return Expectations(each, np.concatenate([by_bump[:-1] @ self.basis, by_tie]))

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
        model = np.outer(by_size, by_size)
        # A t statistic's mean is off by half its error's skewness (Hall, 1992), and more units do
        # not shrink that bias. It may add to the bias from the estimated variances.
        by_skewness = (self.counts * self.data.sample.skewness) @ swings / 2
        floor = np.copysign(by_skewness, by_log_variance) + self.noise.log_bias * by_log_variance
        if self.moves is not None:
            errors = np.sqrt(self.data.sample.variances)
            shared = (swings / np.where(errors > 0, errors, 1)[:, None]).T @ self.moves
            model += shared @ shared.T
        if self.data.scores is None or self.noise.scores is None:
            return FromNoise(model, floor, *no_shocks)
        shocks = shock_parts(swings, self.data.sample, self.data.scores, self.noise.scores)
        return FromNoise(model, floor, *shocks)

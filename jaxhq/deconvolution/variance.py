"""The variance of an average over units of posterior expectations, by the delta method.

Every estimate is such an average, A = sum_i p_i / N with p_i = E[phi(theta_i) | y_i], where phi is
a power, or says whether theta_i lies below a point. With the scores S_i and the penalty Lambda of
`prior`, and D the derivative of A in the prior's parameters, unit i's influence on A is

    psi_i  =  p_i / N + S_i'R,      R  =  (sum_i S_i S_i' + Lambda)^-1 D.

The variance is the sampling variance of one design,

    stochastic:     N / (N - 1) sum_i (psi_i - mean psi)^2  +  R' Lambda R,
    deterministic:  sum_i Var[phi(theta_i) | y_i] / N^2  +  D'R,

where R' Lambda R is the squared bias that the penalty implies if it is read as a prior (Wahba,
1983), and D'R holds that already.

Ours: to it are added the error in the size of the noise, errors that all units share, and common
shocks. The sum is scaled to Student's interval, and raised to a floor of lasting bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.curves import DESIGNS, Sources
from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.deconvolution.posterior import Posterior, posterior
from jaxhq.deconvolution.prior import (
    Likelihood,
    Prior,
    centred_basis,
    likelihood,
    penalty,
    unit_scores,
)
from jaxhq.deconvolution.sample import Standardised
from jaxhq.dependence.serial import bartlett
from jaxhq.kernels.normal import student_factor

# The step in the precision link for a numerical derivative.
LINK_STEP = 1e-3

# A function phi of a unit's coefficient, as its expectation (B, K + 1) given each component.
Feature = Callable[[Posterior], np.ndarray]


@dataclass(frozen=True)
class OfPrior:
    """A function of the prior alone, such as its density. As a `Feature`, it has p_i = 0."""

    derivative: np.ndarray  # (P + 2,) D

    def __call__(self, posterior: Posterior) -> np.ndarray:
        return np.broadcast_to(0.0, posterior.means.shape)


class AverageErrors(NamedTuple):
    """The errors in M averages."""

    covariances: dict[str, np.ndarray]  # (M, M) by design
    freedom: dict[str, np.ndarray]  # (M,) by design
    sources: Sources

    def std_errors(self, design: str) -> np.ndarray:
        return np.sqrt(np.diag(self.covariances[design]).clip(0))


class DeltaMethod:
    """What the errors of all averages share, computed once for a fitted prior."""

    def __init__(
        self, data: Standardised, noise: UnitNoise, prior: Prior, like: Likelihood
    ) -> None:
        sample, weights = data.sample, prior.weights
        self.data, self.noise = data, noise
        self.counts, self.units = sample.counts, float(sample.counts.sum())
        self.shares = self.counts / self.units  # (B,) of the units that are averaged
        self.posterior = posterior(sample, like, weights)
        self.basis = centred_basis(weights)  # (K, P)
        self.prior_scores = unit_scores(sample, like, prior)  # (B, P + 2)
        self.penalty = penalty(prior.smoothing)
        information = self.prior_scores.T * sample.counts @ self.prior_scores
        self.covariance = np.linalg.inv(information + np.diag(self.penalty))
        # The posterior after a step in a, and after one in b.
        self.link_steps = [
            posterior(sample, likelihood(sample, prior.link + LINK_STEP * axis), weights)
            for axis in np.eye(2)
        ]
        self.moves = self._summed_moves()
        # Only measured noise has a skewness.
        self.shifted = [] if noise.skewness is None else self._shifted(prior)

    def of_averages(
        self,
        features: Sequence[Feature],
        posterior_covariance: Callable[[np.ndarray], np.ndarray],
        squares: np.ndarray | bool = False,
    ) -> AverageErrors:
        """The errors in the averages over units of M `features`.

        `posterior_covariance` takes p (B, M), and gives sum_i Cov[phi(theta_i) | y_i] (M, M).
        `squares` (M,) marks the features that are, which leaves clusters fewer degrees of freedom.
        """
        units, count = self.units, len(features)
        parts = zip(*map(self._expectation_and_derivative, features), strict=True)
        p, derivative = (np.stack(part, axis=-1) for part in parts)
        response = self.covariance @ derivative  # (P + 2, M) R
        influence = p / units + self.prior_scores @ response  # (B, M) psi
        centred = influence - self.counts @ influence / units
        sandwich = centred.T * self.counts @ centred * units / (units - 1)
        sampling = {
            "stochastic": sandwich + response.T * self.penalty @ response,
            "deterministic": posterior_covariance(p) / units**2 + derivative.T @ response,
        }

        noise_model, floor = np.zeros((count, count)), np.zeros(count)
        by_period, shock_freedom = np.zeros((count, 0)), np.ones(count)
        if self.shifted:
            by_error, by_log_variance = self._sensitivities(features, influence, response)
            noise_model = self._noise_size(by_log_variance) + self._shared_errors(by_error)
            floor = self._lasting_bias(by_error, by_log_variance)
            if self.data.period_scores is not None:
                z = self._effect_of(self.data.period_scores, by_error)
                by_period, shock_freedom = self._common_shocks(z, self.counts @ by_error**2)

        covariances, freedom = {}, {}
        for design in DESIGNS:
            covariances[design], freedom[design] = as_reported(
                sampling[design] + noise_model, units - 1, by_period, shock_freedom, floor
            )
        return AverageErrors(covariances, freedom, Sources(self.data.bins, centred, by_period))

    def of_posterior_means(self) -> np.ndarray:
        """(B,) the variance of each E[theta_i | y_i], with D_i its derivative in the parameters:

            D_i' (sum_j S_j S_j' + Lambda)^-1 D_i      (Kass and Steffey, 1989).

        Ours: plus the error in the size of the noise, and the errors that all units share.
        """
        own, sample = self.posterior, self.data.sample
        means = own.average(own.means)
        by_component = own.probabilities * (own.means - means[:, None])
        by_link = [(other.average(other.means) - means) / LINK_STEP for other in self.link_steps]
        derivatives = np.column_stack([by_component[:, :-1] @ self.basis, *by_link])  # (B, P + 2)
        # More noise shrinks an estimate further, and also leaves the prior less variance.
        weights = self.counts / (1 + sample.variances) ** 2
        by_log_variance = (sample.values - means) / (1 + sample.variances)
        by_log_variance *= 1 + weights @ sample.variances / weights.sum()
        shared = self.data.shared_variance + (self.noise.log_error * by_log_variance) ** 2
        if self.moves is not None:
            shared += float((self._mean_move(self.moves) ** 2).sum())
        covariance = self._parameter_covariance()
        return np.einsum("bp,bp->b", derivatives @ covariance, derivatives) + shared

    def _parameter_covariance(self) -> np.ndarray:
        return self.covariance

    def _summed_moves(self) -> np.ndarray | None:
        """(B, P) how each part of an error that all units share moves a bin's sum."""
        moves, data = self.noise.moves, self.data
        return None if moves is None else moves(data.bins) / data.normal.scale

    def _mean_move(self, moves: np.ndarray) -> np.ndarray:
        return moves.sum(0) / self.units

    def _shifted(self, prior: Prior) -> list[tuple[Posterior, np.ndarray]]:
        """The posterior and the scores at y + sigma, and at y - sigma."""
        sample, found = self.data.sample, []
        for sign in (1, -1):
            moved = sample._replace(values=sample.values + sign * np.sqrt(sample.variances))
            there = likelihood(moved, prior.link)
            found.append((posterior(moved, there, prior.weights), unit_scores(moved, there, prior)))
        return found

    def _expectation_and_derivative(self, feature: Feature) -> tuple[np.ndarray, np.ndarray]:
        """p (B,) and D (P + 2,). In log g_k, p_i has the derivative P(k | y_i) (p_ik - p_i)."""
        if isinstance(feature, OfPrior):
            return np.zeros(len(self.counts)), feature.derivative
        shares, probabilities = self.shares, self.posterior.probabilities
        given_component = feature(self.posterior)
        p = self.posterior.average(given_component)
        by_component = shares @ (probabilities * given_component) - (shares * p) @ probabilities
        by_link = [
            shares @ (other.average(feature(other)) - p) / LINK_STEP for other in self.link_steps
        ]
        return p, np.concatenate([by_component[:-1] @ self.basis, by_link])

    def _sensitivities(
        self, features: Sequence[Feature], influence: np.ndarray, response: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How A moves with one unit's error (B, M), and with the log of all variances (M,):

        u_i  =  (psi(y_i + sigma_i) - psi(y_i - sigma_i)) / 2,
        G    =  sum_i (psi(y_i + sigma_i) + psi(y_i - sigma_i) - 2 psi(y_i)) / 2.
        """
        up, down = (
            np.column_stack([there.average(feature(there)) for feature in features]) / self.units
            + scores @ response
            for there, scores in self.shifted
        )
        return (up - down) / 2, self.counts @ (up + down - 2 * influence) / 2

    def _noise_size(self, by_log_variance: np.ndarray) -> np.ndarray:
        """(M, M) G G' times the variance of a log factor that all the sigma_i^2 share."""
        shift = self.noise.log_error * by_log_variance
        return np.outer(shift, shift)

    def _shared_errors(self, by_error: np.ndarray) -> np.ndarray | float:
        """(M, M) from errors that move every unit, as in pooled terms or in a removed bias."""
        if self.moves is None:
            return 0.0
        shifts = self._effect_of(self.moves, by_error)
        return shifts @ shifts.T

    def _lasting_bias(self, by_error: np.ndarray, by_log_variance: np.ndarray) -> np.ndarray:
        """(M,) the bias that more units do not shrink, |sum_i skewness_i u_i| / 2 + log_bias |G|.

        A t statistic's mean is off by half its error's skewness (Hall, 1992). That may add to the
        bias from estimated variances. The sum has the sign of G, so it adds up in a difference.
        """
        by_skewness = (self.counts * self.data.sample.skewness) @ by_error / 2
        return np.copysign(by_skewness, by_log_variance) + self.noise.log_bias * by_log_variance

    def _common_shocks(self, z: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each period's part (M, T) in what common shocks add, and its degrees of freedom (M,).

        With e_it period t's part in unit i's error, and z_t = sum_i u_i e_it / sigma_i, they add

            max(sum_t z_t^2 - sum_i u_i^2, 0):

        the variance clustered by period, less what is `counted` (M,) for independent units.
        """
        periods = self.noise.period_scores
        assert periods is not None
        total = clustered = (z**2).sum(1).clip(1e-300)
        # Satterthwaite's degrees of freedom. A normal score's fourth moment is 3 squared variances.
        shares = z**2 / clustered[:, None]
        freedom = np.minimum(3 / (shares**2).sum(1).clip(1e-12), periods.calendar) - 1
        if periods.window > 1:
            # The scores already carry a typical unit's persistence. Common shocks may have more.
            total = np.maximum(clustered, bartlett(z, periods.window) / periods.own_persistence)
            # The Bartlett window's equivalent degrees of freedom.
            freedom = np.minimum(freedom, 1.5 * periods.calendar / periods.window)
        added = (total - counted).clip(0)
        return z * np.sqrt(added / clustered)[:, None], freedom.clip(1)

    def _effect_of(self, errors: np.ndarray, by_error: np.ndarray) -> np.ndarray:
        """(M, J) sum_i u_i e_ij / sigma_i, for J `errors` (B, J) that are summed within bins."""
        sigma = np.sqrt(self.data.sample.variances)
        return (by_error / np.where(sigma > 0, sigma, 1)[:, None]).T @ errors


def as_reported(
    rest: np.ndarray,
    rest_freedom: np.ndarray | float,
    by_period: np.ndarray,
    shock_freedom: np.ndarray,
    floor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The whole covariance (M, M), from common shocks and the `rest`; and Satterthwaite's degrees,

        1 / (s^2 / shock_freedom + (1 - s)^2 / rest_freedom),

    where the shocks are a share s of the whole.
    """
    shocks = by_period @ by_period.T
    total = rest + shocks
    share = (np.diag(shocks) / np.diag(total).clip(1e-300)).clip(0, 1)
    freedom = 1 / (share**2 / shock_freedom + (1 - share) ** 2 / rest_freedom)
    return _with_floor(_as_student(total, freedom), floor), freedom


def _as_student(covariance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Scaled by Student's 97.5% point over the normal's. Results undo that for other levels."""
    ratio = student_factor(freedom)
    return covariance * np.outer(ratio, ratio)


def _with_floor(covariance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """With one more error, of the signs of `floor`, that lifts each standard error to its size."""
    lacking = np.sign(floor) * np.sqrt((floor**2 - np.diag(covariance)).clip(0))
    return covariance + np.outer(lacking, lacking)

"""The correlation between two terms' coefficients, under each correction.

With d_i a unit's two estimates less their means, it is that of the covariance C = Σ_i w_i P_i:

    no correction              P_i = d_i d_i′
    analytic, deconvolution    P_i = d_i d_i′ - V_i,    with the noise V_i of `PairNoise`
    jackknife                  P_i = 2 d_i d_i′ less the same of the halves, as for a variance

The w_i are the units' shares. Ours: lest a few short units swamp the rest, deconvolution divides
them by (1 + v_i1 / s_1²)(1 + v_i2 / s_2²), for the estimates' robust variances s² and the noise v_i
that the unit's regressors imply. Under correlation over time it takes

    P_i = (1 - λ) (d_i d_i′ - V_i) + λ (a_i b_i′ - c_i),      λ = τ² / (τ² + σ²),

where σ² is the variance of the gap between the two measures, and τ² the squared error that
`tuning.MODEL_ERROR` allows the model's V. So the halves decide unless they say little.

Unit i's influence is w_i tr(A (P_i - C)), with the A of `statistics/correlation.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxhq import tuning
from jaxhq.advice import argument, either, spell, with_draws
from jaxhq.bootstrap.job import Job
from jaxhq.corrections.correction import JACKKNIFE, Correction
from jaxhq.deconvolution.covariance import PairNoise
from jaxhq.errors import InputError
from jaxhq.kernels.normal import TWO_SIDED, median_and_sd, student_factor
from jaxhq.statistics.correlation import (
    along,
    correlation,
    gradient,
    products,
)


@dataclass(frozen=True, kw_only=True)
class PairFit:
    """One correlation. Where a variance is not there, it is NaN and has no errors."""

    places: tuple[int, int]  # of its terms
    differ: np.ndarray  # (2,) whether the units clearly do, in each term
    estimate: float = np.nan  # which may lie beyond ±1
    bias: float = 0.0  # from noise, where nothing corrects it
    std_errors: dict[str, float]  # by design, without Student's factor
    freedom: dict[str, float]  # by design
    slope: np.ndarray  # (2, 2) A
    noise: np.ndarray  # (N,) tr(A V_i)
    moves: np.ndarray  # (J,) how far each error of the pooled terms moves it
    # The parts of its error that another group's may share: by cluster or unit, and by period.
    by_cluster: np.ndarray
    by_period: np.ndarray

    @property
    def bias_in_std_errors(self) -> float:
        """Beside the smaller of the two designs'."""
        least = min(self.std_errors.values())
        return abs(self.bias) / least if least > 1e-12 else 0.0

    def reach(self, design: str) -> float:
        """The standard error at which the normal 95% interval is Student's."""
        return float(self.std_errors[design] * student_factor(self.freedom[design]))


def fit_pairs(job: Job, correction: Correction) -> list[PairFit]:
    """For each pair of the job's terms."""
    if len(job.fits.units) < 3:
        raise InputError(
            "Two units always have a correlation of ±1. Add units, or take it out of "
            f"{argument('moments')}."
        )
    if correction.name and not (correction.needs_halves or job.fits.linear):
        raise _no_covariances(job, correction)
    if job.scheme.common and not (job.fits.linear or is_bootstrapped(job, correction)):
        raise InputError(
            f"With {argument('cluster')} or {argument('unit_weights')}, a correlation allows for "
            f"common shocks with least squares only. Leave those out, or use "
            f"{spell({'first_step': 'ols'})}."
        )
    pairs = combinations(range(len(job.fits.terms)), 2)
    return [_Pair(job, correction, places).fit() for places in pairs]


def is_bootstrapped(job: Job, correction: Correction) -> bool:
    """Otherwise the errors come from the units' influence, and any draws are normal."""
    alike = job.fits.unit_weights is None and job.fits.clusters is None
    return bool(job.draws and correction.draws_periods and alike)


def _no_covariances(job: Job, correction: Correction) -> InputError:
    source, cure = either("hq.Estimates", "--estimates"), "Give the raw data with a formula"
    if job.fits.raw_data:
        source, cure = "this first step", f"Use {spell(with_draws(JACKKNIFE, job.draws))}"
    plain = either("correction and auto", "--correction and --auto")
    return InputError(
        f"To take the noise out of a correlation, {correction.title} needs the covariance of two "
        f"terms' errors within each unit, which {source} does not give. {cure}; or leave out "
        f"{plain}, for the correlation of the estimates as they are; or take it out of "
        f"{argument('moments')}."
    )


class _Pair:
    """Two terms' N units. The attributes are those of the formulas at the top of this file."""

    def __init__(self, job: Job, correction: Correction, places: tuple[int, int]) -> None:
        fits, units = job.fits, len(job.fits.units)
        self.job, self.correction, self.places = job, correction, places
        self.terms, self.fitted = list(places), not correction.draws_periods
        self.noise = PairNoise(fits.rows, places) if fits.linear else None
        self.bins = np.arange(units) if fits.clusters is None else fits.clusters
        self.shares = np.ones(units) if fits.unit_weights is None else fits.unit_weights
        self.shares = self.shares / self.shares.sum()
        self.weights = self._by_precision() if self.fitted else self.shares
        self.gaps = self._centred(fits.values[self.terms].T)  # d
        self.raw = products(self.gaps, self.gaps)
        self.total = self._mean(self.raw)
        # V. Without rows only its diagonal is known.
        self.errors = fits.std_errors[self.terms].T[..., None] ** 2 * np.eye(2)
        if self.noise is not None:
            self.errors = self.noise.hc2
        self.of_mean, self.model = self._of_mean(), None
        if self.noise is not None and job.scheme.serial:
            self.model = self.noise.under_model(job.dependence.replication)
            # The model is of a unit's whole error, and so of the part that all units share too.
            sizes = np.diag(self._mean(self.errors)).clip(1e-300)
            self.unshared = 1 - np.mean(np.diag(self.of_mean) / sizes)
            self.errors = self.errors + self.unshared * self.model.added
        self.trust = np.zeros(units)  # λ
        self.from_halves = np.zeros((units, 2, 2))  # what the halves add to P

    def fit(self) -> PairFit:
        sds = np.sqrt(np.diag(self.total))
        varies = sds > 1e-12 * np.abs(self.job.fits.values[self.terms]).max(1)  # beyond rounding
        if not varies.all():
            return self._blank(varies)
        summands = self._summands()
        covariance = self._mean(summands)
        if not (differ := self._differ(summands, covariance)).all():
            return self._blank(differ)

        slope, rho = gradient(covariance), correlation(covariance)
        slopes = 2 * self.weights[:, None] * self.gaps @ slope  # (N, 2) in each unit's estimates
        by_cluster = self._by_cluster(along(slope, summands - covariance))
        moves = np.zeros(0)
        if (effects := self.job.fits.pooled) is not None:
            moves = np.sum([*map(effects.total_move, self.places, slopes.T)], axis=0)
        by_period, shocks = self._common_shocks(slope, slopes)
        shared = moves @ moves + shocks + self._model_error(slope)
        # Fixing the units can only take some of the variance away.
        of_units = by_cluster @ by_cluster
        of_noise = min(self._noise_alone(slope, slopes, rho), of_units)
        sampling = {"stochastic": of_units, "deterministic": of_noise}
        parts = [(shocks, _freedom(by_period))]
        return PairFit(
            places=self.places,
            differ=differ,
            estimate=rho,
            bias=0.0 if self.correction.name else self._bias(),
            std_errors={design: np.sqrt(own + shared) for design, own in sampling.items()},
            freedom={
                design: _satterthwaite(own + shared, [(own, _freedom(by_cluster)), *parts])
                for design, own in sampling.items()
            },
            slope=slope,
            noise=along(slope, self.errors - self.of_mean * self.job.scheme.common),
            moves=moves,
            by_cluster=by_cluster,
            by_period=by_period,
        )

    def _blank(self, differ: np.ndarray) -> PairFit:
        none, unknown = np.zeros(0), dict.fromkeys(("stochastic", "deterministic"), np.nan)
        return PairFit(
            places=self.places,
            differ=differ,
            std_errors=unknown,
            freedom=unknown,
            slope=np.zeros((2, 2)),
            noise=np.zeros(len(self.gaps)),
            moves=none,
            by_cluster=none,
            by_period=none,
        )

    def _mean(self, each: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, each, 1)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - self._mean(values)

    def _by_precision(self) -> np.ndarray:
        """(N,) w. They must not follow a unit's errors, as a derived term's own noise would."""
        fits, weights = self.job.fits, self.shares
        assert self.noise is not None
        for place, factors in zip(self.places, self.noise.variance_factors.T, strict=True):
            if fits.terms[place] in fits.sizes.get("derived", ()):
                factors = 1 / fits.lengths
            _, sd = median_and_sd(fits.values[place])
            typical = (np.median(fits.std_errors[place]) / (sd or np.inf)) ** 2
            signal = self.job.signal  # which knows what correlation over time adds to the noise
            typical *= max(signal.noise[place, 0] / (signal.mean_squared_error[place, 0] or 1), 1)
            weights = weights / (1 + typical * factors / (np.median(factors) or 1))
        return weights / weights.sum()

    def _of_mean(self) -> np.ndarray:
        """(2, 2) the noise in the units' mean, which centring takes out of every d_i."""
        if self.job.scheme.common and self.noise is not None:
            return self.noise.of_mean(self.weights)
        return np.tensordot(self.weights**2, self.errors, 1)

    def _summands(self) -> np.ndarray:
        """P (N, 2, 2)."""
        if not self.correction.name:
            return self.raw
        if self.correction.needs_halves:
            halves = self.job.fits.halves
            assert halves is not None
            first, second = (self._centred(own[self.terms].T) for own in halves[:2])
            of_halves = halves.first_share * products(first, first)
            of_halves += (1 - halves.first_share) * products(second, second)
            self.from_halves = self.raw - of_halves
            return self.raw + self.from_halves
        summands, model = self.raw - self.errors + self.of_mean, self.model
        if model is None or not (halved := np.isfinite(model.ratios)).any():
            return summands
        # A unit whose halves are noisier than most counts for that much less in them.
        counts = np.minimum(np.median(model.ratios[halved]) / model.ratios, 1) ** 2
        moves = model.moves - np.average(model.moves, 0, self.weights * counts)
        first, second = (self.gaps + moves[:, half] for half in range(2))
        lasting = products(first, second) - self.unshared * model.across_cut
        self.from_halves = counts[:, None, None] * (lasting - summands)
        slope = gradient(self.total)
        gap = self._by_cluster(along(slope, self.from_halves - self._mean(self.from_halves)))
        allowed = self._allowed_error(slope, counts)
        variance = gap @ gap + self._shocks_in_halves() * self._quadratic_shocks(slope)
        trust = allowed / (allowed + variance) if allowed else 0.0
        self.trust, self.from_halves = trust * counts, trust * self.from_halves
        return summands + self.from_halves

    def _allowed_error(self, slope: np.ndarray, shares: np.ndarray) -> float:
        """τ², for those `shares` (N,) of the model's noise. Each of its axes may be off alone."""
        turned = slope @ self._mean(shares[:, None, None] * self.errors)
        return float(tuning.MODEL_ERROR**2 * np.trace(turned @ turned))

    def _model_error(self, slope: np.ndarray) -> float:
        """The variance from the model's V, and from its c, as far as each is used."""
        if self.model is None or not self.fitted:
            return 0.0
        cut = along(slope, self._mean(self.trust[:, None, None] * self.model.across_cut))
        return self._allowed_error(slope, 1 - self.trust) + (tuning.CORRECTION_ERROR * cut) ** 2

    def _differ(self, summands: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """(2,) whether each variance lies beyond the error that it would have if all were noise.

        That error is the variance's own, times the share of noise in the estimates' variance.
        """
        differ = np.diag(covariance) > 0
        for term in np.flatnonzero(differ) if self.correction.name else ():
            slope = np.diag(np.eye(2)[term])
            sampling = self._by_cluster(along(slope, summands - covariance))
            variance = sampling @ sampling + self._quadratic_shocks(slope)
            noise = np.clip(1 - covariance[term, term] / self.total[term, term], 0, 1)
            differ[term] = covariance[term, term] > TWO_SIDED * noise * np.sqrt(variance)
        return differ

    def _by_cluster(self, influence: np.ndarray) -> np.ndarray:
        """(G,) the sums of w times the `influence` (N,), each as if its cluster were left out."""
        sums, shares = (np.bincount(self.bins, self.weights * own) for own in (influence, 1))
        return sums / (1 - shares).clip(1e-12)

    def _noise_alone(self, slope: np.ndarray, slopes: np.ndarray, rho: float) -> float:
        """The variance with fixed units. For true gaps θ and normal noise, a unit adds

            4 θ′AVAθ + 2 tr(AVAV)

        times w², where θθ′ is estimated by dd′ - V. To that come the error in V itself, the halves'
        own noise, and that of weights which differ from the units' shares.
        """
        halves = self._by_cluster(along(slope, self.from_halves - self._mean(self.from_halves)))
        if self.noise is None:  # the errors' correlations are not known, so take the worst
            sds = (np.abs(slopes) * np.sqrt(np.diagonal(self.errors, 0, 1, 2))).sum(1)
            return float((np.bincount(self.bins, sds) ** 2).sum() + halves @ halves)
        fits, turned = self.job.fits, self.weights[:, None, None] * slope @ self.errors
        squares = 2 * (turned * turned.mT).sum((1, 2))
        own = np.einsum("nj,njk,nk->", slopes, self.errors, slopes)
        variance = max(own - 2 * squares.sum(), 0) + squares.sum()
        if self.correction.name and not self.correction.needs_halves:
            variance += squares @ (1 / (fits.lengths - fits.regressors))
        variance += halves @ halves
        variance += (1 - min(rho**2, 1)) ** 2 * ((self.weights - self.shares) ** 2).sum()
        if fits.clusters is not None:
            together = (self.noise.linear_part(slopes, fits.clusters) ** 2).sum()
            variance += self._beyond_own(together, slopes)
        return float(variance)

    def _beyond_own(self, clustered: float, slopes: np.ndarray) -> float:
        """How far a `clustered` variance exceeds that of independent units, at the size of V."""
        assert self.noise is not None
        own, under_model = (
            np.einsum("nj,njk,nk->", slopes, errors, slopes)
            for errors in (self.noise.hc2, self.errors)
        )
        return float(max(clustered - own, 0) * under_model / own) if own else 0.0

    def _common_shocks(self, slope: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float]:
        """Each period's part in the error, and the variance that common shocks add.

        The parts come from the estimates, which hold the noise. So their squares count the
        quadratic part of that variance twice. A period's own square is no error, as V takes it off.
        """
        if self.noise is None or not self.job.scheme.common:
            return np.zeros(0), 0.0
        (by_period,) = self.noise.linear_part(slopes, np.zeros(len(slopes), int))
        by_period = by_period - 2 * self.noise.own_squares(slope, self.weights)
        quadratic = self._quadratic_shocks(slope)
        linear = max(self._beyond_own(by_period @ by_period, slopes) - 2 * quadratic, 0)
        in_halves = self._mean(self.trust) ** 2 * (self._shocks_in_halves() - 1)
        variance = linear + quadratic * (1 + in_halves)
        return by_period * np.sqrt(variance / (by_period @ by_period or 1)), variance

    def _quadratic_shocks(self, slope: np.ndarray) -> float:
        """What they add to the variance of the noise's own part in C, Σ_i w_i e_i′ A e_i.

        For normal errors it is at most 2 r² tr(AVAV), with r² the mean squared correlation of two
        units. The scores tell if it is less, but take correlation over time for shocks too.
        """
        if self.noise is None or not self.job.scheme.common:
            return 0.0
        noise, hc2 = self._mean(self.errors), self._mean(self.noise.hc2)
        seen = self.noise.quadratic_part(slope, self.weights)
        seen *= np.prod(np.diag(noise) / np.diag(hc2).clip(1e-300))
        if self.job.dynamic:  # whose residuals are not those that r² expects
            return seen
        most = 2 * np.trace(slope @ noise @ slope @ noise)
        return min(seen, self.job.dependence.tests.squared_correlation * most)

    def _shocks_in_halves(self) -> float:
        """Var(e_a e_b) / Var(e²), which is v_a v_b / (2 v²) for normal errors."""
        if self.model is None or not (halved := np.isfinite(self.model.ratios)).any():
            return 1.0
        return max(float(np.median(self.model.ratios[halved])) ** 2 / 2, 1)

    def _bias(self) -> float:
        """The raw correlation less that without noise; at worst, if V₁₂ is not known."""
        signal = self.job.signal.select_terms(np.array(self.terms))
        roots = np.sqrt(signal.noise / signal.mean_squared_error.clip(1e-300))
        candidates = [self._mean(self.errors)]
        if self.noise is None:
            most = self.shares @ self.job.fits.std_errors[self.terms].prod(0) * (1 - np.eye(2))
            candidates = [candidates[0] + most, candidates[0] - most]
        raw, biases = correlation(self.total), []
        for noise in candidates:
            net = self.total - noise * roots * roots.T
            # With no variance left, all of the correlation is that of the noise.
            biases.append(raw - np.clip(correlation(net), -1, 1) if min(np.diag(net)) > 0 else raw)
        return float(max(biases, key=abs))


def _freedom(parts: np.ndarray) -> float:
    """Satterthwaite's for the sum of the squared `parts` (G,), from how unequal they are."""
    squares = parts[parts != 0] ** 2
    if len(squares) < 2:
        return 1.0
    squares = squares / squares.mean()
    return float(np.clip(2 * len(squares) / max(squares.var(), 1e-12), 1, len(squares) - 1))


def _satterthwaite(variance: float, parts: Sequence[tuple[float, float]]) -> float:
    """The freedom of a `variance`, some `parts` of which are estimated with their own."""
    inverse = sum((part / (variance or 1)) ** 2 / freedom for part, freedom in parts)
    return 1 / max(inverse, 1e-9)

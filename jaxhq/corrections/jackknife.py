"""The half-panel jackknife (Dhaene and Jochmans, 2015; Okui and Yanagi, 2019).

Half of the periods give about twice the bias, so twice the statistic less that of the halves has
almost none. With m₁ = T // 2 rows in the first half and m₂ in the second,

    s_corrected = 2 s - (m₁ s₁ + m₂ s₂) / T.

Ours: in an unbalanced panel, the weights are the halves' shares of all rows.

It overcorrects where regressors trend or K nears T / 2, and does not cure an unbounded density.
"""

from functools import partial

import numpy as np

from jaxhq.advice import Check, either, spell
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import check_plug_in
from jaxhq.bootstrap.second_step import bootstrap, evaluate
from jaxhq.bootstrap.weighted import WeightedErrors, weighted_errors
from jaxhq.checks.yardstick import named
from jaxhq.corrections.correction import (
    DECONVOLUTION,
    Corrected,
    Correction,
    Request,
    bias_with,
    to_deconvolution,
)
from jaxhq.corrections.deconvolution import forecasts
from jaxhq.errors import InputError
from jaxhq.first_step.fits import UnitFits
from jaxhq.statistics.statistic import Curve, Statistic, errors_of_means

LARGEST_GAP = 16.0  # a squared gap between the halves counts for this many variances at most


class Jackknife(Correction):
    name = "jackknife"
    title = "the jackknife"
    needs_halves = True

    def designs(self, request: Request) -> tuple[str, ...]:
        if not request.raw_data:
            cure = f"{spell(DECONVOLUTION)}, or the analytic correction"
            raise InputError(
                f"The jackknife needs raw data. With {either('hq.Estimates', '--estimates')}, use "
                f"{cure}."
            )
        check_plug_in(request.resampling, request.draws)
        if not request.draws:
            cure = f"its bootstrap, with {spell({'draws': 999})}, say"
            return request.stochastic_only(f"The jackknife with {spell({'draws': 0})}", cure)
        return request.designs

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        combine = partial(jackknifed, job.fits)
        estimate = combine(evaluate(job, statistic))
        replicates, std_errors, freedom = WeightedErrors({}, {}, {})
        if job.weighting is not None:
            replicates, std_errors, freedom = weighted_errors(job, statistic, estimate, combine)
        elif job.draws:
            replicates = bootstrap(job, statistic, estimate, combine=combine)
        else:
            influence = statistic.influence(job.fits.with_halves())
            errors = errors_of_means(lambda q: combine(influence(q)), estimate.shape[1])
            std_errors = {"stochastic": errors}

        left, ratios = _bias(job, statistic)
        bias = bias_with(job, to_deconvolution(job), left)
        note = "Corrected by the half-panel jackknife."
        if "deterministic" in job.designs:
            note += " Its deterministic intervals rest on simulation."
        return Corrected(
            estimate=estimate,
            bias=bias._replace(causes=_short_halves(job, ratios)),
            replicates=replicates,
            std_errors=std_errors,
            freedom=freedom,
            notes=[note],
            facts={"noise_of_halves": ratios},
        )

    def noise_removed(self, job: Job) -> np.ndarray:
        return np.array([found.jackknifed for found in job.dependence.replication])


def jackknifed(fits: UnitFits, rows: np.ndarray) -> np.ndarray:
    """(..., M, Q) from `rows` (..., 3 M, Q), which hold the whole and then the two halves."""
    assert fits.halves is not None
    whole, first, second = np.split(rows, 3, axis=-2)
    share = fits.halves.first_share
    return 2 * whole - share * first - (1 - share) * second


def _bias(job: Job, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
    """The size of the jackknife's own error (M, Q), and the halves' typical noise (M,).

    The error is that under the deconvolved distribution. The noise is a variance over the whole's.
    """
    left, typical = [], []
    for term, forecast in enumerate(forecasts(job)):
        variances = forecast.variances
        ratios = _variance_ratios(job, term, variances)
        typical.append(np.median(ratios.mean(0)))
        if isinstance(statistic, Curve):
            # A bias that varies with the coefficient stretches the estimates, and a half's doubly.
            slope = float(job.dependence.bias.slope[term]) if job.dynamic else 0.0
            halves = [forecast.distribution(factors, 1 + slope) for factors in ratios]
            cdfs = [forecast.distribution(0, 1 - slope), forecast.distribution(1), *halves]
            true, *noisy = (statistic.of_known(cdf, term) for cdf in cdfs)
            error, uncorrected = jackknifed(job.fits, np.stack(noisy))[0] - true, noisy[0] - true
        else:  # noise leaves the mean alone, and adds its own mean to the variance
            added = np.stack([variances, *(ratios * variances)]) * forecast.unit_weights
            added = added.mean(1, keepdims=True)
            error, uncorrected = np.append(0, jackknifed(job.fits, added)), np.append(0, added[0])
        # Under correlation over time, the halves' gap leaves the whole's own noise in doubt.
        left.append(np.hypot(error, forecast.serial_error * uncorrected))
    # Of a unit's own bias, a / T + b / T², the jackknife leaves -2 b / T². Say that b is a.
    own = np.abs(job.dependence.bias.size[:, None]) * statistic.shift(job.signal)
    return np.stack(left) + 2 * own * np.mean(1 / job.fits.lengths), np.array(typical)


def _variance_ratios(job: Job, term: int, variances: np.ndarray) -> np.ndarray:
    """(2, N) each half's noise variance over the whole's `variances` (N,). The jackknife assumes 2.

    For least squares it follows from the unit's regressors: half of a trend gives about 8. The
    gaps between the two halves' estimates then correct it, as far as they differ beyond chance.
    That takes in errors that are correlated over time, and coefficients that drift.
    """
    fits, halves = job.fits, job.fits.halves
    assert halves is not None
    ratios = halves.variance_ratios[:, term]
    if job.dynamic:  # a lagged outcome is itself noisy, so only the degrees of freedom are counted
        freedom = fits.lengths - fits.regressors
        ratios = np.tile(freedom / (freedom - fits.lengths / 2).clip(0.5), (2, 1))

    expected = ratios.sum(0) * variances
    common = job.scheme.common or job.dependence.scores.shared[term] > 0
    if common or (expected > 0).sum() < 2:  # under common shocks, the units' gaps err together
        return ratios
    gaps = (halves.first[term] - halves.second[term])[expected > 0]
    squares = np.minimum((gaps - np.median(gaps)) ** 2 / expected[expected > 0], LARGEST_GAP)
    mean, margin = squares.mean(), 2 * max(squares.std(), np.sqrt(2)) / np.sqrt(len(squares))
    return ratios * np.clip(1, mean - margin, mean + margin)


def _short_halves(job: Job, typical: np.ndarray) -> list[Check]:
    if not (flagged := typical > 3).any():
        return []
    message = (
        f"For {named(job.fits.terms, flagged)}, half of a unit's periods give up to "
        f"{typical.max():.1f} times the noise's variance, where the jackknife assumes 2. It "
        "overcorrects, as it does where regressors trend or terms are many."
    )
    return [Check("short_halves", False, message, note=True)]


CORRECTION = Jackknife()

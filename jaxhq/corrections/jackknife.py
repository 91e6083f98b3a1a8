"""The half-panel jackknife (Dhaene and Jochmans, 2015; Okui and Yanagi, 2019).

Half of the periods give about twice the bias, so twice the statistic less that of the halves has
almost none.
"""

from functools import partial

import numpy as np

from jaxhq.advice import Check, spell
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import check_plug_in
from jaxhq.bootstrap.second_step import bootstrap, evaluate, mean_errors
from jaxhq.checks.exposure import named
from jaxhq.corrections import remedies
from jaxhq.corrections.correction import Corrected, Correction, Request
from jaxhq.corrections.halves import noise_of_halves
from jaxhq.corrections.laws import forecasts
from jaxhq.errors import InputError
from jaxhq.first_step.fits import UnitFits
from jaxhq.statistics.curve import Curve
from jaxhq.statistics.statistic import Statistic


class Jackknife(Correction):
    name = "jackknife"
    title = "the jackknife"
    needs_halves = True

    def designs(self, request: Request) -> tuple[str, ...]:
        if not request.raw_data:
            cure = f"{spell(remedies.DECONVOLUTION)}, or the analytic correction"
            raise InputError(f"The jackknife needs raw data. With hq.Estimates, use {cure}.")
        check_plug_in(request.resampling, request.draws)
        if not request.draws:
            cure = "its bootstrap, with draws=999, say"
            return request.stochastic_only("The jackknife with draws=0", cure)
        return request.designs

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        combine = partial(_combine, job.fits)
        estimate = combine(evaluate(job, statistic))
        replicates, std_errors = {}, {}
        if job.draws:
            replicates = bootstrap(job, statistic, estimate, combine=combine)
        else:
            influence = statistic.influence(job)
            errors = mean_errors(lambda q: combine(influence(q)), estimate.shape[1])
            std_errors = {"stochastic": errors}

        left, noisier = _bias(job, statistic)
        bias = remedies.bias_with(remedies.deconvolution(job), left)
        note = "Corrected by the half-panel jackknife."
        if "deterministic" in job.designs:
            note += " Its deterministic intervals rest on simulation."
        return Corrected(
            estimate=estimate,
            bias=bias._replace(causes=_short_halves(job, noisier)),
            replicates=replicates,
            std_errors=std_errors,
            notes=[note],
            facts={"noise_of_halves": noisier},
        )

    def noise_removed(self, job: Job) -> np.ndarray:
        return np.array([found.jackknifed for found in job.replication])


def _combine(fits: UnitFits, rows: np.ndarray) -> np.ndarray:
    """(..., M, Q) from `rows` (..., 3 M, Q), which hold the whole and then the two halves."""
    assert fits.halves is not None
    whole, first, second = np.split(rows, 3, axis=-2)
    share = fits.halves.first_share
    return np.asarray(2 * whole - share * first - (1 - share) * second)


def _bias(job: Job, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
    """The size of the jackknife's own error (M, Q), and the halves' typical noise (M,).

    The error is that under the deconvolved law. The noise is a variance over the whole's.
    """
    left, typical = [], []
    for term, forecast in enumerate(forecasts(job)):
        variances = forecast.variances
        noisier = noise_of_halves(job, term, variances)
        typical.append(np.median(noisier.mean(0)))
        if isinstance(statistic, Curve):
            # A bias that varies with the coefficient stretches the law, and a half's twice as much.
            slope = float(job.unit_bias.slope[term]) if job.unit_bias and job.dynamic else 0.0
            halves = [forecast.distribution(factors, 1 + slope) for factors in noisier]
            spreads = [forecast.distribution(0, 1 - slope), forecast.distribution(1), *halves]
            true, *noisy = (statistic.of_spread(spread, term) for spread in spreads)
            error, uncorrected = _combine(job.fits, np.stack(noisy))[0] - true, noisy[0] - true
        else:  # noise leaves the mean alone, and adds its own mean to the variance
            added = np.stack([variances, *(noisier * variances)]).mean(1, keepdims=True)
            error, uncorrected = np.append(0, _combine(job.fits, added)), np.append(0, added[0])
        # Under correlation over time, the halves' gap leaves the whole's own noise in doubt.
        left.append(np.hypot(error, forecast.serial_error * uncorrected))
    size = np.stack(left)
    if job.unit_bias is not None:
        # Of a unit's own bias, a / T + b / T², the jackknife leaves -2 b / T². Say that b is a.
        own = np.abs(job.unit_bias.size[:, None]) * statistic.shift(job)
        size += 2 * own * np.mean(1 / job.fits.lengths)
    return size, np.array(typical)


def _short_halves(job: Job, typical: np.ndarray) -> list[Check]:
    if not (flagged := typical > 3).any():
        return []
    message = (
        f"For {named(job.fits.terms, flagged)}, half of a unit's periods give up to "
        f"{typical.max():.1f} times the noise's variance, where the jackknife assumes 2. It "
        "overcorrects, as it does where regressors trend or terms are many."
    )
    return [Check("short_halves", False, message)]


CORRECTION = Jackknife()

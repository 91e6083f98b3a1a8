"""Deconvolution: statistics of the distribution that best explains the noisy estimates.

It refits nothing. Its standard errors come from the fitted model, and its replicates, which
serve uniform bands, are normal draws with the model's covariance. The method is in
`jaxhq.deconvolution`; this file gives it a job's noise, for `hq.shrink` and the checks too.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxhq import tuning
from jaxhq.advice import spell
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.checks import correlation, first_step, shape
from jaxhq.corrections.correction import (
    JACKKNIFE,
    Corrected,
    Correction,
    Request,
)
from jaxhq.deconvolution import (
    Deconvolved,
    FittedDistribution,
    UnitNoise,
    fit_distribution,
    given_noise,
    measured_noise,
)
from jaxhq.deconvolution.curves import joint_deviations
from jaxhq.deconvolution.forecast import Forecast
from jaxhq.errors import InputError
from jaxhq.limits import require_memory
from jaxhq.statistics.mean_and_variance import MEAN, VARIANCE
from jaxhq.statistics.statistic import Statistic

DENSITY_POINTS = 201
ERROR_EVERY = 5  # points of the density; its standard errors are interpolated between them
# The bytes that one term's fit holds: arrays of bins by components, and some of all the units.
FIT_BYTES, BYTES_A_UNIT = 60_000_000, 200
# With more values of the regressors, the passes over them outlast the fit of a prior. The threads
# then share each pass, and not the terms.
MANY_VALUES = 2**23

Value = TypeVar("Value")


class _Term(NamedTuple):
    """What is kept of one term's distribution."""

    answer: Deconvolved
    density: np.ndarray  # (3, P) points, the density at each, and its standard error
    findings: shape.TermFindings


class Deconvolution(Correction):
    name = title = "deconvolution"
    draws_periods = False

    def designs(self, request: Request) -> tuple[str, ...]:
        cure = f"Use {spell(JACKKNIFE)}."
        if request.first_step.biased:
            raise InputError(
                f"Deconvolution requires unbiased unit estimates, and "
                f'"{request.first_step.name}" is biased. {cure}'
            )
        if not request.first_step.linear and request.resampling.common:
            raise InputError(
                f"Deconvolution allows for common shocks with least squares only. {cure}"
            )
        return request.designs

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        terms = _fit_each_term(job, job.scheme, partial(_deconvolve, job, statistic))
        answers = [term.answer for term in terms]
        estimate = np.stack([answer.estimate for answer in answers])
        unresolved = [np.any([a.unresolved[d] for d in job.designs], axis=0) for a in answers]
        findings, std_errors = [term.findings for term in terms], _std_errors(job, answers)
        notes = [
            "Corrected by deconvolution, which takes the distribution of the true coefficients as "
            "smooth. These intervals rest on simulation.",
            *noise_notes(job),
        ]
        if job.engine.checkpoint and job.fits.linear:
            job.engine.remark("Deconvolution refits nothing, so it writes no checkpoint.")
        return Corrected(
            estimate=estimate,
            bias=None,
            replicates=_replicates(job, answers) if job.draws else {},
            std_errors=std_errors,
            freedom={d: np.stack([a.freedom[d] for a in answers]) for d in job.designs},
            interval="normal",
            notes=notes,
            checks=[
                *shape.not_converged(job, [f.converged for f in findings]),
                *first_step.curved_terms(job, statistic.shift(job.signal), std_errors),
            ],
            density=np.stack([term.density for term in terms]),
            answers=answers,
            resolution=shape.Resolution(np.stack(unresolved), findings),
            with_dependence=_with_dependence(job, statistic),
        )

    def noise_from_halves(self, job: Job) -> bool:
        return job.scheme.serial and job.fits.linear

    def noise_removed(self, job: Job) -> np.ndarray:
        if self.noise_from_halves(job):
            return np.array([found.factor for found in job.dependence.replication])
        return super().noise_removed(job)

    def with_pooled_error(self, job: Job, statistic: Statistic, corrected: Corrected) -> Corrected:
        return corrected  # its standard errors hold their error already

    def joined(self, jobs: list[Job], groups: list[Corrected], of_periods: bool) -> list[Corrected]:
        job = jobs[0]
        replicates = [{d: rows.copy() for d, rows in own.replicates.items()} for own in groups]
        for design in replicates[0]:
            for place, term in enumerate(job.fits.terms):
                answers, rng = [own.answers[place] for own in groups], _stream(job, design, term)
                drawn = joint_deviations(answers, design, job.draws, rng, same_units=of_periods)
                for rows, answer, deviations in zip(replicates, answers, drawn, strict=True):
                    rows[design][:, place] = answer.estimate + deviations
        return [replace(own, replicates=rows) for own, rows in zip(groups, replicates, strict=True)]


def _deconvolve(job: Job, statistic: Statistic, fitted: FittedDistribution, term: int) -> _Term:
    answer = statistic.deconvolved(fitted, term)
    low, high = np.quantile(job.fits.ordered[term], [0.01, 0.99])
    margin = 0.1 * (high - low) or 1.0
    points = np.linspace(low - margin, high + margin, DENSITY_POINTS)
    unresolved = any(answer.unresolved[design].any() for design in job.designs)
    known = _still_known(job, fitted) if unresolved else ()
    findings = shape.TermFindings(fitted.converged, fitted.misfits, *known)
    knots = points[::ERROR_EVERY]
    errors = np.interp(points, knots, fitted.density_errors(knots))
    return _Term(answer, np.stack([points, fitted.density(points), errors]), findings)


def _still_known(job: Job, fitted: FittedDistribution) -> tuple[float, float, bool]:
    """The mean, its standard error, and whether the units clearly differ."""
    moments = fitted.moments()
    variance, of_variance = (
        moments.estimate[VARIANCE],
        moments.std_errors["deterministic"][VARIANCE],
    )
    differ = variance > 2 * of_variance and fitted.normal.variance_z > 2
    mean, error = moments.estimate[MEAN], moments.std_errors[job.designs[0]][MEAN]
    return float(mean), float(error), bool(differ)


def _std_errors(job: Job, answers: list[Deconvolved]) -> dict[str, np.ndarray]:
    return {design: np.stack([a.std_errors[design] for a in answers]) for design in job.designs}


def _replicates(job: Job, answers: list[Deconvolved]) -> dict[str, np.ndarray]:
    """(B, M, Q) by design."""
    shape = (job.draws, len(answers), len(answers[0].estimate))
    require_memory(
        3 * 8 * len(job.designs) * np.prod(shape, dtype=float),
        f"The replicates of {job.draws:,} draws",
        "Ask for fewer draws, quantiles or terms.",
    )
    job.fits.passes.on_cpu.note("normal draws")
    replicates = {design: np.empty(shape) for design in job.designs}
    for design, rows in replicates.items():
        for place, (term, answer) in enumerate(zip(job.fits.terms, answers, strict=True)):
            deviations = answer.deviations(design, job.draws, _stream(job, design, term))
            rows[:, place] = answer.estimate + deviations
    return replicates


def _stream(job: Job, design: str, term: str) -> np.random.Generator:
    """Each term and design has its own, whatever else is asked."""
    return np.random.default_rng([job.engine.seed, zlib.crc32(f"{design} {term}".encode())])


def _with_dependence(job: Job, statistic: Statistic) -> correlation.Alternative | None:
    """The results under the dependence that the residuals show, if the scheme leaves some out."""
    if (fuller := fuller_scheme(job)) is None:
        return None
    answers = _fit_each_term(job, fuller, statistic.deconvolved)
    estimate = np.stack([answer.estimate for answer in answers])
    return correlation.Alternative(
        estimate, _std_errors(job, answers), fuller.common, fuller.serial
    )


def _fit_each_term(
    job: Job, scheme: Scheme, use: Callable[[FittedDistribution, int], Value]
) -> list[Value]:
    """`use` of each term's distribution and place, under the dependence in this `scheme`."""
    fits = job.fits

    def fit(term: int) -> Value:
        noise = unit_noise(job, term, common=scheme.common, serial=scheme.serial)
        return use(fit_distribution(fits.values[term], noise, job.weighting), term)

    many_values = fits.linear and fits.sizes["rows"] * fits.regressors > MANY_VALUES
    if many_values or fits.passes.devices is not None:  # then each pass has the machine to itself
        return list(map(fit, each_term(job)))
    size = FIT_BYTES + BYTES_A_UNIT * len(fits.units)
    return fits.passes.map("prior", fit, range(len(fits.terms)), "terms", size)


def each_term(job: Job) -> Iterator[int]:
    """The terms' places, with a progress bar."""
    count = len(job.fits.terms)
    with job.fits.passes.on_cpu.bar("prior", count, "terms") as show:
        for term in range(count):
            yield term
            show(term + 1)


def unit_noise(job: Job, term: int, *, common: bool, serial: bool) -> UnitNoise:
    """From a linear first step's residuals, and under correlation over time its halves.

    Any other standard errors are taken as known.
    """
    fits = job.fits
    if not fits.linear:
        return given_noise(fits.std_errors[term], fits.passes)
    lasting = job.dependence.replication[term].serial if serial else None
    noise = measured_noise(
        fits.rows, term, common, lasting, fits.unit_weights if job.weighted else None
    )
    if fits.strength is not None:
        lasting_error = noise.log_bias + tuning.VARIANCE_ERROR / fits.strength.freedom
        log_error = np.sqrt(noise.log_error**2 - noise.log_bias**2 + lasting_error**2)
        noise = replace(noise, log_bias=lasting_error, log_error=float(log_error))
    shares = job.dependence.bias.periods[term] / fits.lengths  # the bias is of order 1 / T
    bias, bias_error = job.dependence.bias.for_deconvolution(term)

    def moves(bins: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        parts = [np.bincount(bins, bias_error * shares * weights)[:, None]]
        if fits.pooled is not None:
            parts.append(fits.pooled.moves(term, bins, weights))
        return np.hstack(parts)

    return replace(noise, bias=bias * shares, moves=moves if bias or fits.pooled else None)


def fuller_scheme(job: Job) -> Scheme | None:
    """The job's scheme with the dependence that the data show; None if it lacks none."""
    if not job.fits.linear or job.dynamic:
        return None
    own, shown = job.scheme, job.shown
    fuller = own._replace(common=own.common or shown.common, serial=own.serial or shown.serial)
    return None if fuller == own else fuller


def noise_notes(job: Job) -> list[str]:
    """How much correlation over time adds to each term's noise. It can decide the results."""
    if not job.scheme.serial or not job.fits.linear:
        return []
    pairs = zip(job.fits.terms, job.dependence.replication, strict=True)
    factors = ", ".join(f"{found.factor:.1f} for {term!r}" for term, found in pairs)
    source = "What does not last from one half of the periods to the other counts as noise"
    if not all(found.units and not found.biased for found in job.dependence.replication):
        source = "Spells of high or low errors count as noise"
    return [f"{source}. That multiplies the noise's variance by {factors}."]


def forecasts(job: Job) -> Iterator[Forecast]:
    """One for each term. They allow for the dependence that is seen, whatever the scheme."""
    for term, values in enumerate(job.fits.values):
        if job.dynamic:  # which deconvolution would mistake for the distribution's shape
            signal = job.signal
            centre, sd, share = (
                own[term, 0] for own in (signal.median, signal.scale, signal.share)
            )
            yield Forecast.normal(centre, sd, share, len(values), job.fits.passes)
            continue
        common = job.scheme.common or bool(job.dependence.scores.shared[term] > 0)
        serial = job.scheme.serial or job.dependence.serial
        measured = unit_noise(job, term, common=common, serial=serial)
        forecast = Forecast.fitted(values, measured)
        if job.fits.unit_weights is not None:
            forecast = replace(forecast, unit_weights=job.fits.unit_weights)
        yield replace(forecast, serial_error=measured.log_error) if serial else forecast


CORRECTION = Deconvolution()

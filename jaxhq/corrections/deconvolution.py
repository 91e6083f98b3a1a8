"""Deconvolution: statistics of the law that best explains the estimates, given their noise.

It refits nothing. Its standard errors come from the fitted model, and its replicates, which
serve uniform bands, are normal draws with the model's covariance. See `jaxhq.deconvolution`.
"""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxhq.advice import spell
from jaxhq.bootstrap.job import Job
from jaxhq.checks import correlation, resolution
from jaxhq.corrections import remedies
from jaxhq.corrections.correction import Corrected, Correction, Request
from jaxhq.corrections.laws import fuller_scheme, noise_notes, unit_noise
from jaxhq.deconvolution import Deconvolved, FittedDistribution, fit_distribution
from jaxhq.deconvolution.curves import joint_deviations
from jaxhq.errors import InputError
from jaxhq.first_step.choice import BIASED_STEPS
from jaxhq.limits import require_memory
from jaxhq.statistics.mean_and_variance import MEAN, VARIANCE
from jaxhq.statistics.statistic import Statistic

DENSITY_POINTS = 201


class _Term(NamedTuple):
    """What is kept of one term's law."""

    answer: Deconvolved
    density: np.ndarray  # (2, P) points, and the density at each
    findings: resolution.LawFindings


class Deconvolution(Correction):
    name = title = "deconvolution"
    draws_periods = False

    def designs(self, request: Request) -> tuple[str, ...]:
        cure = f"Use {spell(remedies.JACKKNIFE)}."
        if request.first_step in BIASED_STEPS:
            raise InputError(
                f'Deconvolution requires unbiased unit estimates, and "{request.first_step}" is '
                f"biased. {cure}"
            )
        if request.first_step != "ols" and request.resampling.common:
            raise InputError(
                f"Deconvolution allows for common shocks with least squares only. {cure}"
            )
        return request.designs

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        terms = [_deconvolve(job, statistic, term) for term in range(len(job.fits.terms))]
        answers = [term.answer for term in terms]
        estimate = np.stack([answer.estimate for answer in answers])
        unresolved = [np.any([a.unresolved[d] for d in job.designs], axis=0) for a in answers]
        findings = [term.findings for term in terms]
        notes = [
            "Corrected by deconvolution, which takes the distribution of the true coefficients as "
            "smooth. These intervals rest on simulation.",
            *noise_notes(job),
        ]
        if job.engine.checkpoint and job.fits.rows is not None:
            notes.append("Deconvolution refits nothing, so it writes no checkpoint.")
        return Corrected(
            estimate=estimate,
            bias=None,
            replicates=_replicates(job, answers) if job.draws else {},
            std_errors=_std_errors(job, answers),
            freedom={d: np.stack([a.freedom[d] for a in answers]) for d in job.designs},
            interval="normal",
            notes=notes,
            checks=resolution.not_converged(job, [f.converged for f in findings]),
            density=np.stack([term.density for term in terms]),
            answers=answers,
            resolution=resolution.Resolution(np.stack(unresolved), findings),
            with_dependence=_with_dependence(job, statistic),
        )

    def noise_removed(self, job: Job) -> np.ndarray:
        if job.scheme.serial and job.fits.rows is not None:
            return np.array([found.factor for found in job.replication])
        return super().noise_removed(job)

    def with_time_effects(self, job: Job, statistic: Statistic, corrected: Corrected) -> Corrected:
        return corrected  # the law's standard errors hold their error already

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


def _deconvolve(job: Job, statistic: Statistic, term: int) -> _Term:
    values = job.fits.values[term]
    noise = unit_noise(job, term, common=job.scheme.common, serial=job.scheme.serial)
    law = fit_distribution(values, noise)
    answer = statistic.of_law(law, term)
    low, high = np.quantile(values, [0.01, 0.99])
    margin = 0.1 * (high - low) or 1.0
    points = np.linspace(low - margin, high + margin, DENSITY_POINTS)
    unresolved = any(answer.unresolved[design].any() for design in job.designs)
    known = _still_known(job, law) if unresolved else ()
    findings = resolution.LawFindings(law.converged, law.misfits, *known)
    return _Term(answer, np.stack([points, law.density(points)]), findings)


def _still_known(job: Job, law: FittedDistribution) -> tuple[float, float, bool]:
    """The mean, its standard error, and whether the units clearly differ."""
    moments = law.moments()
    variance, of_variance = (
        moments.estimate[VARIANCE],
        moments.std_errors["deterministic"][VARIANCE],
    )
    differ = variance > 2 * of_variance and law.normal.variance_z > 2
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
    common, serial = fuller.common, fuller.serial
    answers = []
    for term, values in enumerate(job.fits.values):
        law = fit_distribution(values, unit_noise(job, term, common=common, serial=serial))
        answers.append(statistic.of_law(law, term))
    estimate = np.stack([answer.estimate for answer in answers])
    return correlation.Alternative(estimate, _std_errors(job, answers), common, serial)


CORRECTION = Deconvolution()

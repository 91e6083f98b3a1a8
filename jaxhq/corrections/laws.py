"""The law of a job's true coefficients, which deconvolution reports and the checks rely on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.bootstrap.scheme_choice import dependence_shown
from jaxhq.deconvolution import UnitNoise, given_noise, measured_noise
from jaxhq.deconvolution.forecast import Forecast


def unit_noise(job: Job, term: int, *, common: bool, serial: bool) -> UnitNoise:
    """From the residuals of least squares. Any other standard errors are taken as known."""
    fits = job.fits
    if fits.rows is None:
        return given_noise(fits.std_errors[term])
    units, calendar = len(fits.units), fits.sizes["periods"]
    noise = measured_noise(fits.rows, term, units, calendar, common=common, serial=serial)
    if fits.time_effects is None:
        return noise
    return replace(noise, moves=partial(fits.time_effects.moves, term))


def fuller_scheme(job: Job) -> Scheme | None:
    """The job's scheme with the dependence that the residuals show; None if it lacks none."""
    if job.fits.rows is None or job.dependence is None or job.unit_bias is not None:
        return None
    own, shown = job.scheme, dependence_shown(job.fits, job.dependence, unbiased=True)
    fuller = own._replace(common=own.common or shown.common, serial=own.serial or shown.serial)
    return None if fuller == own else fuller


def noise_notes(job: Job, noises: Sequence[UnitNoise]) -> list[str]:
    """How much correlation over time adds to each term's noise. It can decide the results."""
    if not job.scheme.serial or job.fits.rows is None:
        return []
    ratios = [
        f"{np.median(noise.std_errors[plain > 0] / plain[plain > 0]):.1f} for {term!r}"
        for term, noise, plain in zip(job.fits.terms, noises, job.fits.std_errors, strict=True)
        if plain.any()
    ]
    if not ratios:
        return []
    return [
        "Spells of high or low errors count as noise, and not as a unit's own coefficient. That "
        f"multiplies a typical unit's standard error by {', '.join(ratios)}. The signal share is "
        "a rougher measure, which can then be too high."
    ]


def forecasts(job: Job) -> Iterator[Forecast]:
    """One for each term. They allow for the dependence that is seen, whatever the scheme."""
    for term, values in enumerate(job.fits.values):
        if job.unit_bias is not None:  # which deconvolution would mistake for the law's shape
            noise = job.noise
            centre, spread, share = (
                noise.median[term, 0],
                noise.scale[term, 0],
                noise.share[term, 0],
            )
            yield Forecast.normal(centre, spread, share, len(values))
            continue
        common, serial = job.scheme.common, job.scheme.serial
        if job.dependence is not None:
            common |= bool(job.dependence.shared[term] > 0)
            serial |= bool(job.dependence.understated[term] > 1)
        measured = unit_noise(job, term, common=common, serial=serial)
        forecast = Forecast.fitted(values, measured)
        yield replace(forecast, serial_error=measured.log_error) if serial else forecast

"""The law of a job's true coefficients, which deconvolution reports and the checks rely on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxhq import tuning
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.deconvolution import UnitNoise, given_noise, measured_noise
from jaxhq.deconvolution.forecast import Forecast


def unit_noise(job: Job, term: int, *, common: bool, serial: bool) -> UnitNoise:
    """From the residuals of least squares, and under correlation over time from its halves.

    Any other standard errors are taken as known.
    """
    fits = job.fits
    if fits.rows is None or job.unit_bias is None:
        return given_noise(fits.std_errors[term])
    lasting = job.replication[term].serial if serial else None
    noise = measured_noise(fits.rows, term, len(fits.units), fits.sizes["periods"], common, lasting)
    shares = job.unit_bias.periods[term] / fits.lengths  # of the bias, which is of order 1 / T
    bias = job.unit_bias.removable[term]
    bias_error = (
        np.hypot(job.unit_bias.error[term], tuning.CORRECTION_ERROR * bias) if bias else 0.0
    )

    def moves(bins: np.ndarray) -> np.ndarray:
        parts = [np.bincount(bins, bias_error * shares)[:, None]]
        if fits.time_effects is not None:
            parts.append(fits.time_effects.moves(term, bins))
        return np.hstack(parts)

    return replace(noise, bias=bias * shares, moves=moves if bias or fits.time_effects else None)


def fuller_scheme(job: Job) -> Scheme | None:
    """The job's scheme with the dependence that the data show; None if it lacks none."""
    if job.fits.rows is None or job.dynamic:
        return None
    own, shown = job.scheme, job.shown
    fuller = own._replace(common=own.common or shown.common, serial=own.serial or shown.serial)
    return None if fuller == own else fuller


def noise_notes(job: Job) -> list[str]:
    """How much correlation over time adds to each term's noise. It can decide the results."""
    if not job.scheme.serial or job.fits.rows is None:
        return []
    pairs = zip(job.fits.terms, job.replication, strict=True)
    factors = ", ".join(f"{found.factor:.1f} for {term!r}" for term, found in pairs)
    source = "What does not last from one half of the periods to the other counts as noise"
    if not all(found.units and not found.biased for found in job.replication):
        source = "Spells of high or low errors count as noise"
    return [f"{source}. That multiplies the noise's variance by {factors}."]


def forecasts(job: Job) -> Iterator[Forecast]:
    """One for each term. They allow for the dependence that is seen, whatever the scheme."""
    for term, values in enumerate(job.fits.values):
        if job.dynamic:  # which deconvolution would mistake for the law's shape
            noise = job.noise
            centre, spread, share = (
                noise.median[term, 0],
                noise.scale[term, 0],
                noise.share[term, 0],
            )
            yield Forecast.normal(centre, spread, share, len(values))
            continue
        common, serial = job.scheme.common, job.scheme.serial or job.shown.serial
        if job.dependence is not None:
            common |= bool(job.dependence.shared[term] > 0)
        measured = unit_noise(job, term, common=common, serial=serial)
        forecast = Forecast.fitted(values, measured)
        yield replace(forecast, serial_error=measured.log_error) if serial else forecast

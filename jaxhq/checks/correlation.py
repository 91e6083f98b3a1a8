"""Checks for noise that is correlated where the resampling takes it as independent."""

from typing import NamedTuple

import numpy as np

from jaxhq.advice import BIAS, Check, Remedy, spell, with_draws
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.scheme_choice import LEAST_PERIODS
from jaxhq.checks.exposure import MISSED_VARIANCE, StdErrors, in_std_errors, named
from jaxhq.first_step.dependence import best_block_length

SIGNIFICANT = 4  # z-statistics


class Alternative(NamedTuple):
    """The results if the scheme allowed for all the dependence that the residuals show."""

    estimate: np.ndarray  # (M, Q)
    std_errors: StdErrors
    common: bool
    serial: bool


def across_units(
    job: Job, shift: np.ndarray, std_errors: StdErrors, before_common: Remedy
) -> list[Check]:
    """`shift` (M, Q) is how far the results move when every unit's estimate rises by one.

    `before_common` is what else must change before common shocks can be allowed for.
    """
    if job.dependence is None:
        return []
    name, correlation = "correlation_across_units", job.dependence.across
    moved = np.sqrt(correlation.clip(0)[:, None] * job.noise.variance) * shift
    ratio = np.max([in_std_errors(moved, errors) for errors in std_errors.values()], axis=0)
    flagged = (ratio**2 > MISSED_VARIANCE) & (job.dependence.across_z > SIGNIFICANT)
    if job.scheme.common or not flagged.any():
        message = f"Correlation of the noise across units: up to {correlation.max():z.3f}."
        return [Check(name, False, message)]
    remedy = with_draws({**job.scheme.remedy(common=True), **before_common}, job.draws)
    message = (
        f"Residuals are correlated across units (up to {correlation[flagged].max():.2g}), so the "
        f"intervals for {named(job.fits.terms, flagged)} are too narrow. Use {spell(remedy)}."
    )
    return [Check(name, True, message, remedy)]


def with_regressors(job: Job) -> list[Check]:
    """Common shocks that the regressors follow bias the slopes, which no resampling mends."""
    rows, dependence = job.fits.rows, job.dependence
    if rows is None or dependence is None or job.dynamic or not dependence.shared.any():
        return []
    z = rows.shifts_under_period_means() / np.sqrt(dependence.understated)
    if not (flagged := np.abs(z) > SIGNIFICANT).any():
        return []
    outcome, term = rows.panel.outcome, job.fits.terms[np.argmax(np.abs(z))]
    message = (
        f"Common shocks seem to be correlated with {named(job.fits.terms, flagged)}, which would "
        f"bias every unit's coefficient. Add period_mean({outcome}) to the formula, and the "
        f"period_mean() of each regressor that differs between units, such as {term!r}."
    )
    return [Check("correlated_shocks", True, message)]


def over_time(job: Job, before_blocks: Remedy | None, *, allowed_for: bool) -> list[Check]:
    """`before_blocks` is what else must change before periods can be drawn in blocks.

    None says that no change would do.
    """
    if job.dependence is None:
        return []
    name, correlation = "correlation_over_time", job.dependence.serial.clip(max=0.99)
    missed = 2 * correlation / (1 - correlation)
    if "deterministic" not in job.designs:
        # Where only units are drawn, noise matters as far as it makes up their spread.
        missed *= 1 - job.noise.share[:, 0]
    flagged = (missed > MISSED_VARIANCE) & (job.dependence.serial_z > SIGNIFICANT)
    if allowed_for or not flagged.any():
        message = f"Correlation of the noise over time: up to {correlation.max():z.2f}."
        return [Check(name, False, message)]
    message = (
        f"Residuals are correlated over time (up to {correlation[flagged].max():.2f}), so the "
        f"intervals for {named(job.fits.terms, flagged)} are too narrow."
    )
    periods = float(np.median(job.fits.lengths))
    if periods < LEAST_PERIODS or before_blocks is None:
        return [Check(name, True, f"{message} Blocks require longer series (min_periods).")]
    block = "auto" if best_block_length(job.dependence, periods) > 1 else 2
    remedy = with_draws({**job.scheme.remedy(block=block), **before_blocks}, job.draws)
    return [Check(name, True, f"{message} Use {spell(remedy)}.", remedy)]


def left_out(
    job: Job, estimate: np.ndarray, std_errors: StdErrors, other: Alternative, shown: np.ndarray
) -> Check:
    """Whether allowing for the dependence would move the `shown` (M, Q) results, or widen them."""
    flagged = np.zeros(len(estimate), bool)
    for design, errors in std_errors.items():
        moved = in_std_errors(np.abs(other.estimate - estimate) * shown, errors)
        wider = in_std_errors(other.std_errors[design] * shown, errors)
        flagged |= (moved > BIAS) | (wider**2 > 1 + MISSED_VARIANCE)
    return dependence_check(job, flagged, common=other.common, serial=other.serial)


def dependence_check(job: Job, flagged: np.ndarray, *, common: bool, serial: bool) -> Check:
    """For the terms that are `flagged` (M,), allowing for this dependence would matter."""
    changes: dict[str, int | str | bool] = {}
    if serial and not job.scheme.serial:
        changes["block"] = "auto"
    if common:
        changes["common"] = True
    name, cause = "dependence", "The residuals show dependence that the resampling leaves out"
    if not flagged.any():
        return Check(name, False, f"{cause}, and allowing for it would change little.")
    remedy = job.scheme.remedy(**changes)
    message = (
        f"{cause}, and allowing for it would move or widen the intervals for "
        f"{named(job.fits.terms, flagged)}. Use {spell(remedy)}."
    )
    return Check(name, True, message, remedy)

"""Checks on the resampling: noise that is correlated where it is taken as independent, and faults
of the draws themselves.
"""

from typing import NamedTuple

import numpy as np

from jaxhq.advice import BIAS, Check, Remedy, spell, with_draws
from jaxhq.bootstrap.job import Job
from jaxhq.checks.yardstick import (
    MISSED_VARIANCE,
    StdErrors,
    in_std_errors,
    longer_series,
    named,
    or_fewer_terms,
)
from jaxhq.dependence.measure import FEWEST_PERIODS
from jaxhq.dependence.residuals import shifts_under_period_means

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
    if not job.dependence.measured:
        return []
    name, correlation = "correlation_across_units", job.dependence.scores.across
    moved = np.sqrt(correlation.clip(0)[:, None] * job.signal.mean_squared_error) * shift
    ratio = np.max([in_std_errors(moved, errors) for errors in std_errors.values()], axis=0)
    flagged = (ratio**2 > MISSED_VARIANCE) & (job.dependence.scores.across_z > SIGNIFICANT)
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
    scores = job.dependence.scores
    if not job.fits.linear or job.dynamic or not scores.shared.any():
        return []
    record = job.fits.linear_record
    panel = record.panel.as_given or record.panel
    if panel.has_pooled or panel.period_means or record.terms != panel.terms:
        return []
    z = shifts_under_period_means(panel, job.fits.kept)[record.rows.terms]
    z /= np.sqrt(scores.long_run_factor)
    if not (flagged := np.abs(z) > SIGNIFICANT).any():
        return []
    outcome, term = panel.outcome, job.fits.terms[np.argmax(np.abs(z))]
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
    if not job.dependence.measured:
        return []
    name, correlation = "correlation_over_time", job.dependence.scores.serial.clip(max=0.99)
    missed = 2 * correlation / (1 - correlation)
    if "deterministic" not in job.designs:
        # Where only units are drawn, noise matters as far as it makes up their spread.
        missed *= 1 - job.signal.share[:, 0]
    flagged = (missed > MISSED_VARIANCE) & (job.dependence.scores.serial_z > SIGNIFICANT)
    if allowed_for or not flagged.any():
        message = f"Correlation of the noise over time: up to {correlation.max():z.2f}."
        return [Check(name, False, message)]
    message = (
        f"Residuals are correlated over time (up to {correlation[flagged].max():.2f}), so the "
        f"intervals for {named(job.fits.terms, flagged)} are too narrow."
    )
    periods = job.fits.typical_length
    if periods < FEWEST_PERIODS or before_blocks is None:
        return [Check(name, True, f"{message} Blocks require {longer_series(job.fits.lengths)}.")]
    block = "auto" if job.dependence.scores.block_length(periods) > 1 else 2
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


def singular(job: Job) -> list[Check]:
    counts = job.engine.singular
    redrawn, failed = counts["redrawn_resamples"], counts["failed_resamples"]
    if not redrawn and not failed:
        return []
    serious = failed > 0.01 * len(job.fits.units) * max(job.draws, 1)
    message = f"Singular resamples drawn again: {redrawn:,}."
    if not redrawn:
        message = f"In {failed:,} refits a term had no value, and the unit kept its own estimate."
    elif failed:
        message += f" In {failed:,} fits none would do, and the unit kept its own estimate."
    if serious:
        cure = longer_series(job.fits.lengths) + or_fewer_terms(job.fits.regressors)
        message += f" That understates the noise. Use {cure}."
    return [Check("singular_resamples", serious, message, note=bool(failed))]


def short_for_blocks(job: Job) -> list[Check]:
    short = int((job.fits.lengths < 2 * job.scheme.block_length).sum())
    if job.scheme.block_length == 1 or not short:
        return []
    message = (
        f"{short:,} units are shorter than two blocks, so their noise is understated. Shorten the "
        f"block, or leave them out with {spell({'min_periods': 2 * job.scheme.block_length})}."
    )
    return [Check("short_for_blocks", short > 0.05 * len(job.fits.units), message, note=True)]

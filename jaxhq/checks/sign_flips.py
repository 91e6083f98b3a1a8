"""Checks on what flipping signs assumes: symmetric errors, unrelated between blocks."""

import math
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.advice import BIAS, Check, command, spell
from jaxhq.bootstrap.imputed_errors import Leverage
from jaxhq.bootstrap.job import Job
from jaxhq.checks import replication
from jaxhq.checks.yardstick import in_std_errors, longer_series, named
from jaxhq.dependence.measure import FEWEST_PERIODS
from jaxhq.dependence.scores import mean_skewness

FEWEST_BLOCKS = 7  # with fewer, a two-sided p-value cannot fall below 0.03
# The share of the residuals' shortfall that imputed errors may keep. Simulations find up to this
# where the errors' tails or variances are not as in the model.
LEFT_BY_IMPUTING = 0.1


class Luck(NamedTuple):
    """Where luck alone puts the quantiles (M, Q) of the t statistics."""

    mean: np.ndarray
    sd: np.ndarray


def over_time(job: Job, luck: Luck, persistence: float, stretch: np.ndarray) -> Check:
    """`stretch` (M,) is how much wider the t statistics are spread than the draws."""
    name = "correlation_over_time"
    if not persistence and job.scheme.serial:
        return Check(name, False, "The blocks suffice for any correlation over time.")
    if not persistence:
        return Check(name, False, "The errors show no significant correlation over time.")
    cause = f"The errors are correlated over time (AR(1) coefficient {persistence:.2f})"
    if job.scheme.serial:
        factors = ", ".join(f"{t} {s:.2f}" for t, s in zip(job.fits.terms, stretch, strict=True))
        message = f"{cause}. To make up for what the blocks miss, the draws are scaled: {factors}."
        return Check(name, False, message)
    missed = in_std_errors(np.abs((stretch[:, None] - 1) * luck.mean), luck.sd)
    if not (flagged := missed > BIAS).any():
        return Check(name, False, f"{cause}, which changes little.")
    message = f"{cause}, so the p-values for {named(job.fits.terms, flagged)} are too small."
    if job.fits.typical_length < FEWEST_PERIODS:
        return Check(name, True, f"{message} Blocks require {longer_series(job.fits.lengths)}.")
    if job.fits.sizes["periods"] // FEWEST_BLOCKS < 2:
        return Check(name, True, f"{message} {_in_place_of_signs()}")
    remedy = {"resampling": {"block": "auto"}}
    return Check(name, True, f"{message} Use {spell(remedy)}.", remedy)


def skewed_errors(job: Job, luck: Luck) -> Check:
    """Skewness g moves a t statistic's quantile q by -g (2 q² + 1) / 6 (Hall, 1992).

    Flipped signs are symmetric, so the draws miss that, and many units make it significant.
    """
    moved = np.abs(mean_skewness(job.fits))[:, None] * (2 * luck.mean.clip(-3, 3) ** 2 + 1) / 6
    missed = in_std_errors(moved, luck.sd)
    if not (flagged := missed > BIAS).any():
        return Check("skewed_errors", False, "The errors are symmetric enough for this many units.")
    message = (
        f"The errors are skewed, which moves the t statistics of {named(job.fits.terms, flagged)} "
        f"by up to about {missed.max():.1f} times luck's own spread. So a gap of that size is no "
        "evidence. Use an outcome with symmetric errors, such as a log, or ask whether the units "
        f"differ by {command('moments')} with {spell({'correction': 'auto'})}."
    )
    return Check("skewed_errors", True, message)


def high_leverage(
    job: Job, luck: Luck, leverage: Leverage, estimate: np.ndarray, replicates: np.ndarray
) -> list[Check]:
    """It is serious where the joint test of the quantiles (M, Q) against luck's (B, M, Q) rejects
    at 5%, and would not without the part of each gap that the draws may miss.
    """
    name, terms = "high_leverage", job.fits.terms
    share = np.abs(leverage.shortfall) * np.where(leverage.imputed, LEFT_BY_IMPUTING, 1)
    curves = np.concatenate([estimate[None], replicates])  # the sample counts as a draw
    sd = curves.std(0).clip(1e-12)
    missed, gaps = share[:, None] * np.abs(luck.mean) / sd, np.abs(curves - curves.mean(0)) / sd
    critical = np.sort(gaps[1:].max(2), axis=0)[-(len(curves) // 20)]
    flagged = (gaps[0].max(1) > critical) & ((gaps[0] - missed).max(1) <= critical)
    flagged &= missed.max(1) > BIAS
    if flagged.any():
        worst = missed[flagged].max()
        message = (
            "Rows of high leverage, as from a skewed regressor or uneven weights, may move the t "
            f"statistics of {named(terms, flagged)} by up to about {worst:.1f} times luck's own "
            "spread, which could be why the test rejects. "
        )
        if leverage.model is None:
            cure = "The run in the checkpoint began without allowing for them. Start a new run."
        else:
            fewer = max(int(len(job.fits.units) * (BIAS / worst) ** 2), 2)
            cure = f"That grows with the units, so test a random sample of {fewer:,} of them."
        return [Check(name, True, message + cure)]
    if not leverage.imputed.any():
        return []
    message = (
        f"For {named(terms, leverage.imputed)}, the fit of the other terms distorts the residuals. "
        "So the draws flip errors that are imputed from a model of the rows' variances."
    )
    return [Check(name, False, message, note=True)]


def shocks_that_last(
    job: Job, estimate: np.ndarray, replicates: np.ndarray, persistence: float
) -> Check:
    """It is serious where the t statistics' quantiles (M, Q) are spread wider than luck's
    (B, M, Q), by more noise than the draws allow for with this `persistence`.
    """
    message = replication.described(job, np.zeros(len(estimate)))
    wider = np.ptp(estimate, axis=1) > np.quantile(np.ptp(replicates, axis=2), 0.95, axis=0)
    allowed = max((1 + persistence) / (1 - persistence), 1) if job.scheme.serial else 1
    noisier = [found.z(allowed) > tuning.SIGNIFICANT for found in job.dependence.replication]
    if not (wider & noisier & replication.nothing_lasts(job)).any():
        return Check(replication.NAME, False, message, note=not replication.is_shown(job))
    doubt = "So shocks that last, and not the units' own coefficients, may spread the t statistics."
    return Check(replication.NAME, True, f"{message} {doubt} {replication.MEAN_STANDS}")


def _in_place_of_signs() -> str:
    return f"With so few periods, use {command('moments')} with {spell({'auto': True})}."


def few_blocks(job: Job, persistence: float) -> list[Check]:
    """Errors with any `persistence` need blocks of two periods or more."""
    length = job.scheme.block_length
    blocks = math.ceil(job.fits.sizes["periods"] / length)
    if blocks >= FEWEST_BLOCKS:
        return []
    message = (
        f"There are only {2**blocks} ways to flip {blocks} signs, so no p-value can be small, "
        "whatever the units' coefficients."
    )
    if (shorter := job.fits.sizes["periods"] // FEWEST_BLOCKS) < (2 if persistence else 1):
        return [Check("few_blocks", True, f"{message} {_in_place_of_signs()}")]
    remedy = {"resampling": {"block": shorter}}
    return [Check("few_blocks", True, f"{message} Use {spell(remedy)}.", remedy)]

"""Checks that tell when not to trust an interval, and which argument to change."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxhq.errors import some
from jaxhq.estimators.job import Job
from jaxhq.estimators.noise import Noise
from jaxhq.estimators.report import Check

# Each of these takes a 95% interval down to about 90%.
BIAS = 0.65  # standard errors
MISSED_VARIANCE = 0.4  # as a share of the variance that the interval allows for
SIGNIFICANT = 4  # z-statistics


class Exposure(NamedTuple):
    """How an estimator's (M, Q) results are exposed to what the checks look for."""

    std_errors: dict[str, np.ndarray]  # by design
    bias: np.ndarray
    shift: np.ndarray  # their change when every unit's estimate rises by one


def _named(job: Job, flagged: np.ndarray) -> str:
    return some(np.array(job.fits.terms, object)[flagged])


def _over_errors(size: np.ndarray, std_errors: Iterable[np.ndarray]) -> np.ndarray:
    """Each term's largest ratio (M,) of `size` to a standard error that is not zero."""
    return np.max([size / np.where(e > 1e-9 * size, e, np.inf) for e in std_errors], axis=(0, 2))


def bias(job: Job, exposure: Exposure, cure: str | None = None) -> Check:
    ratios = {d: _over_errors(np.abs(exposure.bias), [e]) for d, e in exposure.std_errors.items()}
    worst = np.max(list(ratios.values()), axis=0)
    size = f"up to about {worst.max():.1f} standard errors"
    subject = "The bias that the correction leaves" if job.correction else "Bias from noise"
    if worst.max() <= BIAS:
        return Check("bias", False, f"{subject}: {size}.")
    designs = " and ".join(d for d, ratio in ratios.items() if ratio.max() > BIAS)
    cure = cure or _bias_cure(job)
    return Check(
        "bias",
        True,
        f"{subject} is {size} for {_named(job, worst > BIAS)}, so {designs} intervals are "
        f"off centre. {cure}",
    )


def _bias_cure(job: Job) -> str:
    if job.correction is None:
        return f'Use correction="{"jackknife" if job.fits.refitting else "analytic"}".'
    if job.correction == "analytic" and job.fits.refitting:
        return 'Try correction="jackknife"; beyond that, only longer series help.'
    return "Only longer series (min_periods) or fewer terms help."


def signal(job: Job, noise: Noise) -> Check:
    shares = noise.share[:, 0]
    if (low := shares < 0.2).any():
        return Check(
            "signal_share",
            True,
            f"The signal share is under 0.2 for {_named(job, low)}: the spread across units is "
            "nearly all noise, and the true coefficients may not differ. Test that with "
            'hq.moments(correction="analytic"), or use longer series (min_periods).',
        )
    listed = ", ".join(f"{t} {share:.2f}" for t, share in zip(job.fits.terms, shares, strict=True))
    return Check("signal_share", False, f"Signal share of the spread across units: {listed}.")


def across_units(job: Job, noise: Noise, exposure: Exposure) -> list[Check]:
    if job.dependence is None:
        return []
    correlation = job.dependence.across
    moved = np.sqrt(correlation.clip(0)[:, None] * noise.variance) * exposure.shift
    matters = _over_errors(moved, exposure.std_errors.values()) ** 2 > MISSED_VARIANCE
    flagged = matters & (job.dependence.across_z > SIGNIFICANT) & (not job.common)
    message = f"Correlation of the noise across units: up to {correlation.max():z.2g}."
    if flagged.any():
        message = (
            f"Residuals are correlated across units (up to {correlation[flagged].max():.2g}), so "
            f"the intervals for {_named(job, flagged)} are too narrow. "
            "Use resampling=hq.Resampling(common=True)."
        )
    return [Check("correlation_across_units", bool(flagged.any()), message)]


def over_time(job: Job, noise: Noise) -> list[Check]:
    if job.dependence is None:
        return []
    correlation = job.dependence.serial.clip(max=0.99)
    # Where only units are drawn, noise matters as far as it makes up their spread.
    weight = 1 if "deterministic" in job.designs else 1 - noise.share[:, 0]
    matters = 2 * correlation / (1 - correlation) * weight > MISSED_VARIANCE
    flagged = matters & (job.dependence.serial_z > SIGNIFICANT) & (job.block == 1)
    message = f"Correlation of the noise over time: up to {correlation.max():z.2f}."
    if flagged.any():
        also = ' with correction="jackknife"' * (job.correction == "analytic")
        message = (
            f"Residuals are correlated over time (up to {correlation[flagged].max():.2f}), so the "
            f"intervals for {_named(job, flagged)} are too narrow. "
            f'Use resampling=hq.Resampling(block="auto"){also}.'
        )
    return [Check("correlation_over_time", bool(flagged.any()), message)]


def resamples(job: Job, noise: Noise) -> list[Check]:
    """Faults of the resampling itself. They are mentioned only where they occur."""
    found, units = [], len(job.fits.units)
    redrawn, failed = job.engine.singular.values()
    if redrawn:
        serious = failed > 0.01 * units * max(job.draws, 1)
        message = f"Singular resamples drawn again: {redrawn:,}."
        if failed:
            message += f" In {failed:,} fits none would do, and the unit kept its own estimate."
        message += " That understates the noise: raise min_periods, or use fewer terms." * serious
        found.append(Check("singular_resamples", serious, message))
    if job.block > 1 and (short := int((job.fits.lengths < 2 * job.block).sum())):
        message = (
            f"{short:,} units are shorter than two blocks, so their noise is understated. "
            "Raise min_periods, or shorten the block."
        )
        found.append(Check("short_for_blocks", short > 0.05 * units, message))
    if noise.halving > 3:
        message = (
            f"Half of a unit's periods are few beside its {job.fits.regressors} terms, so the "
            "jackknife overcorrects. Use fewer terms, raise min_periods, or use "
            'correction="analytic".'
        )
        found.append(Check("short_halves", True, message))
    return found


def tails(beyond: float, argument: str) -> Check:
    """`beyond` is the least number of units on the far side of a point of `argument`."""
    if beyond < 3 - 1e-9:
        return Check(
            "units_beyond",
            True,
            f"Fewer than 3 units lie beyond the outermost `{argument}`, too few for an interval "
            f"there. Choose `{argument}` nearer to the centre.",
        )
    return Check("units_beyond", False, f"Units beyond the outermost `{argument}`: {beyond:,.0f}.")


def smoothness(job: Job, noise: Noise, ordered: np.ndarray, levels: np.ndarray) -> Check:
    """The theory needs a density at each quantile that is neither nil nor unbounded."""
    units = ordered.shape[1]
    if units < 25:
        return Check("gaps_or_bunching", False, "Too few units to look for gaps or bunching.")
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, 100).astype(int))]
    wide = max(10, math.isqrt(units) // 2)
    ranks = np.round(levels * units - 0.5).astype(int)[:, None]
    places = (ranks - wide).clip(0, units - 1 - 2 * wide) + np.arange(2 * wide)  # (Q, W)
    spacings = np.diff(ordered)[:, places]
    # The outermost spacings are wide in any sample.
    near = np.abs(places + 0.5 - ranks) <= 1 + np.sqrt(units * levels * (1 - levels))[:, None]
    widest = (spacings * (near & (places >= 5) & (places < units - 6))).max(2)
    spacings.sort()
    typical, slope = spacings[..., wide], spacings.mean(2) * units  # the slope is 1 / density
    tied = spacings[..., 3 * wide // 2] <= 1e-12 * noise.spread
    gap = (widest > 25 * typical) & (widest > spacings.sum(2) / 2) & ~tied
    dense = 3 * slope < 2 * np.diff(ordered[:, [units // 4, 3 * units // 4]])
    bunched = tied | dense & (slope < 10 * np.sqrt(noise.variance))  # and blurred by the noise
    parts = [
        f"{verb} near tau={levels[found[0, 1]]:g} for {job.fits.terms[found[0, 0]]!r}"
        + f" and at {len(found) - 1} more places" * (len(found) > 1)
        for verb, found in (("have a gap", np.argwhere(gap)), ("bunch", np.argwhere(bunched)))
        if len(found)
    ]
    if not parts:
        return Check("gaps_or_bunching", False, "No gap or bunching among the estimates near tau.")
    return Check(
        "gaps_or_bunching",
        True,
        f"The unit estimates {', and '.join(parts)}. No interval is reliable there, corrected or "
        'not. Look at plot(kind="units"), and choose another tau.',
    )

"""Checks that the units are many enough, and spread smoothly enough, where results are asked."""

import math

import numpy as np

from jaxhq.advice import Check, either
from jaxhq.bootstrap.job import Job


def units_beyond(beyond: float, argument: str) -> Check:
    """`beyond` is the least number of units on the far side of a point of `argument`."""
    if beyond < 3 - 1e-9:
        message = (
            f"Fewer than 3 units lie beyond the outermost `{argument}`, too few for an interval "
            f"there. Choose `{argument}` nearer to the centre."
        )
        return Check("units_beyond", True, message)
    return Check("units_beyond", False, f"Units beyond the outermost `{argument}`: {beyond:,.0f}.")


def units_beyond_tau(units: int, levels: np.ndarray) -> Check:
    return units_beyond(units * min(levels[0], 1 - levels[-1]), "tau")


def gaps_or_bunching(job: Job, levels: np.ndarray) -> Check:
    """The theory needs a density at each quantile that is neither nil nor unbounded."""
    name = "gaps_or_bunching"
    if len(job.fits.units) < 25:
        return Check(name, False, "Too few units to look for gaps or bunching.")
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, 100).astype(int))]
    parts = []
    for verb, found in zip(("have a gap", "bunch"), _irregular(job, levels), strict=True):
        if len(places := np.argwhere(found)):
            term, level = places[0]
            part = f"{verb} near tau={levels[level]:g} for {job.fits.terms[term]!r}"
            if len(places) > 1:
                part += f" and at {len(places) - 1} more places"
            parts.append(part)
    if not parts:
        return Check(name, False, "No gap or bunching among the estimates near tau.")
    estimates = either('plot(kind="units")', "the estimates that --units FILE writes")
    message = (
        f"The unit estimates {', and '.join(parts)}. No interval is reliable there, corrected or "
        f"not. Look at {estimates}, and choose another tau."
    )
    return Check(name, True, message)


def _irregular(job: Job, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (M, Q) the estimates have a gap, and where they bunch, from the spacings nearby."""
    ordered, noise, units = job.fits.ordered, job.noise, len(job.fits.units)
    reach = max(10, math.isqrt(units) // 2)  # spacings to either side of a quantile
    ranks = np.round(levels * units - 0.5).astype(int)[:, None]
    places = (ranks - reach).clip(0, units - 1 - 2 * reach) + np.arange(2 * reach)  # (Q, W)
    spacings = np.diff(ordered)[:, places]  # (M, Q, W)

    # A gap counts within a standard error of the rank. The outermost spacings are always wide.
    near = np.abs(places + 0.5 - ranks) <= 1 + np.sqrt(units * levels * (1 - levels))[:, None]
    widest = np.where(near & (places >= 5) & (places < units - 6), spacings, 0).max(2)
    spacings.sort()
    tied = spacings[..., 3 * reach // 2] <= 1e-12 * noise.spread
    gap = (widest > 25 * spacings[..., reach]) & (widest > spacings.sum(2) / 2) & ~tied

    slope = spacings.mean(2) * units  # one over the density
    dense = 3 * slope < 2 * np.diff(ordered[:, [units // 4, 3 * units // 4]])
    blurred_by_noise = slope < 10 * np.sqrt(noise.variance)
    return gap, tied | (dense & blurred_by_noise)

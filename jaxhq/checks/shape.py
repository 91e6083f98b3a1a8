"""Checks on the distribution's shape: that the units are many and smooth enough where results are
asked, that deconvolution can tell the shape, and that some distribution could have the results.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.advice import Check, Remedy, argument, either, spell
from jaxhq.bootstrap.job import Job
from jaxhq.checks.replication import nothing_lasts
from jaxhq.checks.yardstick import (
    Places,
    StdErrors,
    longer_series,
    luck_test,
    named,
    some_are_short,
)
from jaxhq.kernels.weighting import Weighting, weighted_quantiles
from jaxhq.statistics.mean_and_variance import VARIANCE


def units_beyond(beyond: float, name: str, *, most: float) -> Check:
    """`beyond` is the least number of units on the far side of a point of the argument `name`.

    A point at the centre would leave the `most`.
    """
    quoted = argument(name, "`{}`")
    if beyond < 3 - 1e-9:
        cure = f"Choose {quoted} nearer to the centre." if most >= 3 else "Only more units help."
        message = (
            f"Fewer than 3 units lie beyond the outermost {quoted}, too few for an interval "
            f"there. {cure}"
        )
        return Check("units_beyond", True, message)
    return Check("units_beyond", False, f"Units beyond the outermost {quoted}: {beyond:,.0f}.")


def units_beyond_tau(units: int, levels: np.ndarray) -> Check:
    return units_beyond(units * min(levels[0], 1 - levels[-1]), "tau", most=units / 2)


def at_weighted_quantiles(job: Job, weighting: Weighting, levels: np.ndarray) -> list[Check]:
    """The checks above and below, at the ranks that the weights give to each term's quantiles.

    Where one unit's weight spans a level and the whole tail beyond it, no units lie beyond.
    """
    units, ordered = len(job.fits.units), job.fits.ordered
    points = np.asarray(weighted_quantiles(job.fits.values[None], weighting.shares[None], levels))
    below, upto = (
        np.array([own.searchsorted(at, side) for own, at in zip(ordered, points[0], strict=True)])
        for side in ("left", "right")
    )
    beyond = min(upto.min(), units - below.max()) - 0.5  # the unit at the quantile counts half
    return [
        units_beyond(beyond, "tau", most=units / 2),
        gaps_or_bunching(job, levels, (upto - 0.5) / units),
    ]


def gaps_or_bunching(job: Job, levels: np.ndarray, by_count: np.ndarray | None = None) -> Check:
    """The theory needs a density at each quantile that is neither nil nor unbounded.

    With weights, `by_count` (M, Q) is the share of the units that lie below each quantile.
    """
    name = "gaps_or_bunching"
    if len(job.fits.units) < 25:
        return Check(name, False, "Too few units to look for gaps or bunching.", note=True)
    some = np.unique(np.linspace(0, len(levels) - 1, 100).astype(int))
    levels, parts = levels[some], []
    if by_count is None:
        irregular = np.array(_irregular(job, levels))
    else:
        each = [np.array(_irregular(job, own[some]))[:, k] for k, own in enumerate(by_count)]
        irregular = np.stack(each, axis=1)
    for verb, found in zip(("have a gap", "bunch"), irregular, strict=True):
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
    ordered, signal, units = job.fits.ordered, job.signal, len(job.fits.units)
    reach = max(10, math.isqrt(units) // 2)  # spacings to either side of a quantile
    ranks = np.round(levels * units - 0.5).astype(int)[:, None]
    places = (ranks - reach).clip(0, units - 1 - 2 * reach) + np.arange(2 * reach)  # (Q, W)
    spacings = np.diff(ordered)[:, places]  # (M, Q, W)

    # A gap counts within a standard error of the rank. The outermost spacings are always wide.
    near = np.abs(places + 0.5 - ranks) <= 1 + np.sqrt(units * levels * (1 - levels))[:, None]
    widest = np.where(near & (places >= 5) & (places < units - 6), spacings, 0).max(2)
    spacings.sort()
    tied = spacings[..., 3 * reach // 2] <= 1e-12 * signal.sd
    gap = (widest > 25 * spacings[..., reach]) & (widest > spacings.sum(2) / 2) & ~tied

    slope = spacings.mean(2) * units  # one over the density
    dense = 3 * slope < 2 * np.diff(ordered[:, [units // 4, 3 * units // 4]])
    blurred_by_noise = slope < 10 * np.sqrt(signal.mean_squared_error)
    return gap, tied | (dense & blurred_by_noise)


MOST_TERMS_TOLD = 3


class TermFindings(NamedTuple):
    """Of one term."""

    converged: bool
    misfits: bool  # whether the estimates reject the fitted distribution and noise
    # These are found only where some result is unresolved.
    mean: float = np.nan
    mean_error: float = np.nan
    units_differ: bool = False


class Resolution(NamedTuple):
    unresolved: np.ndarray  # (M, Q)
    findings: Sequence[TermFindings]  # (M,)


def unresolved(job: Job, found: Resolution, judged: np.ndarray, places: Places) -> Check:
    """`judged` (M, Q) marks the results that the user asked for."""
    name, flags = "unresolved_law", found.unresolved & judged
    passing = nothing_lasts(job)  # of which the check `replication` warns
    if not (flags := flags & ~passing[:, None]).any():
        if passing.any():
            message = "With no lasting spread, the distribution has no clear shape."
            return Check(name, False, message, note=True)
        return Check(name, False, "No sign that the noise hides the distribution's shape.")
    told = np.flatnonzero(flags.any(1))[:MOST_TERMS_TOLD]
    known = " ".join(_still_known(job.fits.terms[term], found.findings[term]) for term in told)
    shorter = ""
    if some_are_short(job.fits.lengths):
        shorter = f"If many units would remain, try {argument('min_periods')} on the shortest. "
    cause = "quite different ones fit them as well"
    if any(found.findings[term].misfits for term in told):
        cause = "no smooth one fits them, as where many units are alike or outcomes are rare events"
    message = (
        f"The data cannot resolve the distribution of the true coefficients "
        f"{places.describe(flags)}: {cause}, so those intervals may miss, and no other "
        f"correction does better. {shorter}What the data do tell: {known}"
    )
    can_test = job.fits.linear and not job.dynamic
    if can_test and not all(found.findings[term].units_differ for term in told):
        message += f" To test whether they differ, use {luck_test()}."
    return Check(name, True, message)


def not_converged(job: Job, converged: Sequence[bool]) -> list[Check]:
    """By term. It is mentioned only where it occurs."""
    if not (failed := ~np.array(converged)).any():
        return []
    message = (
        f"Deconvolution did not converge for {named(job.fits.terms, failed)}. "
        f"Look at its plot for units far from the rest, or use {longer_series(job.fits.lengths)}."
    )
    return [Check("law_not_converged", True, message)]


def _still_known(term: str, found: TermFindings) -> str:
    verdict = "the units differ" if found.units_differ else "the units may not differ at all"
    mean = f"{found.mean:.3g} (standard error {found.mean_error:.2g})"
    return f"For {term!r} the mean is {mean}, and {verdict}."


def falling_curve(
    job: Job,
    estimate: np.ndarray,
    std_errors: StdErrors,
    places: Places,
    remedy: Remedy | None,
    *,
    is_sorted: bool = False,
) -> list[Check]:
    """A fall of less than a standard error is the estimate's own noise, and only gets a note.

    `is_sorted` says that the result shows the `estimate` (M, Q) in rising order.
    """
    fall = np.maximum.accumulate(estimate, axis=1) - estimate
    if not (falls := fall > 1e-12 * np.abs(estimate)).any():
        return []
    name, errors = "falling_curve", np.min(list(std_errors.values()), axis=0)
    done = "It was sorted. " if is_sorted else ""
    if not (flagged := falls & (fall > errors)).any():
        cure = done.strip() or f"To sort it, use {spell({'rearrange': True})}."
        message = (
            f"The corrected curve falls {places.describe(falls)}, by less than a standard error. "
            f"{cure}"
        )
        return [Check(name, False, message, note=True)]
    message = (
        f"The corrected curve falls {places.describe(flagged)}, which no true curve does, so the "
        f"correction has failed. {done}{_advice(job, remedy)}"
    )
    return [Check(name, True, message, remedy)]


def negative_variance(
    job: Job, moments: np.ndarray, places: Places, remedy: Remedy | None
) -> list[Check]:
    """`moments` (M, 2) are each term's mean and variance."""
    if not (negative := moments[:, VARIANCE] < 0).any():
        return []
    message = (
        f"The corrected variance of {named(places.terms, negative)} is below zero: the correction "
        "took off more than the estimates' whole spread. Either it overcorrects, or the units "
        f"hardly differ. {_advice(job, remedy)}"
    )
    return [Check("negative_variance", True, message, remedy)]


def _advice(job: Job, remedy: Remedy | None) -> str:
    return f"Use {longer_series(job.fits.lengths)}." if remedy is None else f"Use {spell(remedy)}."

"""Checks on a deconvolved law: whether the data can tell it from others that fit as well."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.advice import LUCK_TEST, Check
from jaxhq.bootstrap.job import Job
from jaxhq.checks.exposure import Places, named
from jaxhq.checks.halves_agree import nothing_lasts

MOST_TERMS_TOLD = 3


class LawFindings(NamedTuple):
    """Of one term."""

    converged: bool
    misfits: (
        bool  # whether the estimates are not spread as the fitted law and noise would have them
    )
    # These are found only where some result is unresolved.
    mean: float = np.nan
    mean_error: float = np.nan
    units_differ: bool = False


class Resolution(NamedTuple):
    unresolved: np.ndarray  # (M, Q)
    findings: Sequence[LawFindings]  # (M,)


def unresolved_law(job: Job, found: Resolution, judged: np.ndarray, places: Places) -> Check:
    """`judged` (M, Q) marks the results that the user asked for."""
    name, flags = "unresolved_law", found.unresolved & judged
    passing = nothing_lasts(job)  # of which the check `replication` warns
    if not (flags := flags & ~passing[:, None]).any():
        if passing.any():
            return Check(
                name, False, "With no lasting spread, the distribution has no clear shape."
            )
        return Check(name, False, "No sign that the noise hides the distribution's shape.")
    told = np.flatnonzero(flags.any(1))[:MOST_TERMS_TOLD]
    known = " ".join(_still_known(job.fits.terms[term], found.findings[term]) for term in told)
    lengths, shorter = job.fits.lengths, ""
    if lengths.min() < np.median(lengths) / 2:
        shorter = "Leaving out the shortest units may help (min_periods). "
    cause = "quite different ones fit them as well"
    if any(found.findings[term].misfits for term in told):
        cause = "no smooth one fits them, as where many units are alike or outcomes are rare events"
    message = (
        f"The data cannot resolve the distribution of the true coefficients "
        f"{places.describe(flags)}: {cause}, so those intervals may miss, and no other "
        f"correction does better. {shorter}What the data do tell: {known}"
    )
    can_test = job.fits.rows is not None and not job.dynamic
    if can_test and not all(found.findings[term].units_differ for term in told):
        message += f" To test whether they differ, use {LUCK_TEST}."
    return Check(name, True, message)


def not_converged(job: Job, converged: Sequence[bool]) -> list[Check]:
    """By term. It is mentioned only where it occurs."""
    if not (failed := ~np.array(converged)).any():
        return []
    message = (
        f"Deconvolution did not converge for {named(job.fits.terms, failed)}. "
        "Look at its plot, and leave out units with very few periods (min_periods)."
    )
    return [Check("law_not_converged", True, message)]


def _still_known(term: str, found: LawFindings) -> str:
    verdict = "the units differ" if found.units_differ else "the units may not differ at all"
    mean = f"{found.mean:.3g} (standard error {found.mean_error:.2g})"
    return f"For {term!r} the mean is {mean}, and {verdict}."

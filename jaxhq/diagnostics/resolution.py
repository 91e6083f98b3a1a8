"""Checks on a deconvolved law: whether the data can tell it from others that fit as well."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.advice import LUCK_TEST, Check
from jaxhq.bootstrap.job import Job
from jaxhq.diagnostics.exposure import Places, named

MOST_TERMS_TOLD = 3


class LawFindings(NamedTuple):
    """Of one term."""

    converged: bool
    too_persistent: bool
    mean: float
    mean_error: float
    units_differ: bool


class Resolution(NamedTuple):
    unresolved: np.ndarray  # (M, Q)
    findings: Sequence[LawFindings]  # (M,)


def unresolved_law(job: Job, found: Resolution, judged: np.ndarray, places: Places) -> Check:
    """`judged` (M, Q) marks the results that the user asked for."""
    name, flags = "unresolved_law", found.unresolved & judged
    if not flags.any():
        return Check(name, False, "No sign that the noise hides the distribution's shape.")
    told = np.flatnonzero(flags.any(1))[:MOST_TERMS_TOLD]
    known = " ".join(_still_known(job.fits.terms[term], found.findings[term]) for term in told)
    lengths, shorter = job.fits.lengths, ""
    if lengths.min() < np.median(lengths) / 2:
        shorter = "Leaving out the shortest units may help (min_periods). "
    message = (
        f"The data cannot resolve the distribution of the true coefficients "
        f"{places.describe(flags)}: quite different ones fit them as well, so those intervals may "
        f"miss, and no other correction does better. {shorter}What the data do tell: {known}"
    )
    can_test = job.fits.rows is not None and job.unit_bias is None
    if can_test and not all(found.findings[term].units_differ for term in told):
        message += f" To test whether they differ, use {LUCK_TEST}."
    return Check(name, True, message)


def faults(job: Job, converged: Sequence[bool], too_persistent: Sequence[bool]) -> list[Check]:
    """By term. These are mentioned only where they occur."""
    checks = []
    if (failed := ~np.array(converged)).any():
        message = (
            f"Deconvolution did not converge for {named(job.fits.terms, failed)}. "
            "Look at its plot, and leave out units with very few periods (min_periods)."
        )
        checks.append(Check("law_not_converged", True, message))
    if (lasting := np.array(too_persistent)).any():
        message = (
            "The errors stay correlated for a third of a unit's periods or more, so the noise in "
            f"{named(job.fits.terms, lasting)} cannot be measured, and the intervals may miss. "
            f"{_cure_for_persistence(job)}"
        )
        checks.append(Check("persistent_errors", True, message))
    return checks


def _cure_for_persistence(job: Job) -> str:
    shared = "period_mean() of the outcome and of each regressor, for trends that the units share"
    if job.fits.rows is not None and "diff(" in job.fits.rows.panel.outcome:
        return f"The model is in differences already, so add {shared}."
    return f"Fit the model in differences, with diff() on both sides, or add {shared}."


def _still_known(term: str, found: LawFindings) -> str:
    verdict = "the units differ" if found.units_differ else "the units may not differ at all"
    mean = f"{found.mean:.3g} (standard error {found.mean_error:.2g})"
    return f"For {term!r} the mean is {mean}, and {verdict}."

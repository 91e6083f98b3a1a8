"""Checks on what noise in the unit estimates does to the centre of an interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.advice import BIAS, LEAST_SHARE, Check, Remedy, command, spell
from jaxhq.bootstrap.job import Job
from jaxhq.checks.yardstick import (
    BIAS_IF_TWICE,
    StdErrors,
    in_std_errors,
    longer_series,
    luck_test,
    named,
    or_fewer_terms,
)
from jaxhq.errors import some

LEFT = "The bias that the correction leaves"


class Bias(NamedTuple):
    """The bias that an estimate is expected to have, and what to do if it is large."""

    size: np.ndarray  # (M, Q)
    advice: str
    remedy: Remedy | None = None
    subject: str = LEFT
    causes: Sequence[Check] = ()  # which are serious only if the bias is


def only_longer_series(job: Job) -> str:
    return f"Only {longer_series(job.fits.lengths)}{or_fewer_terms(job.fits.regressors)} help."


def omitted_cause(job: Job) -> str:
    terms = " or ".join(["a square", *terms_for_shocks(job)])
    return (
        "Beside a trend or common shocks, the cause may as well be something that the model leaves "
        f"out: add {terms}. If a regressor does respond to past "
        f"errors, use {command('quantiles')} with {spell({'correction': 'jackknife'})}."
    )


def terms_for_shocks(job: Job) -> list[str]:
    """The ways to model common shocks that this model does not have yet, and can take."""
    panel = job.fits.record.panel
    panel = panel.as_given or panel
    absorbed = panel.common_x is not None and np.ptp(panel.common_x, axis=0).any()
    lacking = {
        'time effects ("y ~ x | year")': not (panel.time_effects or absorbed),
        "period_mean() of the outcome": not panel.period_means,
    }
    return [words for words, lacks in lacking.items() if lacks]


def off_centre(job: Job, bias: Bias, std_errors: StdErrors) -> list[Check]:
    ratios = {design: in_std_errors(np.abs(bias.size), e) for design, e in std_errors.items()}
    limits = {"stochastic": BIAS_IF_TWICE if job.scheme.dependent else BIAS, "deterministic": BIAS}
    flagged = {design: ratio > limits[design] for design, ratio in ratios.items()}
    terms = np.any(list(flagged.values()), axis=0)
    size = f"up to about {np.max(list(ratios.values())):.1f} standard errors"
    if not terms.any():
        return [Check("bias", False, f"{bias.subject}: {size}."), *bias.causes]
    designs = " and ".join(design for design, flags in flagged.items() if flags.any())
    message = (
        f"{bias.subject} is {size} for {named(job.fits.terms, terms)}, so {designs} "
        f"intervals are off centre. {bias.advice}"
    )
    causes = [cause._replace(serious=True, remedy=bias.remedy) for cause in bias.causes]
    return [*causes, Check("bias", True, message, bias.remedy)]


def biased_units(
    job: Job,
    shift: np.ndarray,
    left: np.ndarray,
    std_errors: StdErrors,
    remedy: Remedy | None,
    *,
    removed: bool = False,
) -> list[Check]:
    """Each unit's own bias, on top of the bias `left` (M, Q) by noise.

    `shift` (M, Q) is how far the results move when every unit's estimate rises by one. The method
    may have `removed` that part of the bias which can be.
    """
    found = job.dependence.bias
    if not (found.dynamic or found.size.any()):
        return []
    name, cause = bias_name_and_cause(job)
    # A term that no half identifies, such as a dummy, is passed over if a lag can be measured.
    unknown, lags = np.isnan(found.measured), np.isin(job.fits.terms, found.lagged)
    if found.dynamic and (unknown.all() or unknown[lags].any()):
        message = f"{cause}, and too few units can be fitted in halves to measure that."
        return [Check(name, True, f"{message} {only_longer_series(job)}")]
    moved = (found.size - found.removable if removed else found.size)[:, None] * shift
    own, both = (
        np.max([in_std_errors(np.abs(size), errors) for errors in std_errors.values()], axis=0)
        for size in (moved, moved + left)
    )
    size = f"up to about {own.max():.1f} standard errors"
    if not (flagged := (own > BIAS / 2) & (both > BIAS)).any():
        if removed and found.removable.any():
            return [Check(name, False, f"{cause}. {bias_removed(job)}")]
        return [Check(name, False, f"{cause}; that moves the results by {size}.")]
    advice = only_longer_series(job) if remedy is None else f"Use {spell(remedy)}."
    if not found.dynamic and found.doubtful[flagged].all():
        remedy, advice = None, omitted_cause(job)
    message = f"{cause}, which moves {named(job.fits.terms, flagged)} by {size}. {advice}"
    return [Check(name, True, message, remedy)]


def bias_name_and_cause(job: Job) -> tuple[str, str]:
    """Of the check on the units' own bias."""
    if lagged := job.dependence.bias.lagged:
        return (
            "lagged_outcome",
            f"A lagged outcome ({some(lagged)}) biases each unit's own estimates",
        )
    if job.fits.strength is not None:
        return "unit_bias", "Two-stage least squares biases each unit's own estimates"
    if not job.fits.linear:
        return "unit_bias", "Each unit's first step has a bias of order 1/T"
    return "unit_bias", "The halves of the periods show a bias in each unit's own estimates"


def bias_removed(job: Job) -> str:
    sizes = zip(job.fits.terms, job.dependence.bias.removable, strict=True)
    return f"It was taken off: {', '.join(f'{term} {size:.2g}' for term, size in sizes if size)}."


def signal_share(job: Job, *, needed: bool = True) -> Check:
    """Signal is `needed` where results mean little unless the units differ."""
    shares, terms = job.signal.share[:, 0], job.fits.terms
    low = shares < LEAST_SHARE
    if needed and low.any():
        differ = ", which also tells whether they differ at all"
        if job.fits.linear and not job.dynamic:
            differ = f", and whether they differ at all, by {luck_test()}"
        message = (
            f"The signal share is under {LEAST_SHARE} for {named(terms, low)}: the spread across "
            "units is nearly all noise, and the true coefficients may not differ. The data can "
            f"still tell their mean, by {command('moments')} with {spell({'correction': 'auto'})}"
            f"{differ}. For more, use {longer_series(job.fits.lengths)}."
        )
        return Check("signal_share", True, message)
    listed = ", ".join(f"{term} {share:.2f}" for term, share in zip(terms, shares, strict=True))
    return Check(
        "signal_share",
        False,
        f"Signal share (the part of the spread across units that is not noise): {listed}.",
        note=bool(low.any()),
    )

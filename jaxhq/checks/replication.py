"""The check `replication`: how much of the reported variance both halves of the periods show."""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.advice import BIAS, Check, Remedy, spell
from jaxhq.bootstrap.job import Job
from jaxhq.dependence.halves import Replication
from jaxhq.dependence.measure import FEWEST_PERIODS
from jaxhq.errors import counted, some
from jaxhq.kernels.normal import TWO_SIDED

NAME = "replication"
MEAN_STANDS = "The mean stands, and only longer series can show more of the spread."


class Share(NamedTuple):
    """Of one term's reported variance, with a 95% interval; NaN where none is reported."""

    variance: float  # that both halves show
    share: float
    low: float
    high: float
    sd_at_most: float  # the upper end of the interval for its root, without outlying units


def share_of(found: Replication, removed: float) -> Share:
    """For a call that takes `removed` times the residuals' noise off the estimates' variance."""
    bound = float(np.sqrt(max(found.lasting, 0) + TWO_SIDED * found.lasting_error))
    lasting, total = found.lasting + found.outlying.lasting, found.total + found.outlying.total
    if (reported := total - removed * found.noise) <= 1e-9 * total:
        return Share(lasting, np.nan, np.nan, np.nan, bound)
    reach = TWO_SIDED * found.error(found.factor) * found.noise
    share, low, high = np.array([lasting, lasting - reach, lasting + reach]) / reported
    return Share(lasting, share, low, high, bound)


def facts(job: Job, removed: np.ndarray) -> dict[str, object]:
    """For the diagnostics, by term. A figure that could not be measured is None."""
    if not job.dependence.measured:
        return {}

    def number(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    shares = {}
    for term, found, factor in zip(
        job.fits.terms, job.dependence.replication, removed, strict=True
    ):
        share = share_of(found, factor)
        figures = share._asdict()
        shares[term] = (
            {name: number(value) for name, value in figures.items()} if found.units else None
        )
    biases = dict(zip(job.fits.terms, map(number, job.dependence.bias.measured), strict=True))
    return {"replication": shares, "unit_bias": biases}


def nothing_lasts(job: Job) -> np.ndarray:
    """(M,) where the residuals leave a spread, and the halves show that it is passing."""
    flags = np.zeros(len(job.fits.terms), bool)
    for term, found in enumerate(job.dependence.replication):
        passing = job.scheme.serial or found.z(1) > tuning.SIGNIFICANT
        flags[term] = passing and not found.lasts
    return flags


def check(
    job: Job,
    removed: np.ndarray,
    *,
    corrected: bool = False,
    remedy: Remedy | None = None,
    matters: bool = True,
) -> Check:
    """`removed` (M,) is as in `share_of`. A method that is not `corrected` for all of the noise
    has the check `bias`, so only what the residuals miss counts here, and only if it `matters`.
    """
    message, flagged = described(job, removed), []
    for term, found, factor in zip(
        job.fits.terms, job.dependence.replication, removed, strict=False
    ):
        from_halves = corrected and job.scheme.serial and found.serial is not None
        assumed = factor if corrected else max(factor, 1)
        if matters and not from_halves and _contradicts(job, found, assumed, both_ways=corrected):
            flagged.append(term)
    if flagged:
        if not job.fits.linear or job.dynamic or job.fits.typical_length < FEWEST_PERIODS:
            remedy = None
        return Check(NAME, True, f"{message} {_cause_and_cure(flagged, remedy)}", remedy)
    if nothing_lasts(job).any():
        return Check(NAME, True, f"{message} {MEAN_STANDS}")
    return Check(NAME, False, message, note=not is_shown(job))


def is_shown(job: Job) -> bool:
    """Whether the halves could be fitted for every term, and show that some spread lasts."""
    halves = job.dependence.replication
    return job.dependence.measured and all(found.units and found.lasts for found in halves)


def described(job: Job, removed: np.ndarray) -> str:
    """What the halves show of each term."""
    if not job.dependence.measured:
        return "Replication was not checked: that requires raw data, with more periods than terms."
    sentences, shares, unchecked, passing = [], [], [], nothing_lasts(job)
    for place, (term, found) in enumerate(
        zip(job.fits.terms, job.dependence.replication, strict=True)
    ):
        share = share_of(found, removed[place])
        if not found.units:
            unchecked.append(term)
        elif passing[place] or (np.isnan(share.share) and not found.lasts):
            count = found.outlying.units
            apart = f", apart from {counted(count, 'unit')} far from the rest" if count else ""
            sentences.append(
                "The two halves of the periods show no lasting difference between units in "
                f"{term!r}{apart}: the standard deviation that lasts is "
                f"{share.sd_at_most:.2g} at most."
            )
        elif np.isnan(share.share):
            sentences.append(
                f"The correction leaves {term!r} no variance, but both halves show one."
            )
        else:
            among = (
                f" among {found.units:,} units"
                if 2 * found.units < len(job.dependence.split.places)
                else ""
            )
            shares.append(f"{term} {share.share:z.0%} [{share.low:z.0%}, {share.high:z.0%}]{among}")
    if shares:
        sentences.append(
            f"Replication (the part of the variance that both halves show): {', '.join(shares)}."
        )
    if any(found.biased for found in job.dependence.replication):
        sentences.append("The halves' own bias can lower that.")
    if unchecked:
        sentences.append(
            f"Replication was not checked for {some(unchecked)}: too few units can be fitted on "
            "each half of their periods, so the noise rests on the residuals alone."
        )
    return " ".join(sentences)


def _contradicts(job: Job, found: Replication, factor: float, *, both_ways: bool) -> bool:
    """Whether the halves reject this `factor`, by enough to bias the variance's estimate."""
    z = found.z(factor)
    # Normal coefficients and noise give the variance this error. With fixed units, the
    # coefficients' own part drops out.
    own = max(found.lasting, 0) if "deterministic" in job.designs else 0
    error = np.sqrt(max(found.total - own, 0)) * np.sqrt(
        2 * (found.total + own) / job.effective_units
    )
    material = abs(found.measured - factor) * found.noise > BIAS * error
    return bool((abs(z) if both_ways else z) > tuning.SIGNIFICANT and material)


def _cause_and_cure(terms: list[str], remedy: Remedy | None) -> str:
    cure = "Read the spread as that of these periods, and not as a lasting one."
    if remedy is not None:
        cure = f"To take the noise from the halves, use {spell(remedy)}."
    return (
        f"So the residuals misjudge the noise in {some(terms)}, as they do where errors are "
        f"correlated or coefficients drift. {cure}"
    )

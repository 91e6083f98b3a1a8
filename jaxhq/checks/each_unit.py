"""Checks for the methods that judge each unit by its own estimate and standard error."""

from typing import NamedTuple

import numpy as np

from jaxhq.advice import Check, command, spell
from jaxhq.bootstrap.job import Job
from jaxhq.checks import bias
from jaxhq.checks.correlation import dependence_check
from jaxhq.checks.yardstick import MISSED_VARIANCE, named

# Noise whose variance is understated by this share raises p-values near 0.01 by a third.
MISSED_NOISE = 0.1
# From this share of common noise, a false discovery rate of 0.1 is exceeded in simulations.
MOST_SHARED = 0.35


class Shrunk(NamedTuple):
    """Each is (M, N)."""

    noise: np.ndarray  # the standard errors of the units' own estimates
    means: np.ndarray  # of their posteriors
    posterior: np.ndarray  # standard deviations


def left_out(job: Job, own: Shrunk, other: Shrunk, *, common: bool, serial: bool) -> Check:
    """Whether the `other` results, which allow for more dependence, differ from the call's own."""
    errors = ((other.means - own.means) ** 2 + other.posterior**2) / own.posterior**2
    noise = np.median(other.noise / own.noise, axis=1) ** 2
    flagged = (np.median(errors, axis=1) > 1 + MISSED_VARIANCE) | (noise > 1 + MISSED_NOISE)
    return dependence_check(job, flagged, common=common, serial=serial)


def discoveries_under_shocks(job: Job) -> list[Check]:
    """A shock that moves all units together makes many false discoveries at once, or none."""
    if not (shared := job.dependence.scores.shared).any():
        return []
    name = "discoveries_under_shocks"
    if not (flagged := shared > MOST_SHARED).any():
        message = "Under common shocks, the share of false discoveries varies more between samples."
        return [Check(name, False, message, note=True)]
    terms = " or ".join(["factor returns", *bias.terms_for_shocks(job)])
    message = (
        f"Common shocks make up {shared.max():.0%} of the noise in {named(job.fits.terms, flagged)}"
        ", so the share of false discoveries can be well above the q-value. Put the shocks in the "
        f"model: add {terms}."
    )
    return [Check(name, True, message)]


def biased_units(job: Job, *, removed: bool) -> list[Check]:
    """The method may have `removed` that part of the units' own bias which can be."""
    found = job.dependence.bias
    if not (found.dynamic or found.size.any()):
        return []
    name, cause = bias.bias_name_and_cause(job)
    if removed and not found.dynamic and not (found.size - found.removable).any():
        return [Check(name, False, f"{cause}. {bias.bias_removed(job)}")]
    advice = bias.omitted_cause(job)
    if found.dynamic or not found.doubtful[found.size != 0].all():
        better = {"correction": "jackknife" if found.dynamic else "auto"}
        advice = f"Use {command('quantiles')} with {spell(better)}."
    return [
        Check(
            name,
            True,
            f"{cause} and t statistics, and this method does not allow for that. {advice}",
        )
    ]

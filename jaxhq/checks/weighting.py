"""Checks that clusters, and units once they are weighted, are many enough for an interval."""

import numpy as np

from jaxhq.advice import Check, argument
from jaxhq.bootstrap.job import Job
from jaxhq.kernels.weighting import Weighting

FEWEST_CLUSTERS = 20  # Cameron and Miller (2015) put "few" at under 20 to 50
# With fewer effective units, Student's t has under four degrees of freedom. Intervals covered from
# here up, in simulations with lognormal weights.
FEWEST_EFFECTIVE = 5


def too_few(job: Job) -> list[Check]:
    if (weighting := job.weighting) is None:
        return []
    checks = [_clusters(weighting)] if weighting.clustered else []
    return [*checks, _units(weighting)] if weighting.weighted else checks


def _clusters(weighting: Weighting) -> Check:
    count, effective = len(weighting.codes), weighting.effective_clusters
    seen = f"{count:,} clusters"
    if effective < count - 0.5:
        seen += f", which count as {effective:,.1f} of equal size"
    if count >= FEWEST_CLUSTERS and 2 * effective >= FEWEST_CLUSTERS:
        return Check("few_clusters", False, f"There are {seen}.")
    message = (
        f"There are only {seen}. With so few, the intervals are wide and may still miss, most of "
        f"all for a variance or a tail. If smaller clusters are independent, give them as "
        f"{argument('cluster', '`{}`')}."
    )
    return Check("few_clusters", True, message)


def _units(weighting: Weighting) -> Check:
    effective = weighting.effective_units
    message = (
        f"The weights leave {effective:,.1f} effective units of {len(weighting.shares):,}, and the "
        f"heaviest has {np.max(weighting.shares):.1%} of the weight."
    )
    if effective >= FEWEST_EFFECTIVE:
        return Check("effective_units", False, message)
    message += (
        " The results describe those few, and the intervals may miss. Report the heaviest units "
        f"by themselves and leave them out, or cap {argument('unit_weights', '`{}`')}."
    )
    return Check("effective_units", True, message)


def notes(job: Job, *, draws_periods: bool) -> list[str]:
    """What is weighted, and what is taken as independent."""
    if (weighting := job.weighting) is None:
        return []
    found = []
    if weighting.weighted:
        found.append("Each unit counts in proportion to its weight.")
    if weighting.clustered:
        verb = (
            "Draws reweight whole clusters"
            if job.draws and draws_periods
            else "Errors are clustered"
        )
        found.append(f"{verb}: a cluster's units may share coefficients and shocks.")
        measured = job.fits.linear or (job.draws and draws_periods)
        if "deterministic" in job.designs and not measured:
            found.append(
                "Without residuals, all that a cluster's estimates share counts as noise, so the "
                "deterministic intervals are cautious."
            )
    if job.draws and draws_periods:
        found.append("The draws are widened to Student's t.")
    return found

"""Checks on the first step's own design."""

from jaxhq.advice import Check
from jaxhq.bootstrap.job import Job
from jaxhq.checks.yardstick import StdErrors
from jaxhq.statistics.statistic import Statistic


def checks(
    job: Job, statistic: Statistic | None = None, errors: StdErrors | None = None
) -> list[Check]:
    """Those of a `statistic` with these standard `errors`, or else of the units themselves."""
    return []

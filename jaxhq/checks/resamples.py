"""Faults of the resampling itself. They are mentioned only where they occur."""

from jaxhq.advice import Check
from jaxhq.bootstrap.job import Job


def singular(job: Job) -> list[Check]:
    counts = job.engine.singular
    redrawn, failed = counts["redrawn_resamples"], counts["failed_resamples"]
    if not redrawn:
        return []
    serious = failed > 0.01 * len(job.fits.units) * max(job.draws, 1)
    message = f"Singular resamples drawn again: {redrawn:,}."
    if failed:
        message += f" In {failed:,} fits none would do, and the unit kept its own estimate."
    if serious:
        message += " That understates the noise: raise min_periods, or use fewer terms."
    return [Check("singular_resamples", serious, message)]


def short_for_blocks(job: Job) -> list[Check]:
    short = int((job.fits.lengths < 2 * job.scheme.block_length).sum())
    if job.scheme.block_length == 1 or not short:
        return []
    message = (
        f"{short:,} units are shorter than two blocks, so their noise is understated. "
        "Raise min_periods, or shorten the block."
    )
    return [Check("short_for_blocks", short > 0.05 * len(job.fits.units), message)]

"""Which correction to turn to when another leaves a bias. No chain of this advice is a circle.

Unbiased unit estimates lead to deconvolution, and stop there. Estimates that may be biased lead
to the jackknife, and stop there.
"""

import numpy as np

from jaxhq.advice import Remedy, spell, with_draws
from jaxhq.bootstrap.job import Job
from jaxhq.checks.bias import LEFT, LONGER_SERIES, Bias

DECONVOLUTION: Remedy = {"correction": "deconvolution"}
JACKKNIFE: Remedy = {"correction": "jackknife"}


def jackknife(job: Job) -> Remedy | None:
    """Where the units may be biased, and their halves can be fitted."""
    if job.unit_bias is None or not (job.dynamic and job.unit_bias.halves_fit):
        return None
    return with_draws(JACKKNIFE, job.draws)


def deconvolution(job: Job) -> Remedy | None:
    return None if job.dynamic else DECONVOLUTION


def either(job: Job) -> Remedy | None:
    return deconvolution(job) or jackknife(job)


def bias_with(remedy: Remedy | None, size: np.ndarray, subject: str = LEFT) -> Bias:
    advice = LONGER_SERIES if remedy is None else f"Use {spell(remedy)}."
    return Bias(size, advice, remedy, subject)
